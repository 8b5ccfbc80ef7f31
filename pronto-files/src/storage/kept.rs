//! Files that are kept open for reading, and so outlast their names.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::tree::errno;
use super::{Access, Disk, File, Layer, Mapping, Pace};

/// A layer that answers for some paths with files that are open already.
pub type KeptFiles = BTreeMap<PathBuf, KeptFile>;

impl Layer for KeptFiles {
    fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        match self.get(path).filter(|_| access == Access::Read) {
            Some(kept) => Ok(Box::new(kept.clone())),
            None => below.open(path, access),
        }
    }
}

/// A file that any number of readers share.
#[derive(Clone)]
pub struct KeptFile {
    file: Arc<dyn File>,
    least_size: u64,
}

impl KeptFile {
    /// Should `file` be cut to less than `least_size`, zeros stand in for what is gone.
    pub fn new(file: Box<dyn File>, least_size: u64) -> Self {
        let file = file.into();
        Self { file, least_size }
    }
}

impl File for KeptFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.size()?.max(self.least_size))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.file.read_at(buffer, offset)?;
        let owed = self.least_size.saturating_sub(offset);
        let end = read.max(owed.min(buffer.len() as u64) as usize);
        buffer[read..end].fill(0);
        Ok(end)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(errno(libc::EBADF))
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(errno(libc::EBADF))
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        Err(errno(libc::EBADF))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn map(&self, _: usize, _: Pace) -> io::Result<Box<dyn Mapping>> {
        Err(errno(libc::EBADF))
    }
}
