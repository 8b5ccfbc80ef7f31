//! Reads. They are never logged, never see a tainted state and, under `Power`, never return what
//! is not yet synced.

use std::fmt;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::{Core, Object, Slot, Status, ready};
use crate::error::Result;
use crate::state::Root;
use crate::thread::frame::{self, Abandoned};
use crate::thread::gate::Reading;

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

    /// Runs a `&self` method that can be run twice, and so need not hold concurrent operations
    /// back: if it meets the traces of one that failed, it starts again after the rebuild.
    #[inline]
    pub fn query_repeatable<R>(&self, read: impl Fn(&T) -> R) -> Result<R> {
        if Core::<T>::CONCURRENT
            && let Some(outcome) = self.core.glance(&read)
        {
            return outcome;
        }
        self.query(read)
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
    fn glance<R>(&self, read: &impl Fn(&T) -> R) -> Option<Result<R>> {
        frame::refuse_nested().ok()?;
        let reading = self
            .gate
            .glance()
            .ok()
            .filter(|_| self.status() == Status::Ready)?;
        let value = match catch_unwind(AssertUnwindSafe(|| read(ready(reading.as_ref()).state()))) {
            Ok(value) => value,
            Err(payload) if payload.is::<Abandoned>() => return None,
            Err(payload) => resume_unwind(payload),
        };
        if self.waits_for_disk.get() && !reading.is_leased() {
            let seen = self.log().ok()?.committed();
            drop(reading);
            return Some(self.wait_for_disk(seen).map(|()| value));
        }
        Some(Ok(value))
    }
}
