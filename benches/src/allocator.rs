//! The global allocator, which each child process chooses as it starts.
//!
//! Every contender pays the same one predictable branch for the choice.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_PRONTO: AtomicBool = AtomicBool::new(false);
// SAFETY: the suite's persistent types get memory only from their operations and arguments.
static PRONTO: pronto::Allocator = unsafe { pronto::Allocator::new(System) };

#[global_allocator]
static CHOSEN: Chosen = Chosen;

/// Changes from the system's allocator to Pronto's, for good. Call it before any thread starts.
pub fn install_pronto() {
    IS_PRONTO.store(true, Relaxed);
}

struct Chosen;

macro_rules! forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        #[inline]
        unsafe fn $name(&self, $($argument: $kind),*) -> $result {
            // SAFETY: the caller's promises are passed on.
            unsafe {
                match IS_PRONTO.load(Relaxed) {
                    true => PRONTO.$name($($argument),*),
                    false => System.$name($($argument),*),
                }
            }
        }
    )*};
}

// SAFETY: the choice changes once, and Pronto's allocator hands each block that is not in one of
// its heaps to `System`, which made all the blocks from before the change.
unsafe impl GlobalAlloc for Chosen {
    forward! {
        alloc(layout: Layout) -> *mut u8;
        alloc_zeroed(layout: Layout) -> *mut u8;
        dealloc(block: *mut u8, layout: Layout) -> ();
        realloc(block: *mut u8, layout: Layout, size: usize) -> *mut u8;
    }
}
