//! Looks at the parity of a crashed disk, which a recovery reads only when there is damage.

use std::sync::Arc;

use anyhow::{Result, ensure};
use pronto_files::journal::slots;
use pronto_files::journal::{FileId, Folder};
use pronto_files::parity;
use pronto_files::storage::{Access, Disk, File, MemoryDisk};
use pronto_testkit::sim::SimDisk;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::run::STORE;

/// Whatever a sidecar claims to cover, it and its data file hold whole. A checkpoint has one, and
/// with `is_protected` so has all the sealed log, even what a recovery would skip.
pub fn parity(disk: &SimDisk, is_protected: bool) -> Result<()> {
    let manifests = disk
        .files()
        .into_iter()
        .map(|(path, _)| path)
        .filter(|path| path.starts_with(STORE) && path.ends_with("manifest-a"));
    for path in manifests.filter_map(|path| Some(path.parent()?.to_owned())) {
        if path
            .extension()
            .is_some_and(|extension| extension == "object")
        {
            let object = path.display().to_string();
            audit_object(
                &Folder {
                    disk: Arc::new(disk.clone()),
                    path,
                    object,
                },
                is_protected,
            )?;
        }
    }
    Ok(())
}

fn audit_object(folder: &Folder, is_protected: bool) -> Result<()> {
    let manifest = slots::read(folder)?.manifest;
    for checkpoint in &manifest.checkpoints {
        audit_file(folder, checkpoint.file, checkpoint.size)?;
    }
    for segment in &manifest.segments {
        let owed = segment.sealed.filter(|_| is_protected);
        audit_file(folder, segment.file, owed.map_or(0, |span| span.bytes))?;
    }
    Ok(())
}

fn audit_file(folder: &Folder, file: FileId, owed: u64) -> Result<()> {
    let path = folder.data_path(file);
    let data = folder.open_if_present(&path)?;
    let sidecar = folder.open_if_present(&folder.sidecar_path(file))?;
    let sidecar = sidecar
        .map(|sidecar| with_one_header(&*sidecar, file.salt))
        .transpose()?;
    let found = parity::inspect(data.as_deref(), sidecar.as_deref(), file.salt, &mut |_| {})?;
    let covered = found.coverage.unwrap_or_default().bytes;
    let is_whole = found.patches.is_empty() && found.lost.is_empty() && !found.sidecar_damaged;
    ensure!(
        covered >= owed && (is_whole || covered == 0),
        "the parity of {path:?} is not whole: {found:?}"
    );
    Ok(())
}

/// A copy of a sidecar with its newest header in every place. A crash may tear one of the header's
/// copies, which looks like damage and costs nothing.
fn with_one_header(sidecar: &dyn File, salt: u64) -> Result<Box<dyn File>> {
    let mut bytes = vec![0; sidecar.size()? as usize];
    sidecar.read_at(&mut bytes, 0)?;
    let mut headers: Vec<_> = bytes.as_chunks::<64>().0.iter().take(256).collect();
    headers.dedup();
    let word = |header: &[u8; 64], at: usize| u64::from_le_bytes(header.as_chunks().0[at]);
    headers.retain(|header| xxh3_64_with_seed(&header[..56], salt) == word(header, 7));
    let copy = MemoryDisk::default().open("/sidecar".as_ref(), Access::Create)?;
    copy.write_at(&bytes, 0)?;
    if let Some(newest) = headers.iter().max_by_key(|header| word(header, 4)) {
        copy.write_at(&newest.repeat(256), 0)?;
    }
    Ok(copy)
}
