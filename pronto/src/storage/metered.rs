//! A disk that reports every read. It lets a caller slow, stop or watch any reader of files, with
//! no help from that reader.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use super::{Access, Disk, File, FolderLock, Mapping, Pace};

type Meter = Arc<dyn Fn(u64) -> io::Result<()> + Send + Sync>;

/// Another disk, with a meter on its reads.
pub struct MeteredDisk {
    disk: Arc<dyn Disk>,
    meter: Meter,
}

impl MeteredDisk {
    /// `meter` hears the length of each read. It may sleep, and its error fails the read.
    pub fn over(
        disk: Arc<dyn Disk>,
        meter: impl Fn(u64) -> io::Result<()> + Send + Sync + 'static,
    ) -> Arc<dyn Disk> {
        let meter = Arc::new(meter);
        Arc::new(Self { disk, meter })
    }
}

impl fmt::Debug for MeteredDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MeteredDisk").field(&self.disk).finish()
    }
}

impl Disk for MeteredDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        Ok(Box::new(MeteredFile {
            file: self.disk.open(path, access)?,
            meter: self.meter.clone(),
        }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.disk.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.disk.create_dir(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk.remove(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.disk.sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        self.disk.lock(dir)
    }
}

struct MeteredFile {
    file: Box<dyn File>,
    meter: Meter,
}

impl File for MeteredFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.file.read_at(buffer, offset)?;
        (self.meter)(read as u64).map(|()| read)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.file.allocate(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        self.file.map(size, pace)
    }

    fn forget_cached(&self) {
        self.file.forget_cached();
    }
}
