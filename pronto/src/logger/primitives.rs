//! What the slot is built from. The model check builds the same slot from loom's versions.

pub(super) use std::sync::atomic::AtomicU8;

use std::time::Duration;
use std::{cell, hint, thread};

/// An `UnsafeCell` with the interface of loom's, which sees where each access ends.
#[derive(Default)]
pub(super) struct UnsafeCell<T>(cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline]
    pub(super) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// Passes the time while a logger finishes a job, without allocating.
pub(super) fn pause(earlier_pauses: u32) {
    match earlier_pauses {
        0..2048 => hint::spin_loop(),
        2048..2112 => thread::yield_now(),
        // The job is huge or its logger lost its CPU. Only sleep lets a lower priority run.
        _ => thread::sleep(Duration::from_micros(50)),
    }
}
