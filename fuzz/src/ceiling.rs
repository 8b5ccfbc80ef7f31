//! Makes an allocation that no input could back a crash, with or without a sanitizer.

use std::alloc::{GlobalAlloc, Layout, System};

/// Above every fixed buffer, and a thousand times the largest input.
const CEILING: usize = 64 << 20;

struct Ceiling;

#[global_allocator]
static ALLOCATOR: Ceiling = Ceiling;

fn check(layout: Layout) -> Layout {
    if layout.size() > CEILING {
        // Returning null would let `try_reserve` hide it.
        std::process::abort();
    }
    layout
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Ceiling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(check(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc_zeroed(check(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}
