//! An open file of the operating system.

use super::{mapping::OsMapping, platform, retry};
use crate::storage::{File, Mapping, Pace, check_mappable};
use std::os::unix::fs::FileExt;
use std::{fs, io};

pub(super) struct OsFile(pub(super) fs::File);

impl OsFile {
    /// Claims space the slow way, for file systems that cannot reserve it: writes zeros past the
    /// end, and again wherever the file reads as zeros and so may have a hole.
    fn write_zeros(&self, size: u64) -> io::Result<()> {
        const CHUNK: usize = 64 << 10;
        const SECTOR: usize = 512;
        let (zeros, mut old) = (vec![0; CHUNK], vec![0; CHUNK]);
        for offset in (0..size).step_by(CHUNK) {
            let len = (size - offset).min(CHUNK as u64) as usize;
            let read = self.read_at(&mut old[..len], offset)?;
            for (index, sector) in old[..read].chunks(SECTOR).enumerate() {
                if sector == &zeros[..sector.len()] {
                    self.write_at(sector, offset + (index * SECTOR) as u64)?;
                }
            }
            self.write_at(&zeros[read..len], offset + read as u64)?;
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
        self.write_zeros(size)
    }

    fn sync(&self) -> io::Result<()> {
        platform::write_back_gently(&self.0)?;
        // On Apple's systems std makes this F_FULLFSYNC, which also empties the drive's cache.
        self.0.sync_data()
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        check_mappable(size, self.size()?)?;
        Ok(Box::new(OsMapping::new(&self.0, size, pace)?))
    }

    fn forget_cached(&self) {
        platform::forget_cached(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::MetadataExt;

    #[test]
    fn writing_zeros_fills_holes_and_keeps_data() {
        let file = OsFile(tempfile::tempfile().unwrap());
        file.write_at(b"kept", 100_001).unwrap();
        file.write_zeros(300_000).unwrap();
        let mut expected = vec![0; 300_000];
        expected[100_001..100_005].copy_from_slice(b"kept");
        let mut found = vec![1; 300_001];
        let read = file.read_at(&mut found, 0).unwrap();
        assert!(found[..read] == expected);
        assert!(file.0.metadata().unwrap().blocks() * 512 >= 300_000);
    }
}
