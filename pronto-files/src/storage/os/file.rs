//! An open file of the operating system.

use super::limits::check_reach;
use super::{mapping::OsMapping, platform, retry, sync};
use crate::storage::{File, Mapping, Pace, Pacing, WriteBack, check_mappable};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{fs, io};

pub(super) struct OsFile {
    pub file: fs::File,
    /// The store's folder, if the file was opened through it.
    pub folder: Option<Arc<fs::File>>,
}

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

impl WriteBack for OsFile {
    fn write_back(&self, range: Range<u64>) -> io::Result<()> {
        platform::write_back(&self.file, range)
    }

    fn sync_at_once(&self) -> io::Result<()> {
        sync::data(&self.file)
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match retry(|| {
                self.file
                    .read_at(&mut buffer[filled..], offset + filled as u64)
            })? {
                0 => break,
                read => filled += read,
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        check_reach(offset.saturating_add(bytes.len() as u64))?;
        self.file.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        if size > self.size()? {
            check_reach(size)?;
        }
        self.file.set_len(size)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        check_reach(size)?;
        // From the start, not the old end: a copy of a store may have holes where the zeros were,
        // and a store into a hole on a full disk raises SIGBUS.
        if size == 0 || platform::reserve(&self.file, size)? {
            return Ok(());
        }
        self.write_zeros(size)
    }

    fn sync(&self) -> io::Result<()> {
        Pacing::REAL.sync(self, self.size()?)
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        check_mappable(size, self.size()?)?;
        // On Apple's systems `msync` stops at the drive's cache, and only a descriptor can empty
        // that. Any on the same drive will do, so all of a store's mappings share its folder's.
        let drive = match &self.folder {
            _ if !cfg!(target_vendor = "apple") => None,
            Some(folder) => Some(folder.clone()),
            None => Some(Arc::new(self.file.try_clone()?)),
        };
        Ok(Box::new(OsMapping::new(&self.file, size, pace, drive)?))
    }

    fn forget_cached(&self) {
        platform::forget_cached(&self.file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::MetadataExt;

    #[test]
    fn writing_zeros_fills_holes_and_keeps_data() {
        let file = OsFile {
            file: tempfile::tempfile().unwrap(),
            folder: None,
        };
        file.write_at(b"kept", 100_001).unwrap();
        file.write_zeros(300_000).unwrap();
        let mut expected = vec![0; 300_000];
        expected[100_001..100_005].copy_from_slice(b"kept");
        let mut found = vec![1; 300_001];
        let read = file.read_at(&mut found, 0).unwrap();
        assert!(found[..read] == expected);
        assert!(file.file.metadata().unwrap().blocks() * 512 >= 300_000);
    }
}
