//! A disk that reports every read. It lets a caller slow, stop or watch any reader of files, with
//! no help from that reader.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{Access, Disk, File, Layer, Layered, Mapping, Pace};

/// Hears of each read.
#[derive(Clone)]
pub struct Meter(Arc<dyn Fn(u64) -> io::Result<()> + Send + Sync>);

/// Another disk, with a meter on its reads.
pub type MeteredDisk = Layered<Meter>;

impl MeteredDisk {
    /// `meter` hears the length of each read. It may sleep, and its error fails the read.
    pub fn over(
        disk: Arc<dyn Disk>,
        meter: impl Fn(u64) -> io::Result<()> + Send + Sync + 'static,
    ) -> Arc<dyn Disk> {
        Self::stack(disk, Meter(Arc::new(meter)))
    }
}

impl Layer for Meter {
    fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        Ok(Box::new(MeteredFile {
            file: below.open(path, access)?,
            meter: self.clone(),
        }))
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
        (self.meter.0)(read as u64).map(|()| read)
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
