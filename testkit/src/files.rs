//! Lists, copies and damages the files under a folder.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Every file under `dir`, sorted, but for kept builds, which may be links to the test itself.
pub fn files(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| {
            !entry
                .file_name()
                .to_string_lossy()
                .starts_with("pronto-build-")
        })
        .map(|entry| entry.path());
    let mut all: Vec<_> = entries
        .flat_map(|path| {
            if path.is_dir() {
                files(path)
            } else {
                vec![path]
            }
        })
        .collect();
    all.sort();
    all
}

/// The files under `dir` whose names end in `suffix`, sorted.
pub fn files_ending(dir: impl AsRef<Path>, suffix: &str) -> Vec<PathBuf> {
    files(dir)
        .into_iter()
        .filter(|path| path.to_string_lossy().ends_with(suffix))
        .collect()
}

/// The bytes of every file under `dir`, to show that nothing has changed.
pub fn contents(dir: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    files(dir)
        .into_iter()
        .map(|path| (path.clone(), fs::read(path).expect("a readable file")))
        .collect()
}

/// The sum of the lengths of the files under `dir`.
pub fn total_size(dir: impl AsRef<Path>) -> u64 {
    files(dir)
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|metadata| metadata.len())
        .sum()
}

/// Copies every file under `from` to the same place under `to`. The copy of an open store that takes
/// no calls meanwhile is what a kill would have left.
///
/// Its background work may replace files at any time. But a file goes only after a manifest has
/// stopped naming it, so a reading during which no manifest changed is of one moment.
pub fn copy_dir(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    let read = |paths: Vec<PathBuf>| -> BTreeMap<_, _> {
        let read = |path: PathBuf| match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            bytes => Some((path, bytes.expect("a readable file"))),
        };
        paths.into_iter().filter_map(read).collect()
    };
    let manifests = || {
        read(
            ["manifest-a", "manifest-b"]
                .map(|it| files_ending(&from, it))
                .concat(),
        )
    };
    let all = loop {
        let (before, all) = (manifests(), read(files(&from)));
        if manifests() == before {
            break all;
        }
    };
    for (path, bytes) in all {
        let target = to
            .as_ref()
            .join(path.strip_prefix(&from).expect("it is under the folder"));
        fs::create_dir_all(target.parent().expect("a file has a folder"))
            .expect("a writable folder");
        fs::write(target, bytes).expect("the file can be copied");
    }
}

/// Inverts the byte at `offset`.
pub fn flip_byte(path: &Path, offset: u64) {
    let file = fs::OpenOptions::new()
        .read(true)
        .write(true)
        .open(path)
        .expect("a writable file");
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)
        .expect("the file is that long");
    file.write_all_at(&[!byte[0]], offset)
        .expect("the byte is written");
}
