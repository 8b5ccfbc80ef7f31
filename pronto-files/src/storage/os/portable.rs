//! Mappings for any Unix: plain copies and POSIX calls.

#![allow(unsafe_code)]

use super::mapping::Region;
use crate::storage::{Pace, Pager, Route};
use std::ops::Range;
use std::{fs, io};

/// POSIX has no dependable way to reserve space, so the caller writes zeros.
pub(super) fn reserve(_: &fs::File, _: u64) -> io::Result<bool> {
    Ok(false)
}

pub(super) fn write_back(_: &fs::File, _: Range<u64>) -> io::Result<()> {
    Ok(())
}

pub(super) fn forget_cached(_: &fs::File) {}

pub(super) fn map(file: &fs::File, size: usize, _: Pace) -> io::Result<(Pages, Stores)> {
    let region = Region::map(file, size, libc::MAP_SHARED)?;
    Ok((Pages { region }, Stores))
}

pub(super) struct Pages {
    pub(super) region: Region,
}

impl Pages {
    /// Blocks are written when they are allocated, so there is nothing to pave.
    pub(super) fn gains_by_paving(&self) -> bool {
        false
    }
}

impl Pager for Pages {
    fn prefault(&self, range: Range<usize>) {
        // SAFETY: this advice only reads pages in. It is a hint, so a failure costs only time.
        let _ = unsafe { self.region.advise(range, libc::MADV_WILLNEED) };
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        self.region.msync(range)
    }
}

/// Ordinary stores, whatever the route.
pub(super) struct Stores;

impl Stores {
    /// # Safety
    ///
    /// `target` must be valid for `bytes.len()` writes and apart from `bytes`.
    pub(super) unsafe fn copy(&self, target: *mut u8, bytes: &[u8], _: Route) {
        // SAFETY: the caller's promise.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// # Safety
    ///
    /// None here. The signature is that of the tuned path.
    pub(super) unsafe fn write_back(&self, _: *mut u8, _: usize) {}

    pub(super) fn fence(&self) {}

    pub(super) fn is_persistent(&self) -> bool {
        false
    }
}
