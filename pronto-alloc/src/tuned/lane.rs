//! Lanes: the right to use one of a heap's arenas.
//!
//! A thread holds a lane from its first allocation in a scope to the end of that scope, so no
//! cache belongs to a thread and none is lost with one. Every change to a heap's allocator state
//! is made through a [`Held`] lane, and a heap is unmapped or captured only by whoever holds all.
//! Nobody waits for a scope's lane: a block for a busy arena is left on its `returned` stack.

use std::alloc::Layout;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::arena::{self, Arena};
use super::class::Class;
use super::control::{Control, Lane};
use super::extents::{GRAIN, SLAB};
use super::os::HUGE_PAGE;
use super::pages::Pages;
use crate::Region;

/// A locked lane of a mapped heap. Dropping it unlocks the lane.
pub struct Held {
    heap: &'static Control,
    lane: &'static Lane,
    index: usize,
    arena: &'static mut Arena,
}

fn large(block: usize, layout: Layout) -> Region {
    Region {
        start: block,
        len: layout.size().next_multiple_of(GRAIN),
    }
}

impl Held {
    /// # Safety
    /// The caller has locked this lane, and the heap is mapped and has its header.
    #[inline]
    pub unsafe fn new(heap: &'static Control, index: usize) -> Self {
        // SAFETY: the lane's lock makes this the only reference to its arena.
        let arena = unsafe { &mut (*heap.header()).arenas[index] };
        Self {
            heap,
            lane: &heap.lanes[index],
            index,
            arena,
        }
    }

    pub fn pages(&self) -> Pages {
        // SAFETY: a heap is not unmapped while one of its lanes is held.
        unsafe { Pages::lock(self.heap) }
    }

    #[inline]
    fn count(&self, bytes: usize) {
        self.lane
            .used
            .store(self.lane.used.load(Relaxed).wrapping_add(bytes), Relaxed);
    }

    /// Returns null if the heap cannot grow.
    #[inline]
    pub fn alloc(&mut self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout) else {
            return self.alloc_large(layout);
        };
        let ready = self
            .arena
            .pop_cached(class)
            .or_else(|| self.arena.take(class));
        let Some(block) = ready.or_else(|| self.refill(class)) else {
            return ptr::null_mut();
        };
        self.count(class.size());
        block as *mut u8
    }

    pub fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        let (block, len) = (self.alloc(layout), layout.size());
        // SAFETY: the block is new and has `len` bytes.
        unsafe {
            match len {
                _ if block.is_null() => {}
                ..=HUGE_PAGE => block.write_bytes(0, len),
                _ => self.pages().zero(Region {
                    start: block as usize,
                    len,
                }),
            }
        }
        block
    }

    #[inline(never)]
    fn alloc_large(&mut self, layout: Layout) -> *mut u8 {
        let len = large(0, layout).len;
        let fits = |block: Region| block.len == len && block.start & (layout.align() - 1) == 0;
        let cached = self.arena.pop_large(fits).map(|block| block.start);
        let block = cached.or_else(|| self.pages().take(len, layout.align()));
        block.inspect(|_| self.count(len)).unwrap_or(0) as *mut u8
    }

    #[cold]
    fn refill(&mut self, class: Class) -> Option<usize> {
        self.collect();
        self.arena.take(class).or_else(|| {
            let slab = self.pages().take(SLAB, SLAB)?;
            // SAFETY: the slab was taken just now.
            unsafe { self.arena.add_slab(slab, class, self.index) };
            self.arena.take(class)
        })
    }

    /// # Safety
    /// `block` came from this heap with this layout, and is no longer used.
    #[inline]
    pub unsafe fn free(&mut self, block: usize, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe {
            let Some(class) = Class::of(layout) else {
                return self.free_large(large(block, layout));
            };
            self.count(class.size().wrapping_neg());
            if !self.arena.push_cached(class, block) {
                self.send_home(block);
            }
        }
    }

    /// # Safety
    /// The region is a large block of this heap, and is no longer used.
    #[inline(never)]
    unsafe fn free_large(&mut self, region: Region) {
        self.count(region.len.wrapping_neg());
        if let Some(spare) = self.arena.push_large(region) {
            // SAFETY: it is the caller's region or an earlier one.
            unsafe { self.pages().give(spare) };
        }
    }

    /// Makes a block fit `new` where it is, if it can.
    ///
    /// # Safety
    /// `block` is a live block of this heap with the layout `old`, and `new` has its alignment.
    pub unsafe fn resize(&mut self, block: usize, old: Layout, new: Layout) -> bool {
        match (Class::of(old), Class::of(new)) {
            (None, None) => {}
            (from, to) => return from == to,
        }
        let (old, new) = (large(block, old), large(block, new));
        if new.len < old.len {
            self.count(new.len.wrapping_sub(old.len));
            // SAFETY: the caller gives up the end of the block.
            unsafe {
                self.pages().give(Region {
                    start: new.end(),
                    len: old.len - new.len,
                })
            };
        } else if new.len > old.len {
            if !self.pages().take_at(Region {
                start: old.end(),
                len: new.len - old.len,
            }) {
                return false;
            }
            self.count(new.len - old.len);
        }
        true
    }

    /// Returns a small block to its slab, or leaves it for whoever holds the slab's arena.
    ///
    /// # Safety
    /// `block` is an unused small block of this heap, in no list.
    #[inline(never)]
    unsafe fn send_home(&mut self, block: usize) {
        // SAFETY: the caller's promise; the block is put only under its own arena's lane.
        unsafe {
            let index = arena::lane_of(block);
            let lane = &self.heap.lanes[index];
            if index == self.index {
                self.put(block);
            } else if lane.try_lock() {
                Held::new(self.heap, index).put(block);
            } else {
                lane.returned.update(Release, Relaxed, |head| {
                    *arena::link(block) = head;
                    block
                });
            }
        }
    }

    /// # Safety
    /// `block` is an unused block of one of this arena's slabs.
    #[inline]
    unsafe fn put(&mut self, block: usize) {
        // SAFETY: the caller's promise, and a slab that the arena lets go of is empty.
        unsafe {
            if let Some(start) = self.arena.put(block) {
                self.pages().give(Region { start, len: SLAB });
                self.lane.shrinking.store(true, Relaxed);
            }
        }
    }

    /// Takes in the blocks that other lanes left.
    fn collect(&mut self) {
        if self.lane.returned.load(Relaxed) == 0 {
            return;
        }
        let mut block = self.lane.returned.swap(0, Acquire);
        while block != 0 {
            // SAFETY: the stack holds unused blocks of this arena, and the swap made them ours.
            unsafe {
                let next = *arena::link(block);
                self.put(block);
                block = next;
            }
        }
    }

    /// Collects, and empties the caches.
    #[cold]
    pub fn flush(&mut self) {
        self.collect();
        while let Some(block) = self.arena.pop_large(|_| true) {
            // SAFETY: the block has just left the cache.
            unsafe { self.pages().give(block) };
        }
        for class in Class::all() {
            while let Some(block) = self.arena.pop_cached(class) {
                // SAFETY: the block has just left the cache.
                unsafe { self.send_home(block) };
            }
        }
        self.lane.shrinking.store(false, Relaxed);
    }

    /// Collects, and leaves the lane nothing to write to the heap as it is let go.
    pub fn quiesce(&mut self) {
        self.collect();
        self.lane.shrinking.store(false, Relaxed);
    }
}

impl Drop for Held {
    #[inline]
    fn drop(&mut self) {
        if self.lane.shrinking.load(Relaxed) {
            self.flush();
        } else if self.lane.returned.load(Relaxed) != 0 {
            self.collect();
        }
        self.lane.unlock();
    }
}
