//! Reads. They are never logged, never see a tainted state and, under `Power`, never return what
//! is not yet synced.

use std::fmt;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Core, Object, Slot, Status, ready};
use crate::error::Result;
use crate::state::{self, Root};
use crate::thread::gate::Reading;
use crate::thread::{frame, phase};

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

impl<T: Root> Object<T> {
    /// Runs a `&self` method while no operation does.
    #[inline]
    pub fn query<R>(&self, read: impl FnOnce(&T) -> R) -> Result<R> {
        Ok(read(&*self.core.read()?))
    }

    /// Runs `&self` method number `method`, which can be run twice, and so need not hold concurrent
    /// operations back: if they get in its way, it starts again without them.
    #[inline]
    pub fn query_repeatable<R>(&self, method: usize, read: impl Fn(&T) -> R) -> Result<R> {
        if !Core::<T>::CONCURRENT {
            return self.query(read);
        }
        match self.core.glance(method, &read) {
            Some(outcome) => outcome,
            None => self.query_again(&read),
        }
    }

    #[cold]
    fn query_again<R>(&self, read: &impl Fn(&T) -> R) -> Result<R> {
        self.query(read)
    }
}

/// The reads that must hold concurrent operations back, one bit each. Reads that share a bit are
/// only slower for it.
pub(super) struct HushingReads(AtomicU64);

impl HushingReads {
    /// An atomic shows an operation's effect before its commit, so with one, that is every read.
    pub fn of<T: Root>() -> Self {
        let is_all = Core::<T>::CONCURRENT && state::holds_atomics::<T>();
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

impl<T: Root> Core<T> {
    #[inline]
    pub(crate) fn read(&self) -> Result<ReadGuard<'_, T>> {
        frame::refuse_nested()?;
        let reading = self.view()?;
        if self.waits_for_disk.get() && !reading.is_leased() {
            self.wait_for_disk(self.log()?.committed())?;
        }
        Ok(ReadGuard(reading))
    }

    /// Takes the gate for reading, with the state ready and no operation running.
    #[inline]
    pub(super) fn view(&self) -> Result<Reading<'_, Slot<T>>> {
        loop {
            let reading = self.gate.view().map_err(|stuck| self.stuck(stuck))?;
            if self.status() == Status::Ready {
                return Ok(reading);
            }
            drop(reading);
            self.write()?;
        }
    }

    /// `None` if the read must take the slow way.
    #[inline]
    fn glance<R>(&self, method: usize, read: &impl Fn(&T) -> R) -> Option<Result<R>> {
        if frame::mode() != frame::Mode::Free || self.hushing_reads.has(method) {
            return None;
        }
        let reading = self
            .gate
            .glance()
            .ok()
            .filter(|_| self.status() == Status::Ready)?;
        let state = ready(reading.as_ref()).state();
        let Some(outcome) = phase::untorn(|| catch_unwind(AssertUnwindSafe(|| read(state)))) else {
            // Unless a failed call was the cause, the method will tear again.
            if self.status() == Status::Ready {
                self.hushing_reads.add(method);
            }
            return None;
        };
        // It may only have met a lock of the user's that a failed call poisoned.
        let value = outcome.ok()?;
        if self.waits_for_disk.get() && !reading.is_leased() {
            let seen = self.log().ok()?.committed();
            drop(reading);
            return Some(self.wait_for_disk(seen).map(|()| value));
        }
        Some(Ok(value))
    }
}
