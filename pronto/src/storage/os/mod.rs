//! The operating system's file system.
//!
//! Files are created 0600 and folders 0700. Every descriptor is closed on `exec`.

mod file;
mod limits;
mod mapping;
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
#[path = "tuned/mod.rs"]
mod platform;
#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
#[path = "portable.rs"]
mod platform;

pub use limits::descriptor_limit;

use super::{Access, Disk, File, FolderLock};
use file::OsFile;
use std::ffi::OsString;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::{fs, io, process};

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsDisk;

impl Disk for OsDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let file = fs::OpenOptions::new()
            .read(true)
            .write(access != Access::Read)
            .create(access == Access::Create)
            .truncate(access == Access::Create)
            .mode(0o600)
            // A pipe in a file's place must give an error, not a hang. Files ignore the flag.
            .custom_flags(libc::O_NONBLOCK)
            .open(path)?;
        let kind = file.metadata()?.file_type();
        if kind.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR));
        }
        if !kind.is_file() {
            let message = "not a regular file";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        Ok(Box::new(OsFile(file)))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let names = fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::DirBuilder::new().mode(0o700).create(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if fs::symlink_metadata(path)?.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        open_folder(dir)?.sync_all()
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        let folder = open_folder(dir)?;
        retry(|| Ok(folder.try_lock()?))?;
        let owner = process::id();
        Ok(Box::new(Flock { folder, owner }))
    }
}

/// An `flock` on a folder.
#[derive(Debug)]
struct Flock {
    folder: fs::File,
    owner: u32,
}

impl Drop for Flock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread is spawning shares the descriptor
        // until its `exec`. For the same reason a forked child must not unlock for its parent.
        if self.owner == process::id()
            && let Err(error) = self.folder.unlock()
        {
            tracing::warn!(%error, "could not unlock a folder before closing it");
        }
    }
}

fn open_folder(dir: &Path) -> io::Result<fs::File> {
    let mut options = fs::OpenOptions::new();
    options.read(true).custom_flags(libc::O_DIRECTORY).open(dir)
}

/// Repeats a system call for as long as signals interrupt it.
fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// As [`retry`], for a call that returns -1 and sets `errno`.
fn retry_raw(mut call: impl FnMut() -> libc::c_int) -> io::Result<()> {
    retry(|| match call() {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    })
}
