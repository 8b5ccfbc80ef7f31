//! Heaps on x86-64 Linux. `docs/internals/heap.md` has the design and the soundness argument.
//!
//! An allocation goes down through `route` (which heap), `lane` (which arena), `arena` (small
//! blocks), `pages` and `extents` (large blocks and slabs), `space` (mappings) and `os`.
//! All of them work on a heap's `control`, which `life` opens and closes.
//! `capture` takes the copy-on-write picture: through `frozen`, `fault` and `chain`, or through
//! `forked` where `hazards` finds that a fault could be fatal.
//!
//! Addresses are kept as integers. The memory comes from `mmap`, outside Rust's model, so every
//! pointer made from one has exposed provenance.

mod arena;
mod capture;
mod chain;
mod class;
mod control;
mod extents;
mod fault;
mod forked;
mod frozen;
mod hazards;
mod heap;
mod lane;
mod life;
mod os;
mod pages;
mod regions;
mod route;
mod space;

pub use capture::Capture;
pub use fault::on_crash;
pub use hazards::expect_faults;
pub use heap::{Heap, Restore};
pub(crate) use route::{Home, Routed};
pub use route::{Outside, Scope, installed, outside};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Nothing panics halfway through a change under these locks, so poison means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Spreads nearby numbers over all 64 bits.
fn scramble(number: usize) -> usize {
    let product = (number as u128 + 1) * 0x9e37_79b9_7f4a_7c15;
    ((product >> 64) as usize ^ product as usize).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
