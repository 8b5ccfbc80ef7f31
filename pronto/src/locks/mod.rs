//! The locks: the gate around each object, and the [`Lock`](crate::Lock)s inside one.
//!
//! Waits that could form a cycle go through `deadlock`, so none of them lasts for ever.

pub mod commit;
pub mod deadlock;
pub mod gate;
pub mod holds;
pub mod lock;
pub mod phase;
pub mod word;

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A number that no other thread has had. Never zero.
#[inline]
fn token() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    thread_local!(static TOKEN: Cell<usize> = const { Cell::new(0) });
    if TOKEN.get() == 0 {
        TOKEN.set(NEXT.fetch_add(1, Ordering::Relaxed));
    }
    TOKEN.get()
}
