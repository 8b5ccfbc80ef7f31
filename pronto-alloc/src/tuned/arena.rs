//! Small blocks. An arena lives in the heap and is used by one thread at a time.
//!
//! A slab holds blocks of one class after its header, and belongs to one arena for life. The
//! arena lists its slabs that have room. In front of them it keeps a short stack of freed blocks
//! per class, from any arena's slabs, so that most calls touch no slab header. It also keeps
//! the last few large blocks of modest size, so that reusing one takes no lock.

use std::ptr;

use super::class::{CLASSES, Class, MAX_ALIGN};
use super::extents::SLAB;
use crate::Region;

const CACHED: u32 = 16;

/// The first word of a free block holds the address of the next, or zero.
///
/// # Safety
/// `block` is a free block that the caller controls.
#[inline]
pub unsafe fn link<'a>(block: usize) -> &'a mut usize {
    // SAFETY: blocks have at least 16 aligned bytes.
    unsafe { &mut *(block as *mut usize) }
}

#[repr(C)]
struct Slab {
    /// This and `class` never change, and any thread with a block of the slab may read them. So
    /// no reference to a whole slab is ever made.
    lane: usize,
    class: Class,
    free: usize,
    /// The first block that was never handed out.
    fresh: usize,
    live: u32,
    capacity: u32,
    next: *mut Slab,
    previous: *mut Slab,
}

fn slab_of(block: usize) -> *mut Slab {
    (block & !(SLAB - 1)) as *mut Slab
}

/// The lane whose arena owns the block's slab.
///
/// # Safety
/// `block` is a small block that has not gone back to its slab.
pub unsafe fn lane_of(block: usize) -> usize {
    // SAFETY: the block keeps its slab alive.
    unsafe { (*slab_of(block)).lane }
}

#[repr(C)]
struct Bin {
    cache: usize,
    cached: u32,
    slabs: *mut Slab,
}

/// All zeros is an empty arena.
#[repr(C, align(128))]
pub struct Arena {
    bins: [Bin; CLASSES],
    /// Newest first. An unused place has no length.
    large: [Region; 4],
}

impl Arena {
    /// A cached large block that `fits`.
    pub fn pop_large(&mut self, fits: impl Fn(Region) -> bool) -> Option<Region> {
        let place = self
            .large
            .iter_mut()
            .find(|block| block.len > 0 && fits(**block));
        place.map(std::mem::take)
    }

    /// Keeps a large block for reuse, and returns the block that has to go instead, if any.
    pub fn push_large(&mut self, mut block: Region) -> Option<Region> {
        if block.len > SLAB {
            return Some(block);
        }
        for place in &mut self.large {
            block = std::mem::replace(place, block);
            if block.len == 0 {
                return None;
            }
        }
        Some(block)
    }

    #[inline]
    pub fn pop_cached(&mut self, class: Class) -> Option<usize> {
        let bin = &mut self.bins[class.index()];
        let block = bin.cache;
        if block == 0 {
            return None;
        }
        // SAFETY: the cache holds only free blocks.
        bin.cache = unsafe { *link(block) };
        bin.cached -= 1;
        Some(block)
    }

    /// Keeps a block for reuse, unless the cache is full.
    ///
    /// # Safety
    /// `block` is an unused block of this heap and class.
    #[inline]
    pub unsafe fn push_cached(&mut self, class: Class, block: usize) -> bool {
        let bin = &mut self.bins[class.index()];
        if bin.cached == CACHED {
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { *link(block) = bin.cache };
        bin.cache = block;
        bin.cached += 1;
        true
    }

    /// A block from the first slab with room.
    #[inline]
    pub fn take(&mut self, class: Class) -> Option<usize> {
        let slab = self.bins[class.index()].slabs;
        if slab.is_null() {
            return None;
        }
        // SAFETY: a listed slab is this arena's and has a free or a fresh block.
        unsafe {
            let mut block = (*slab).free;
            if block == 0 {
                block = (*slab).fresh;
                (*slab).fresh += class.size();
            } else {
                (*slab).free = *link(block);
            }
            (*slab).live += 1;
            if (*slab).live == (*slab).capacity {
                self.unlist(slab);
            }
            Some(block)
        }
    }

    /// Puts a block back in its slab. Returns the slab if that emptied it and the arena has another.
    ///
    /// # Safety
    /// `block` is an unused block of one of this arena's slabs.
    #[inline]
    pub unsafe fn put(&mut self, block: usize) -> Option<usize> {
        let slab = slab_of(block);
        // SAFETY: the slab is this arena's, and is listed exactly when it has room.
        unsafe {
            *link(block) = (*slab).free;
            (*slab).free = block;
            if (*slab).live == (*slab).capacity {
                self.list(slab);
            }
            (*slab).live -= 1;
            if (*slab).live > 0 || ((*slab).next.is_null() && (*slab).previous.is_null()) {
                return None;
            }
            self.unlist(slab);
        }
        Some(slab as usize)
    }

    /// # Safety
    /// `start` is an unused, aligned slab of this heap, and `lane` is this arena's.
    pub unsafe fn add_slab(&mut self, start: usize, class: Class, lane: usize) {
        const { assert!(size_of::<Slab>() <= MAX_ALIGN) };
        let slab = start as *mut Slab;
        let capacity = ((SLAB - MAX_ALIGN) / class.size()) as u32;
        let (next, previous) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the caller's promise.
        unsafe {
            slab.write(Slab {
                lane,
                class,
                free: 0,
                fresh: start + MAX_ALIGN,
                live: 0,
                capacity,
                next,
                previous,
            });
            self.list(slab);
        }
    }

    /// # Safety
    /// The slab is this arena's and is not listed.
    unsafe fn list(&mut self, slab: *mut Slab) {
        // SAFETY: the slab and the head of its list are this arena's.
        unsafe {
            let head = &mut self.bins[(*slab).class.index()].slabs;
            ((*slab).next, (*slab).previous) = (*head, ptr::null_mut());
            if !head.is_null() {
                (**head).previous = slab;
            }
            *head = slab;
        }
    }

    /// # Safety
    /// The slab is listed in this arena.
    unsafe fn unlist(&mut self, slab: *mut Slab) {
        // SAFETY: the slab and its neighbours are this arena's.
        unsafe {
            let (next, previous) = ((*slab).next, (*slab).previous);
            if !next.is_null() {
                (*next).previous = previous;
            }
            if previous.is_null() {
                self.bins[(*slab).class.index()].slabs = next;
            } else {
                (*previous).next = next;
            }
        }
    }
}
