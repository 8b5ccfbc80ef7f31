//! The write path of `#[op]` methods on `&self`, which run beside each other.
//!
//! A call that fails taints the object and poisons its locks before it lets go of them. Calls that
//! never touch those locks commit as usual. One that does is abandoned, and runs again alone after
//! the rebuild. So one call's failure costs no other call.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use pronto_alloc::Heap;
use pronto_codec::{self as codec, ArgsReader, ArgsWriter};
use pronto_files::error::{Error, Result};
use pronto_files::journal::Log;
use pronto_files::journal::entry::Facts;
use smallvec::SmallVec;

use super::Runner;
use super::exclusive::{Appender, Attempt, Ran, take_out};
use crate::locks::gate::Operating;
use crate::locks::holds::Resource;
use crate::locks::word::{self, Concurrent, Word};
use crate::object::recovery::{Slot, Status, ready};
use crate::operation::frame::{Frame, Mode};
use crate::resident::Resident;
use crate::state::{self, Outcome, Returned, Root};

impl<T: Root> Runner<T> {
    /// Runs and logs an `#[op]` method on `&self`.
    #[inline]
    pub fn call_shared<R: Clone>(
        &self,
        method: u16,
        encode: impl FnOnce(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
        run: impl Fn(&T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        let args = self.encode(encode)?;
        match self.call_beside_others(method, &args, &run) {
            Some(outcome) => outcome,
            None => self.call_again_alone(method, &args, &run),
        }
    }
}

/// Makes concurrent operations take turns where nothing else would keep their entries in the order
/// of their effects.
///
/// An atomic shows a change before its commit, whatever the method does. So does a lock of std's,
/// unless the method commits while it holds that; one that has been seen to runs beside others.
pub(super) struct Turns {
    turn: RwLock<()>,
    /// For each method, whether it has called `op_commit`. There are none for a state with atomics.
    commits_itself: Box<[AtomicBool]>,
}

impl Turns {
    /// `None` if the state has only [`Lock`](crate::Lock)s, which keep that order by themselves.
    pub fn of<T: Root>() -> Option<Self> {
        let has_atomics = const { state::is_concurrent::<T>() } && state::holds_atomics::<T>();
        let methods = T::METHODS.iter().filter(|_| !has_atomics);
        (has_atomics || const { state::is_concurrent::<T>() } && state::holds_std_locks::<T>())
            .then(|| Self {
                turn: RwLock::new(()),
                commits_itself: methods.map(|_| false.into()).collect(),
            })
    }

    fn take(&self, method: u16) -> Turn<'_> {
        let flag = self.commits_itself.get(usize::from(method));
        let is_shared = flag.is_some_and(|flag| flag.load(Relaxed));
        Turn {
            _shared: is_shared.then(|| self.turn.read()),
            _alone: (!is_shared).then(|| self.turn.write()),
        }
    }

    fn note_commit(&self, method: u16) {
        let flag = self.commits_itself.get(usize::from(method));
        flag.filter(|flag| !flag.load(Relaxed))
            .inspect(|flag| flag.store(true, Relaxed));
    }
}

struct Turn<'a> {
    _shared: Option<RwLockReadGuard<'a, ()>>,
    _alone: Option<RwLockWriteGuard<'a, ()>>,
}

/// A concurrent call that is running.
struct Running<'a, T: Root> {
    runner: &'a Runner<T>,
    appender: &'a Appender<'a, T>,
    kept: RefCell<SmallVec<[Arc<Word>; 4]>>,
    /// Why `op_commit` failed, unless it was because of another call.
    error: Cell<Option<Box<Error>>>,
    failed: Cell<bool>,
}

impl<T: Root> Concurrent for Running<'_, T> {
    fn commit(&self, facts: Facts) -> bool {
        // The user's own locks may have let this call see half of one that failed.
        let _outside = pronto_alloc::outside();
        let commit = || {
            self.appender
                .commit(Some(facts), Outcome::UNCHECKED)
                .map_err(|e| self.error.set(Some(e.into())))
        };
        self.runner.memory.status() == Status::Ready && commit().is_ok()
    }

    #[inline]
    fn keep(&self, word: Arc<Word>) {
        let mut kept = self.kept.borrow_mut();
        let _outside = (kept.len() == kept.capacity()).then(pronto_alloc::outside);
        kept.push(word);
    }

    fn kept(&self) -> Vec<Resource> {
        let kept = self.kept.borrow();
        let words = kept.iter().map(|word| Resource::at(&**word));
        words.chain([self.runner.memory.gate.operators()]).collect()
    }
}

impl<T: Root> Running<'_, T> {
    fn fail(&self) {
        self.runner.memory.taint();
        self.failed.set(true);
    }
}

impl<T: Root> Drop for Running<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.kept
            .get_mut()
            .iter()
            .for_each(|word| word.let_go(self.failed.get()));
    }
}

impl<T: Root> Runner<T> {
    /// `None` if the call must run alone.
    #[inline]
    fn call_beside_others<R: Clone>(
        &self,
        method: u16,
        args: &[u8],
        run: &impl Fn(&T, ArgsReader<'_>) -> Ran<R>,
    ) -> Option<Result<R>> {
        // Read before the status, so a failure is either counted from here on or keeps this call out.
        let taints = self.memory.taints();
        let (log, operating) = self.operate(args.len())?;
        let turn = self.turns.as_ref().map(|turns| turns.take(method));
        // The call before this one may have failed halfway.
        if turn.is_some() && self.memory.status() != Status::Ready {
            return None;
        }
        let Attempt { outcome, committed } = self.logging(log, method, args, |appender| {
            self.run_beside_others(ready(operating.as_ref()), appender, method, args, run)
        });
        drop((turn, operating));
        let outcome = self.acknowledge(Attempt {
            outcome: outcome?,
            committed,
        });
        // Of two calls that panic together, one may only have met a lock that the other poisoned.
        let has_company = || committed.is_none() && self.memory.taints() > taints + 1;
        (!(matches!(outcome, Err(Error::Panicked { .. })) && has_company())).then_some(outcome)
    }

    /// Enters the gate if all is well. Whatever is not, the exclusive path mends or reports.
    #[inline]
    fn operate(&self, args: usize) -> Option<(&Log, Operating<'_, Slot<T>>)> {
        let log = self.memory.log().ok()?;
        let operating = self.memory.gate.operate().ok()?;
        (self.memory.status() == Status::Ready && log.reserve(args).is_ok())
            .then_some((log, operating))
    }

    #[cold]
    fn call_again_alone<R: Clone>(
        &self,
        method: u16,
        args: &[u8],
        run: &impl Fn(&T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        self.call(method, args, |state, args| run(state, args))
    }

    #[inline]
    fn run_beside_others<R: Clone>(
        &self,
        resident: &Resident<T>,
        appender: &Appender<'_, T>,
        method: u16,
        args: &[u8],
        run: &impl Fn(&T, ArgsReader<'_>) -> Ran<R>,
    ) -> Option<Result<R>> {
        let heap = resident.heap.as_deref();
        let _scope = heap.map(Heap::enter);
        let (kept, error, failed) = Default::default();
        let running = Running {
            runner: self,
            appender,
            kept,
            error,
            failed,
        };
        let frame = Frame::for_call(Mode::Concurrent, self.shares_locks);
        let outcome = word::offering(&running, || {
            catch_unwind(AssertUnwindSafe(|| {
                run(resident.state(), ArgsReader::new(args))
            }))
        });
        let trace = frame.leave();
        let outside = pronto_alloc::outside();
        if let Some(turns) = self.turns.as_ref().filter(|_| trace.passed_commit) {
            turns.note_commit(method);
        }
        if trace.abandoned {
            running.fail();
            return running.error.take().map(|error| Err(*error));
        }
        Some(match outcome {
            Ok(Ok(Returned { outcome, value })) => {
                let committed = if trace.passed_commit {
                    Ok(())
                } else {
                    appender.commit(trace.facts, outcome)
                };
                let committed = committed.inspect_err(|_| running.fail());
                drop(running);
                committed.map(|()| take_out(value, heap, outside))
            }
            Ok(Err(error)) => Err(self.unstorable(&error)),
            Err(payload) => {
                // After a commit the rebuild undoes nothing, but it frees the user's locks of poison.
                running.fail();
                Err(self.panicked(method, &*payload))
            }
        })
    }
}
