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
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};
use stores::Medium;

const HUGE_PAGE: usize = 2 << 20;

/// A writer that syncs less than this at a time is better off with small pages.
const TRICKLE: usize = 256 << 10;

/// The zeros that go to the disk at one time, ahead of a writer that syncs every few entries.
const PAVING: usize = 256 << 10;

/// The most that one file has queued for the disk while it is synced.
const WRITE_BACK_STEP: u64 = 8 << 20;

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

/// Writes a large file back a piece at a time. Queued whole, it would hold up the syncs of every log
/// on the disk for as long as it takes. It makes nothing durable.
///
/// The kernel reports a failed write only once, so an error from here stands for the sync's.
pub(super) fn write_back_gently(file: &fs::File) -> io::Result<()> {
    const AND_WAIT: libc::c_uint = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let call = |start: u64, flags| {
        let (start, len) = (start as i64, WRITE_BACK_STEP as i64);
        // SAFETY: the call takes no pointer, and the descriptor is open.
        retry_raw(|| unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, flags) })
    };
    let steps = file.metadata()?.len() / WRITE_BACK_STEP;
    // With no flags it does nothing, so only then does a failure mean that it is not on offer.
    if steps == 0 || call(0, 0).is_err() {
        return Ok(());
    }
    (0..steps).try_for_each(|step| call(step * WRITE_BACK_STEP, AND_WAIT))
}

/// Drops the file's clean, unmapped pages from the page cache.
pub(super) fn forget_cached(file: &fs::File) {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    _ = unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EINVAL | libc::EOPNOTSUPP | libc::ENOSYS)
    )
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
        paved_to: 0.into(),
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
    /// How far the file has blocks that were written, and not just reserved.
    paved_to: AtomicUsize,
}

impl Pages {
    /// Widens a short range, now and then, over the zeros that follow it. The first write to a
    /// reserved block changes the file system's records, which costs a sync a second trip to the disk.
    fn paving(&self, range: Range<usize>) -> Range<usize> {
        if range.len() >= PAVING / 4 || range.end <= self.paved_to.load(Relaxed) {
            return range;
        }
        let end = (range.end + PAVING).min(self.region.size()).max(range.end);
        self.prefault(range.end..end);
        self.paved_to.store(end, Relaxed);
        range.start..end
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
        if self.pace == Some(Pace::Synced) {
            return self.region.msync(self.paving(range));
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::FileExt;

    #[test]
    fn short_syncs_are_widened_now_and_then_and_change_no_byte() {
        const SIZE: usize = PAVING + 8192;
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"last", SIZE as u64 - 4).unwrap();
        let (pages, _) = map(&file, SIZE, Pace::Synced).unwrap();
        assert_eq!(pages.paving(0..PAVING / 2), 0..PAVING / 2);
        assert_eq!(pages.paving(0..100), 0..PAVING + 100);
        assert_eq!(pages.paving(100..PAVING), 100..PAVING);
        assert_eq!(pages.paving(PAVING..PAVING + 101), PAVING..SIZE);
        pages.sync(SIZE - 4..SIZE).unwrap();
        let mut bytes = vec![1; SIZE];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes.ends_with(b"last") && bytes[..SIZE - 4].iter().all(|&byte| byte == 0));
    }
}
