//! Mappings for any Unix: plain copies and POSIX calls.

use super::mapping::{advise, flush, shared};
use crate::storage::{Pace, Pager};
use memmap2::{Advice, MmapRaw};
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
    let region = shared(file, size)?;
    Ok((Pages { region }, Stores))
}

pub(super) struct Pages {
    pub(super) region: MmapRaw,
}

impl Pages {
    /// Blocks are written when they are allocated, so there is nothing to pave.
    pub(super) fn gains_by_paving(&self) -> bool {
        false
    }
}

impl Pager for Pages {
    fn prefault(&self, range: Range<usize>) {
        _ = advise(&self.region, range, Advice::WillNeed);
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        flush(&self.region, range)
    }
}

/// Ordinary stores, whatever the route.
pub(super) struct Stores;

impl Stores {
    pub(super) fn fence(&self) {}

    pub(super) fn is_persistent(&self) -> bool {
        false
    }
}
