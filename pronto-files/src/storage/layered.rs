//! A disk on top of another, which has its own way to do a few things and passes all else down.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use super::{Access, Disk, File, FolderLock, Room};

/// A way to open files.
pub trait Layer: Send + Sync + 'static {
    /// Stands in for [`Disk::open`] on `below`.
    fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>>;

    /// Stands in for [`Disk::rename`].
    fn rename(&self, below: &dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
        below.rename(from, to)
    }

    /// Stands in for [`Disk::remove`].
    fn remove(&self, below: &dyn Disk, path: &Path) -> io::Result<()> {
        below.remove(path)
    }

    /// Stands in for [`Disk::set_aside`].
    fn set_aside(&self, below: &dyn Disk, bytes: u64) {
        below.set_aside(bytes);
    }

    /// Stands in for [`Disk::room`].
    fn room(&self, below: &dyn Disk, dir: &Path) -> io::Result<Room> {
        below.room(dir)
    }
}

/// Another disk, seen through a [`Layer`].
pub struct Layered<L> {
    below: Arc<dyn Disk>,
    layer: Arc<L>,
}

impl<L: Layer> Layered<L> {
    /// Puts `layer` on `below`.
    pub fn new(below: Arc<dyn Disk>, layer: L) -> Self {
        let layer = Arc::new(layer);
        Self { below, layer }
    }

    /// As [`Layered::new`], ready to be shared.
    pub fn stack(below: Arc<dyn Disk>, layer: L) -> Arc<dyn Disk> {
        Arc::new(Self::new(below, layer))
    }
}

impl<L> fmt::Debug for Layered<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Layered").field(&self.below).finish()
    }
}

impl<L: Layer> Disk for Layered<L> {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        self.layer.open(&*self.below, path, access)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.below.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.below.create_dir(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.layer.rename(&*self.below, from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.layer.remove(&*self.below, path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.below.sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        self.below.lock(dir)
    }

    fn holder(&self, dir: &Path) -> Option<u32> {
        self.below.holder(dir)
    }

    fn check_mappings(&self, dir: &Path) -> io::Result<()> {
        self.below.check_mappings(dir)
    }

    fn descriptor(&self, dir: &Path) -> io::Result<std::fs::File> {
        self.below.descriptor(dir)
    }

    fn set_aside(&self, bytes: u64) {
        self.layer.set_aside(&*self.below, bytes);
    }

    fn room(&self, dir: &Path) -> io::Result<Room> {
        self.layer.room(&*self.below, dir)
    }

    fn enter(self: Arc<Self>, dir: &Path) -> io::Result<Arc<dyn Disk>> {
        let (below, layer) = (self.below.clone().enter(dir)?, self.layer.clone());
        Ok(Arc::new(Self { below, layer }))
    }

    fn check_entered(&self) -> io::Result<()> {
        self.below.check_entered()
    }

    fn leave(&self) {
        self.below.leave();
    }
}
