//! Fixed-address heaps and their copy-on-write capture, for Pronto.
//!
//! [`Allocator`] sends a thread's allocations to the `Heap` it has entered. A heap holds all of
//! its allocator's state, so its bytes, read through a `Capture`, can be put back by a
//! `Restore` in another run of the same executable.
//!
//! Only x86-64 Linux has heaps. Elsewhere the allocator forwards and `Heap::new` fails.
//! Programs use this crate through `pronto`; its other items may change in any release.

mod allocator;
#[cfg(all(target_os = "linux", not(pronto_portable)))]
mod twin;
mod types;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
mod portable;
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
mod tuned;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
use portable as backend;
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
use tuned as backend;

pub use allocator::Allocator;
#[doc(hidden)]
pub use backend::{
    Capture, Heap, Outside, Restore, Scope, expect_faults, installed, on_crash, outside,
};
#[cfg(all(target_os = "linux", not(pronto_portable)))]
#[doc(hidden)]
pub use twin::Twin;
#[doc(hidden)]
pub use types::{CaptureError, Crash, HeapStats, PAGE, Piece, Region, Shape};
