//! [`Disk`] for the real file system, whether paths start at the root or at an open folder.

use std::ffi::OsString;
use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use rustix::fs::{CWD, OFlags};

use super::entered::Entered;
use super::file::OsFile;
use super::names::Place;
use super::{holder, limits, lock, mapping, sync};
use crate::storage::{Access, Disk, File, FolderLock, Room};

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsDisk;

/// Where paths are looked up from.
pub(super) trait Start: Debug + Send + Sync + 'static {
    /// Runs `work` on the place that `path` stands for.
    fn at<R>(&self, path: &Path, work: impl FnOnce(Place<'_>) -> io::Result<R>) -> io::Result<R>;

    /// The open folder, if there is one.
    fn folder(&self) -> Option<Arc<fs::File>> {
        None
    }

    /// Fails if the open folder has been deleted.
    fn check(&self) -> io::Result<()> {
        Ok(())
    }

    /// Closes the open folder.
    fn release(&self) {}
}

impl Start for OsDisk {
    fn at<R>(&self, path: &Path, work: impl FnOnce(Place<'_>) -> io::Result<R>) -> io::Result<R> {
        work(Place {
            from: CWD,
            path,
            is_in_store: false,
        })
    }
}

impl<S: Start> Disk for S {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let file = self.at(path, |place| match access {
            Access::Read => place.open_file(OFlags::RDONLY),
            Access::Write => place.open_file(OFlags::RDWR),
            Access::Create => place.create_file(OFlags::TRUNC),
        })?;
        let folder = self.folder();
        Ok(Box::new(OsFile { file, folder }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.at(dir, |place| place.list())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.at(dir, |place| place.create_folder())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.at(from, |from| self.at(to, |to| from.rename(to)))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.at(path, |place| place.remove())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.at(dir, |place| sync::folder(&place.open_folder()?))
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        self.at(dir, lock::take)
    }

    fn holder(&self, dir: &Path) -> Option<u32> {
        holder::of(&self.at(dir, |place| place.open_folder()).ok()?)
    }

    fn check_mappings(&self, dir: &Path) -> io::Result<()> {
        // Every file system on which they are in doubt has this file.
        let path = dir.join(lock::LOCK_FILE);
        match self.at(&path, |place| place.open_file(OFlags::RDWR)) {
            Ok(file) => mapping::probe(&file),
            Err(_) => Ok(()),
        }
    }

    fn descriptor(&self, dir: &Path) -> io::Result<fs::File> {
        self.at(dir, |place| place.open_folder())
    }

    fn room(&self, dir: &Path) -> io::Result<Room> {
        self.at(dir, |place| limits::room(&place.open_folder()?))
    }

    fn enter(self: Arc<Self>, dir: &Path) -> io::Result<Arc<dyn Disk>> {
        let folder = self.at(dir, |place| place.open_folder())?;
        Ok(Arc::new(Entered::new(folder, dir)?))
    }

    fn check_entered(&self) -> io::Result<()> {
        self.check()
    }

    fn leave(&self) {
        self.release();
    }
}
