//! A shared, writable mapping of a file.
//!
//! No Rust reference to the mapped bytes is ever made and nothing is ever loaded from them, so what
//! the kernel or another process does to the file cannot break an assumption of the compiler. All
//! stores go through the one [`OsMapping`], by `&mut self`, after a bounds check.

#![allow(unsafe_code)]

use super::{is_unsupported, lacking, platform, retry, sync};
use crate::storage::{Mapping, Pace, Pacing, Pager, Route, assert_within, assert_word};
use memmap2::{Advice, MmapOptions, MmapRaw};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

/// An ordinary shared mapping of the first `size` bytes of `file`.
pub(super) fn shared(file: &fs::File, size: usize) -> io::Result<MmapRaw> {
    MmapOptions::new().len(size).map_raw(file)
}

/// Writes `range` back and waits for it.
pub(super) fn flush(region: &MmapRaw, range: Range<usize>) -> io::Result<()> {
    assert_within(range.start, range.len(), region.len());
    retry(|| region.flush_range(range.start, range.len()))
}

/// Tells the kernel how `range` will be used.
pub(super) fn advise(region: &MmapRaw, range: Range<usize>, advice: Advice) -> io::Result<()> {
    assert_within(range.start, range.len(), region.len());
    retry(|| region.advise_range(advice, range.start, range.len()))
}

/// Fails if `file` cannot have a shared mapping, and never for want of memory. It may be empty.
pub(super) fn probe(file: &fs::File) -> io::Result<()> {
    match shared(file, 1).map_err(explain) {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Err(error),
        _ => Ok(()),
    }
}

/// Plain writes cannot stand in for a mapping: they may fail, after a call has run.
fn explain(error: io::Error) -> io::Error {
    match error.raw_os_error() == Some(libc::ENODEV) || is_unsupported(&error) {
        true => lacking("shared, writable mappings, which the log needs", &error),
        false => error,
    }
}

/// Follows each sync with one of another descriptor, to empty the drive's cache.
struct Flushed {
    pages: platform::Pages,
    drive: Arc<fs::File>,
}

impl Pager for Flushed {
    fn prefault(&self, range: Range<usize>) {
        self.pages.prefault(range);
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        self.pages.sync(range)?;
        sync::data(&self.drive)
    }
}

/// The writer of a mapped file.
pub(super) struct OsMapping {
    /// A copy of the region's bounds, so that a write follows no pointer to find them.
    start: *mut u8,
    size: usize,
    stores: platform::Stores,
    pager: Arc<dyn Pager>,
}

// SAFETY: `start` points into the region that `pager` keeps mapped, for any thread.
unsafe impl Send for OsMapping {}

impl OsMapping {
    /// Each sync also syncs `drive`, if there is one.
    pub(super) fn new(
        file: &fs::File,
        size: usize,
        pace: Pace,
        drive: Option<Arc<fs::File>>,
    ) -> io::Result<Self> {
        let (pages, stores) = platform::map(file, size, pace).map_err(explain)?;
        let (start, size) = (pages.region.as_mut_ptr(), pages.region.len());
        let pager: Arc<dyn Pager> = match drive {
            Some(drive) => Arc::new(Flushed { pages, drive }),
            None if pages.gains_by_paving() => Arc::new(Pacing::REAL.pave(pages, size)),
            None => Arc::new(pages),
        };
        Ok(Self {
            start,
            size,
            stores,
            pager,
        })
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
impl platform::Stores {
    /// # Safety
    ///
    /// `target` must be valid for `bytes.len()` writes and apart from `bytes`.
    unsafe fn copy(&self, target: *mut u8, bytes: &[u8], _: Route) {
        // SAFETY: the caller's promise.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// # Safety
    ///
    /// None here. The signature is that of the tuned path.
    unsafe fn write_back(&self, _: *mut u8, _: usize) {}
}

impl Mapping for OsMapping {
    fn write(&mut self, offset: usize, bytes: &[u8], route: Route) {
        assert_within(offset, bytes.len(), self.size);
        // SAFETY: the target is in bounds and `&mut self` makes this the only writer. `bytes`
        // cannot overlap it, as no reference into a mapping exists.
        unsafe { self.stores.copy(self.start.add(offset), bytes, route) }
    }

    fn mark(&mut self, offset: usize, word: u64) {
        assert_word(offset, self.size);
        // SAFETY: the word is in bounds, and aligned because the mapping starts on a page.
        unsafe {
            let target = self.start.add(offset);
            AtomicU64::from_ptr(target.cast()).store(word.to_le(), Ordering::Release);
            self.stores.write_back(target, size_of::<u64>());
        }
    }

    fn fence(&mut self) {
        self.stores.fence();
    }

    fn is_persistent(&self) -> bool {
        self.stores.is_persistent()
    }

    fn pager(&self) -> Arc<dyn Pager> {
        self.pager.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::fd::OwnedFd;

    #[test]
    fn a_sync_goes_on_to_the_drive() {
        let (file, folder) = (tempfile::tempfile().unwrap(), tempfile::tempdir().unwrap());
        file.set_len(64).unwrap();
        let sync = |drive| {
            let mapping = OsMapping::new(&file, 64, Pace::Bulk, Some(Arc::new(drive)));
            mapping.unwrap().pager().sync(0..8)
        };
        sync(fs::File::open(&folder).unwrap()).unwrap();
        let cannot_be_synced = OwnedFd::from(io::pipe().unwrap().0);
        sync(cannot_be_synced.into()).unwrap_err();
    }
}
