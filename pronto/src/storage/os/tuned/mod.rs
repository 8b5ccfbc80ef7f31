//! Mappings on x86-64 Linux: reserved space, direct access to persistent memory, and paging that
//! suits the pace of syncs.

#![allow(unsafe_code)]

mod domain;
mod stores;

pub(super) use stores::Stores;

use super::{mapping::Region, retry_raw};
use crate::storage::{Pace, Pager};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};
use stores::Medium;

/// Reserves the first `size` bytes, or returns false if the file system cannot.
pub(super) fn reserve(file: &fs::File, size: u64) -> io::Result<bool> {
    let size = i64::try_from(size).map_err(|_| io::Error::from_raw_os_error(libc::EFBIG))?;
    // SAFETY: the call takes no pointer, and the descriptor is open.
    match retry_raw(|| unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, size) }) {
        Ok(()) => Ok(true),
        Err(error) if is_unsupported(&error) || error.raw_os_error() == Some(libc::ENOSYS) => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP))
}

pub(super) fn map(file: &fs::File, size: usize, pace: Pace) -> io::Result<(Pages, Stores)> {
    let direct = Region::map(file, size, libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC);
    let (region, medium) = match direct {
        Ok(region) if domain::covers_caches(Path::new("/sys"), file.metadata()?.dev()) => {
            (region, Medium::PersistentCaches)
        }
        Ok(region) => (region, Medium::PersistentMemory),
        Err(error) if is_unsupported(&error) => {
            let region = Region::map(file, size, libc::MAP_SHARED)?;
            if pace == Pace::Synced {
                // SAFETY: this advice only turns read-ahead off.
                let _ = unsafe { region.advise(0..size, libc::MADV_RANDOM) };
            }
            (region, Medium::PageCache)
        }
        Err(error) => return Err(error),
    };
    Ok((Pages { region }, Stores::best(medium)))
}

pub(super) struct Pages {
    pub(super) region: Region,
}

impl Pager for Pages {
    fn prefault(&self, range: Range<usize>) {
        // SAFETY: both kinds of advice fault pages in and store nothing.
        unsafe {
            let populated = self.region.advise(range.clone(), libc::MADV_POPULATE_WRITE);
            // Before Linux 5.14. Touching the pages instead would race with the writer.
            if populated.is_err_and(|error| is_unsupported(&error)) {
                let _ = self.region.advise(range, libc::MADV_WILLNEED);
            }
        }
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        self.region.msync(range)
    }
}
