//! Large blocks and slabs: lowest fit from the free extents, growth, and giving memory back.
//!
//! All of it runs under the heap's `pages` lock. Nothing is discarded during a capture, because a
//! discard changes write-protected memory without a fault.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

use super::control::{Control, Ledger, Mappings};
use super::extents::{Extents, GRAIN, SLAB};
use super::lock;
use super::os::{self, HUGE_PAGE, PageMap};
use crate::{PAGE, Region};

/// Freed bytes that a heap of any size may keep resident, so that a reused buffer stays warm.
const KEEP: usize = 2 << 20;
/// The most unused memory that is made resident ahead of a growing heap.
const FRONTIER: usize = 10 << 20;

pub struct Pages {
    heap: &'static Control,
    ledger: &'static mut Ledger,
    pub mappings: MutexGuard<'static, Mappings>,
}

/// The whole units inside `start..end`.
fn inner_units(start: usize, end: usize, unit: usize) -> Option<Region> {
    let start = start.next_multiple_of(unit);
    let len = (end / unit * unit).saturating_sub(start);
    (len > 0).then_some(Region { start, len })
}

/// Mends each split huge page that is wholly resident, for as long as `keep_going` says so.
///
/// # Safety
/// The heap has its header, and stays mapped meanwhile.
pub unsafe fn collapse(heap: &'static Control, mut keep_going: impl FnMut() -> bool) {
    // The kernel would oblige even where the administrator has turned huge pages off.
    let is_wanted = heap.huge_pages.load(Relaxed);
    let Some(Ok(map)) = is_wanted.then(PageMap::open) else {
        return;
    };
    // SAFETY: the caller's promise.
    let pages = || unsafe { Pages::lock(heap) };
    let space = pages().mappings.space.clone();
    let chunks = space
        .regions()
        .iter()
        .flat_map(|region| region.cut(HUGE_PAGE));
    for page in chunks.take_while(|_| keep_going()) {
        pages().mappings.collapsing += 1;
        if page.len == HUGE_PAGE && map.is_all_ours(page) {
            os::collapse(page);
        }
        let mut pages = pages();
        pages.mappings.collapsing -= 1;
        pages.trim_if_due();
    }
}

impl Pages {
    /// # Safety
    /// The heap has its header, and stays mapped while the result lives.
    pub unsafe fn lock(heap: &'static Control) -> Self {
        let mappings = lock(&heap.mappings);
        // SAFETY: the header is mapped, and the lock makes this the only reference to its ledger.
        let ledger = unsafe { &mut (*heap.header()).ledger };
        Self {
            heap,
            ledger,
            mappings,
        }
    }

    /// Takes `len` bytes, a multiple of the grain.
    pub fn take(&mut self, len: usize, align: usize) -> Option<usize> {
        let padded = len.checked_add(align.saturating_sub(GRAIN))?;
        let find = |extents: &Extents| match (len, align) {
            (SLAB, SLAB) => extents.first_slab(),
            _ => extents.first_fit(padded),
        };
        let extent = find(&self.ledger.extents).or_else(|| {
            // A heap that has spilled gets no images, so more failing system calls gain nothing.
            if self.heap.spilled.load(Relaxed) {
                return None;
            }
            let added = self.mappings.space.grow(self.heap, padded).ok()?;
            // SAFETY: the memory was mapped just now.
            unsafe { self.add_fresh(added) };
            find(&self.ledger.extents)
        })?;
        let start = extent.start.next_multiple_of(align);
        self.carve(extent, Region { start, len });
        Some(start)
    }

    /// Takes exactly `part`, which follows a live block, if it is free or can be mapped.
    pub fn take_at(&mut self, part: Region) -> bool {
        let free = self
            .ledger
            .extents
            .starting_at(part.start)
            .map_or(0, |extent| extent.len);
        if free < part.len
            && part.start + free == self.mappings.space.last().end()
            && let Ok(added) = self.mappings.space.extend(self.heap, part.len - free)
        {
            // SAFETY: the memory was mapped just now.
            unsafe { self.add_fresh(added) };
        }
        let extent = self.ledger.extents.starting_at(part.start);
        extent
            .filter(|extent| extent.len >= part.len)
            .map(|extent| self.carve(extent, part))
            .is_some()
    }

    fn carve(&mut self, extent: Region, part: Region) {
        self.ledger.extents.carve(extent, part);
        self.ledger.taken += part.len;
        self.ledger.idle = self.ledger.idle.saturating_sub(part.len);
    }

    /// # Safety
    /// The region is this heap's, aligned to the grain, and has never been used.
    pub unsafe fn add_fresh(&mut self, region: Region) {
        // SAFETY: the caller's promise.
        unsafe { self.ledger.extents.add(region, false) };
    }

    /// # Safety
    /// The region was taken from this heap and is no longer used.
    pub unsafe fn give(&mut self, region: Region) {
        // SAFETY: the caller's promise.
        unsafe { self.ledger.extents.add(region, true) };
        self.ledger.taken -= region.len;
        self.ledger.idle += region.len;
        self.trim_if_due();
    }

    /// Trims once an eighth of the heap lies idle, in units that keep huge pages whole.
    pub fn trim_if_due(&mut self) {
        if self.ledger.idle > KEEP.max(self.ledger.taken / 8) {
            self.trim(if self.mappings.space.is_large() {
                HUGE_PAGE
            } else {
                PAGE
            });
        }
    }

    /// Gives every free page back, for a heap that only lingers for a few blocks.
    pub fn trim_all(&mut self) {
        self.ledger.extents.visit(PAGE, |_, dirty| *dirty = true);
        self.trim(PAGE);
    }

    /// Reserved huge pages are kept: touching one again after a discard raises `SIGBUS` if the
    /// pool has run dry meanwhile.
    fn may_discard(&self) -> bool {
        !self.mappings.capturing && !self.mappings.space.reserved
    }

    fn trim(&mut self, unit: usize) {
        if !self.may_discard() || self.mappings.collapsing > 0 {
            return;
        }
        self.ledger.idle = 0;
        self.ledger.extents.visit(unit, |extent, dirty| {
            if std::mem::take(dirty)
                && let Some(spare) = inner_units(extent.start + GRAIN, extent.end(), unit)
            {
                // SAFETY: the memory is free and leaves out the extent's node. A failure only
                // keeps it resident.
                let _ = unsafe { os::discard(spare) };
            }
        });
    }

    /// Zeroes a block without making its whole huge pages resident.
    ///
    /// # Safety
    /// The block is this heap's and the caller's to write.
    pub unsafe fn zero(self, block: Region) {
        let discarded = inner_units(block.start, block.end(), HUGE_PAGE)
            // SAFETY: the caller's promise.
            .filter(|&middle| self.may_discard() && unsafe { os::discard(middle) }.is_ok())
            .unwrap_or(Region { len: 0, ..block });
        drop(self);
        for (start, end) in [
            (block.start, discarded.start),
            (discarded.end(), block.end()),
        ] {
            // SAFETY: both ranges are inside the block.
            unsafe { (start as *mut u8).write_bytes(0, end - start) };
        }
    }

    /// The free memory at the end of a large heap that growth will reach first.
    pub fn frontier(&self) -> Option<Region> {
        let space = &self.mappings.space;
        let (end, is_wanted) = (
            space.last().end(),
            space.is_large() && !self.mappings.capturing,
        );
        let free = self.ledger.extents.at_or_below(end - 1);
        let free = free.filter(|free| is_wanted && free.end() == end)?;
        let ahead = (self.ledger.taken / 8).clamp(2 * HUGE_PAGE, FRONTIER);
        inner_units(free.start, end.min(free.start + ahead), HUGE_PAGE)
    }

    /// The long runs of free pages, lowest first. Their number is bounded, as this is in the pause.
    pub fn gaps(&mut self) -> Vec<Region> {
        let mut gaps = Vec::new();
        let shortest = (self.mappings.space.mapped() / 2048).max(4 * PAGE);
        self.ledger.extents.visit(shortest, |extent, _| {
            gaps.extend(inner_units(extent.start + GRAIN, extent.end(), PAGE));
        });
        gaps
    }
}
