//! The global allocator: chooses between a heap and the allocator it wraps.
//!
//! New blocks go where the thread is routed; frees go by address. `realloc` never moves a block
//! *into* a heap, and keeps it in one only for a thread that is inside that heap. So a buffer of
//! the program's that grows during an operation stays the program's, and a block that escaped
//! from an operation leaves the heap when it is next resized.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

use crate::backend::{Home, Routed};

/// A global allocator that serves each persistent object from a heap of its own, which turns on
/// heap images. All other allocations go to the allocator it wraps.
#[derive(Debug)]
pub struct Allocator<A = System> {
    inner: A,
}

impl<A: GlobalAlloc> Allocator<A> {
    /// Wraps `inner`.
    ///
    /// # Safety
    ///
    /// An image holds an object's heap and nothing else. So persistent state must get its memory
    /// only from its constructor, its operations and their arguments, on the thread that runs
    /// them: never from a global, a thread-local, a channel or another thread.
    ///
    /// Pronto checks this before it publishes an image, since a dependency may break it unseen. An
    /// object that fails goes on with checkpoints alone, and its `images_off` says why.
    pub const unsafe fn new(inner: A) -> Self {
        Self { inner }
    }
}

#[inline]
fn place(
    from_heap: impl FnOnce(Routed) -> *mut u8,
    from_inner: impl FnOnce() -> *mut u8,
) -> *mut u8 {
    let Some(heap) = Routed::current() else {
        return from_inner();
    };
    let block = from_heap(heap);
    if !block.is_null() {
        return block;
    }
    let block = from_inner();
    // A request that nobody can meet, as from `try_reserve`, leaves the heap whole.
    if !block.is_null() {
        heap.note_spill();
    }
    block
}

// SAFETY: a block comes from a heap or from `inner`, and goes back to where it came from, because
// `Home::of` answers for exactly the addresses that heaps have mapped. Nothing here unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Allocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        place(
            |heap| heap.alloc(layout),
            || unsafe { self.inner.alloc(layout) },
        )
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        place(
            |heap| heap.alloc_zeroed(layout),
            || unsafe { self.inner.alloc_zeroed(layout) },
        )
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is live, has this layout, and goes to the allocator that made it.
        unsafe {
            match Home::of(block) {
                Some(home) => home.free(block, layout),
                None => self.inner.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as for `dealloc`. The caller promises that `size` makes a valid layout, and the
        // copy is between two live blocks, within the smaller.
        unsafe {
            let Some(home) = Home::of(block) else {
                return self.inner.realloc(block, layout, size);
            };
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            let moved = if !home.is_current() {
                self.inner.alloc(wanted)
            } else if home.resize(block, layout, wanted) {
                return block;
            } else {
                self.alloc(wanted)
            };
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                home.free(block, layout);
            }
            moved
        }
    }
}
