//! Mappings on x86-64 Linux: reserved space, direct access to persistent memory, and paging that
//! suits the pace of syncs.

#![allow(unsafe_code)]

mod domain;
mod stores;

pub(super) use stores::Stores;

use super::{is_unsupported, mapping::Region, retry_raw};
use crate::storage::{Pace, Pager};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};
use stores::Medium;

const HUGE_PAGE: usize = 2 << 20;

/// A writer that syncs less than this at a time is better off with small pages.
const TRICKLE: usize = 256 << 10;

/// Reserves the first `size` bytes, or returns false if the file system cannot.
pub(super) fn reserve(file: &fs::File, size: u64) -> io::Result<bool> {
    let size = i64::try_from(size).map_err(|_| io::Error::from_raw_os_error(libc::EFBIG))?;
    // SAFETY: the call takes no pointer, and the descriptor is open.
    match retry_raw(|| unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, size) }) {
        Ok(()) => Ok(true),
        Err(error) if is_unsupported(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Sends `range` to the disk and waits for it, if the system offers that.
pub(super) fn write_back(file: &fs::File, range: Range<u64>) -> io::Result<()> {
    const AND_WAIT: libc::c_uint = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: the call takes no pointer, and the descriptor is open.
    let call =
        |flags| retry_raw(|| unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, flags) });
    // With no flags it does nothing, so only then does a failure mean that it is not on offer.
    call(0).map_or(Ok(()), |()| call(AND_WAIT))
}

/// Drops the file's clean, unmapped pages from the page cache.
pub(super) fn forget_cached(file: &fs::File) {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    _ = unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
}

pub(super) fn map(file: &fs::File, size: usize, pace: Pace) -> io::Result<(Pages, Stores)> {
    let direct = Region::map(file, size, libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC);
    let (region, medium) = match direct {
        Ok(region) if domain::covers_caches(Path::new("/sys"), file.metadata()?.dev()) => {
            (region, Medium::PersistentCaches)
        }
        Ok(region) => (region, Medium::PersistentMemory),
        Err(error) if is_unsupported(&error) => (map_cached(file, size, pace)?, Medium::PageCache),
        Err(error) => return Err(error),
    };
    let pages = Pages {
        region,
        pace: (medium == Medium::PageCache).then_some(pace),
    };
    Ok((pages, Stores::best(medium)))
}

/// Maps through the page cache, which is dirtied and written back in folios of up to 2 MB.
/// Large ones cost far less CPU per byte, and small ones far less I/O per sync.
fn map_cached(file: &fs::File, size: usize, pace: Pace) -> io::Result<Region> {
    let region = Region::map(file, size, libc::MAP_SHARED)?;
    // SAFETY: all this advice only steers caching, so a refusal costs only time.
    unsafe {
        let is_sized = match pace {
            Pace::Synced => {
                // Reading the file may have left large folios behind. This drops the clean ones.
                libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED);
                true
            }
            Pace::Bulk => size >= HUGE_PAGE && region.advise(0..size, libc::MADV_HUGEPAGE).is_ok(),
        };
        if is_sized {
            // No read-ahead: a fault brings in one page, small or huge.
            let _ = region.advise(0..size, libc::MADV_RANDOM);
        }
    }
    Ok(region)
}

pub(super) struct Pages {
    pub(super) region: Region,
    /// `None` if the page cache is bypassed.
    pace: Option<Pace>,
}

impl Pages {
    pub(super) fn gains_by_paving(&self) -> bool {
        self.pace == Some(Pace::Synced)
    }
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
        self.region.msync(range.clone())?;
        if self.pace == Some(Pace::Bulk) && (1..TRICKLE).contains(&range.len()) {
            // Otherwise each entry of a slow writer would rewrite the whole folio around it.
            // SAFETY: this advice only ages a page, for which Linux splits the folio that holds it.
            let _ = unsafe {
                self.region
                    .advise(range.end - 1..range.end, libc::MADV_COLD)
            };
        }
        Ok(())
    }
}
