//! An open file of the operating system.

use super::{mapping::OsMapping, platform, retry};
use crate::storage::{File, Mapping, Pace, check_mappable};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::{fs, io};

pub(super) struct OsFile(pub(super) fs::File);

impl OsFile {
    /// Claims space the slow way, for file systems that cannot reserve it.
    pub(super) fn write_zeros(&self, range: Range<u64>) -> io::Result<()> {
        const CHUNK: usize = 64 << 10;
        let zeros = vec![0; CHUNK];
        for offset in range.clone().step_by(CHUNK) {
            let len = (range.end - offset).min(CHUNK as u64) as usize;
            self.write_at(&zeros[..len], offset)?;
        }
        Ok(())
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match retry(|| {
                self.0
                    .read_at(&mut buffer[filled..], offset + filled as u64)
            })? {
                0 => break,
                read => filled += read,
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        // From the start, not the old end: a copy of a store may have holes where the zeros were,
        // and a store into a hole on a full disk raises SIGBUS.
        if size == 0 || platform::reserve(&self.0, size)? {
            return Ok(());
        }
        self.write_zeros(self.size()?..size)
    }

    fn sync(&self) -> io::Result<()> {
        // On Apple's systems std makes this F_FULLFSYNC, which also empties the drive's cache.
        self.0.sync_data()
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        check_mappable(size, self.size()?)?;
        Ok(Box::new(OsMapping::new(&self.0, size, pace)?))
    }
}
