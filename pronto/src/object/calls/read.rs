//! Reads. They are never logged, never see a tainted state and, under `Power`, never return what
//! is not yet synced.

use std::fmt;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pronto_files::error::Result;

use super::Runner;
use crate::locks::gate::Reading;
use crate::locks::phase;
use crate::object::recovery::{Slot, Status, ready};
use crate::operation::frame;
use crate::state::{self, Root};

/// A borrow of an object's state, from [`Handle::read`](crate::Handle::read).
#[must_use]
pub struct ReadGuard<'a, T>(Reading<'a, Slot<T>>);

impl<T: Root> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        ready(self.0.as_ref()).state()
    }
}

impl<T: Root + fmt::Debug> fmt::Debug for ReadGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

/// The reads that must hold concurrent operations back, one bit each. Reads that share a bit are
/// only slower for it.
pub(super) struct HushingReads(AtomicU64);

impl HushingReads {
    /// An atomic shows an operation's effect before its commit, so with one, that is every read.
    pub fn of<T: Root>() -> Self {
        let is_all = const { state::is_concurrent::<T>() } && state::holds_atomics::<T>();
        Self(if is_all { u64::MAX } else { 0 }.into())
    }

    #[inline]
    fn has(&self, method: usize) -> bool {
        self.0.load(Relaxed) & 1 << (method % 64) != 0
    }

    #[cold]
    fn add(&self, method: usize) {
        self.0.fetch_or(1 << (method % 64), Relaxed);
    }
}

impl<T: Root> Runner<T> {
    /// Runs a `&self` method while no operation does.
    #[inline]
    pub fn query<R>(&self, read: impl FnOnce(&T) -> R) -> Result<R> {
        Ok(read(&*self.read()?))
    }

    /// Runs `&self` method number `method`, which can be run twice, and so need not hold concurrent
    /// operations back: if they get in its way, it starts again without them.
    #[inline(always)]
    pub fn query_repeatable<R>(&self, method: usize, read: impl Fn(&T) -> R) -> Result<R> {
        if !const { state::is_concurrent::<T>() } {
            return self.query(read);
        }
        match self.glance(method, &read) {
            Some(value) => Ok(value),
            None => self.query_again(&read),
        }
    }

    #[cold]
    #[inline(never)]
    fn query_again<R>(&self, read: &impl Fn(&T) -> R) -> Result<R> {
        self.query(read)
    }

    #[inline(always)]
    pub fn read(&self) -> Result<ReadGuard<'_, T>> {
        frame::refuse_nested()?;
        let reading = self.memory.view()?;
        if self.waits_for_disk.get() && !reading.is_leased() {
            self.wait_for_all_calls()?;
        }
        Ok(ReadGuard(reading))
    }

    #[inline(never)]
    fn wait_for_all_calls(&self) -> Result<()> {
        self.wait_for_disk(self.memory.log()?.committed())
    }

    /// `None` if the read must take the slow way, which also reports any error.
    #[inline(always)]
    fn glance<R>(&self, method: usize, read: &impl Fn(&T) -> R) -> Option<R> {
        if frame::mode() != frame::Mode::Free || self.hushing_reads.has(method) {
            return None;
        }
        let glancing = self.memory.gate.glance().ok()?;
        if self.memory.status() != Status::Ready {
            return None;
        }
        let (state, mut value) = (ready(glancing.as_ref()).state(), None);
        // After a panic there is no value. It may only have met a lock that a failed call poisoned.
        let attempt = AssertUnwindSafe(|| value = Some(read(state)));
        if phase::untorn(|| drop(catch_unwind(attempt))).is_none() {
            // Unless a failed call was the cause, the method will tear again.
            if self.memory.status() == Status::Ready {
                self.hushing_reads.add(method);
            }
            return None;
        }
        if self.waits_for_disk.get() {
            let seen = self.memory.log().ok()?.committed();
            drop(glancing);
            self.wait_for_disk(seen).ok()?;
        }
        value
    }
}
