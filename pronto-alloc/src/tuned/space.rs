//! The fixed range of addresses that heaps live in, and each heap's mappings in it.
//!
//! The range is cut into granules of 1 GiB, each with at most one owner. A region starts at a
//! granule and grows upward until it meets something; the heap then opens another region.
//! Nothing is reserved ahead, so others may map inside the range: an address is a heap's only if
//! it is below its granule's `end`, which is raised after mapping and cleared before unmapping.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::{io, ptr};

use super::control::Control;
use super::os::{self, Backing, HUGE_PAGE};
use super::regions::{MAX_REGIONS, SMALL_HEAP, Space};
use super::{lock, scramble};
use crate::{PAGE, Region};

/// 17 TiB to 81 TiB: above sanitizers' shadows, below where Linux puts executables and libraries.
const FIRST: usize = 17 << 40;
const GRANULE: usize = 1 << 30;
const GRANULES: usize = 1 << 16;
const RANGE: Region = Region {
    start: FIRST,
    len: GRANULES * GRANULE,
};

/// The least that is mapped at once.
pub const STEP: usize = 256 << 10;
const PROBES: usize = 512;

struct Granule {
    end: AtomicUsize,
    owner: AtomicPtr<Control>,
}

static TABLE: [Granule; GRANULES] = [const {
    Granule {
        end: AtomicUsize::new(0),
        owner: AtomicPtr::new(ptr::null_mut()),
    }
}; GRANULES];
/// Held to change owners.
static CLAIMS: Mutex<()> = Mutex::new(());

/// The heap that has `address` mapped.
#[inline]
pub fn owner(address: usize) -> Option<&'static Control> {
    let granule = TABLE.get(address.wrapping_sub(FIRST) / GRANULE)?;
    if address >= granule.end.load(Acquire) {
        return None;
    }
    // SAFETY: the pointer is null or a control, and those are never freed.
    unsafe { granule.owner.load(Relaxed).as_ref() }
}

/// A region's granules, with the one that holds its end. So regions never touch, and the kernel
/// never merges two of them into a mapping that it would have to split to unprotect one.
fn granules(region: Region) -> Option<&'static [Granule]> {
    let inside = RANGE.covers(region.start, region.len.saturating_add(1));
    inside.then(|| &TABLE[(region.start - FIRST) / GRANULE..=(region.end() - FIRST) / GRANULE])
}

impl Space {
    /// Maps at least `len` more bytes, anywhere.
    pub fn grow(&mut self, heap: &'static Control, len: usize) -> io::Result<Region> {
        match self.extend(heap, len) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                self.open(heap, self.last().start, self.rounded(0, len))
            }
            result => result,
        }
    }

    /// Maps at least `len` more bytes at the end of the last region.
    pub fn extend(&mut self, heap: &'static Control, len: usize) -> io::Result<Region> {
        let last = self.last();
        let mut attempt = |len| {
            let added = Region {
                start: last.end(),
                len: self.rounded(last.len, len),
            };
            self.map(heap, self.count - 1, last, added).map(|()| added)
        };
        attempt(len.max(last.len / 8)).or_else(|_| attempt(len))
    }

    /// Rounds up so that a large heap's region ends with a whole huge page.
    fn rounded(&self, region_len: usize, more: usize) -> usize {
        let more = more.min(RANGE.len);
        let unit = if self.mapped() + more > SMALL_HEAP {
            HUGE_PAGE
        } else {
            STEP
        };
        (region_len + more).next_multiple_of(unit) - region_len
    }

    /// Opens a region at the first free place in the sequence that `hint` chooses.
    pub fn open(&mut self, heap: &'static Control, hint: usize, len: usize) -> io::Result<Region> {
        for probe in 0..PROBES {
            let granule =
                scramble(scramble(hint).wrapping_add(probe)) >> (usize::BITS - GRANULES.ilog2());
            let region = Region {
                start: FIRST + granule * GRANULE,
                len,
            };
            match self.open_at(heap, region) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                result => return result.map(|()| region),
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    pub fn open_at(&mut self, heap: &'static Control, region: Region) -> io::Result<()> {
        let aligned = region.start.is_multiple_of(GRANULE) && region.len.is_multiple_of(PAGE);
        if !aligned || region.len < STEP || self.count == MAX_REGIONS {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        self.map(heap, self.count, Region { len: 0, ..region }, region)
    }

    /// Makes region number `index` out of `old`, which may be empty, and `added` after it.
    fn map(
        &mut self,
        heap: &'static Control,
        index: usize,
        old: Region,
        added: Region,
    ) -> io::Result<()> {
        let whole = Region {
            start: old.start,
            len: old.len + added.len,
        };
        let wanted = granules(whole).ok_or(io::ErrorKind::AddrInUse)?;
        let owned = if old.len == 0 {
            0
        } else {
            old.len / GRANULE + 1
        };
        let _claims = lock(&CLAIMS);
        if wanted[owned..]
            .iter()
            .any(|granule| !granule.owner.load(Relaxed).is_null())
        {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let large = self.mapped() + added.len > SMALL_HEAP;
        let aligned = (added.start | added.len).is_multiple_of(HUGE_PAGE);
        if large && aligned && !self.shuns_pool && os::map_at(added, Backing::Reserved).is_ok() {
            self.reserved = true;
            heap.huge_pages.store(true, Relaxed);
        } else {
            os::map_at(added, Backing::Ordinary)?;
            if large && os::prefer_huge_pages(whole) && !heap.huge_pages.load(Relaxed) {
                heap.huge_pages.store(os::offers_huge_pages(), Relaxed);
            }
        }
        for granule in wanted {
            granule.owner.store(ptr::from_ref(heap).cast_mut(), Relaxed);
            granule.end.store(whole.end(), Release);
        }
        self.regions[index] = whole;
        self.count = index + 1;
        heap.mapped.store(self.mapped(), Relaxed);
        Ok(())
    }

    /// # Safety
    /// Nothing uses the heap's memory again.
    pub unsafe fn release(&mut self) {
        for &region in self.regions() {
            let granules = granules(region).unwrap_or_default();
            granules
                .iter()
                .for_each(|granule| granule.end.store(0, Release));
            // SAFETY: the caller's promise.
            unsafe { os::unmap(region) };
            let _claims = lock(&CLAIMS);
            granules
                .iter()
                .for_each(|granule| granule.owner.store(ptr::null_mut(), Relaxed));
        }
        *self = Self::EMPTY;
    }
}
