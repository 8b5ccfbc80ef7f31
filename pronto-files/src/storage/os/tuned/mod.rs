//! Mappings on x86-64 Linux: reserved space, direct access to persistent memory, and paging that
//! suits the pace of syncs.

#![allow(unsafe_code)]

mod domain;
mod stores;

pub(super) use stores::Stores;

use super::mapping::{advise, flush, shared};
use super::{is_unsupported, retry_raw};
use crate::storage::{Pace, Pager};
use memmap2::{Advice, MmapRaw};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io, ptr};
use stores::Medium;

const PAGE: usize = 4 << 10;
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
    let (region, medium) = match map_direct(file, size) {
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

/// Maps persistent memory. memmap2 cannot ask for `MAP_SYNC`, so this replaces a mapping of its own.
fn map_direct(file: &fs::File, size: usize) -> io::Result<MmapRaw> {
    const DIRECT: libc::c_int = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;
    let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    // A refused replacement would leave a hole, so the file system is asked first.
    // SAFETY: the kernel picks unused addresses, which are given back unused.
    unsafe {
        match libc::mmap(ptr::null_mut(), PAGE, access, DIRECT, descriptor, 0) {
            libc::MAP_FAILED => return Err(io::Error::last_os_error()),
            trial => libc::munmap(trial, PAGE),
        };
    }
    let region = shared(file, size)?;
    let (start, flags) = (region.as_mut_ptr().cast(), DIRECT | libc::MAP_FIXED);
    // SAFETY: the addresses are the region's, which nothing has used, and get the same bytes.
    if unsafe { libc::mmap(start, size, access, flags, descriptor, 0) } == libc::MAP_FAILED {
        let error = io::Error::last_os_error();
        // They may be another thread's by now.
        std::mem::forget(region);
        return Err(error);
    }
    Ok(region)
}

/// Maps through the page cache, which is dirtied and written back in folios of up to 2 MB.
/// Large ones cost far less CPU per byte, and small ones far less I/O per sync.
fn map_cached(file: &fs::File, size: usize, pace: Pace) -> io::Result<MmapRaw> {
    let region = shared(file, size)?;
    let is_sized = match pace {
        Pace::Synced => {
            // Reading the file may have left large folios behind.
            forget_cached(file);
            true
        }
        Pace::Bulk => size >= HUGE_PAGE && advise(&region, 0..size, Advice::HugePage).is_ok(),
    };
    if is_sized {
        // No read-ahead: a fault brings in one page, small or huge.
        _ = advise(&region, 0..size, Advice::Random);
    }
    Ok(region)
}

pub(super) struct Pages {
    pub(super) region: MmapRaw,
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
        let populated = advise(&self.region, range.clone(), Advice::PopulateWrite);
        // Before Linux 5.14. Touching the pages instead would race with the writer.
        if populated.is_err_and(|error| is_unsupported(&error)) {
            _ = advise(&self.region, range, Advice::WillNeed);
        }
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        flush(&self.region, range.clone())?;
        if self.pace == Some(Pace::Bulk) && (1..TRICKLE).contains(&range.len()) {
            // Otherwise each entry of a slow writer would rewrite the whole folio around it.
            let last = self
                .region
                .as_mut_ptr()
                .wrapping_add((range.end - 1) / PAGE * PAGE);
            // SAFETY: this advice only ages a page, for which Linux splits the folio that holds it.
            unsafe { libc::madvise(last.cast(), PAGE, libc::MADV_COLD) };
        }
        Ok(())
    }
}
