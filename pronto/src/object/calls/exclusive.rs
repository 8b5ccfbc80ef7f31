//! The write path: encode, run on the decoded arguments, commit, clone the result out.

use std::cell::Cell;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pronto_alloc::Heap;
use pronto_codec::{self as codec, ArgsReader, ArgsWriter};
use pronto_files::error::{Error, Result};
use pronto_files::journal::entry::{self, Call, Facts};
use pronto_files::journal::{Committed, Log, Manifest, Stager};

use super::{Runner, lacks_room};
use crate::locks::gate::Writing;
use crate::object::recovery::{Slot, ready};
use crate::operation::frame::{self, Frame, Mode};
use crate::resident::{self, Resident};
use crate::state::{Outcome, Returned, Root};
use crate::{stack, stored};

/// A thread keeps a buffer up to this size between calls.
pub(super) const KEPT_BUFFER: usize = 1 << 20;

/// What running a method gives. An error means that its arguments were refused, and it did not run.
pub type Ran<R> = Result<Returned<R>, codec::Error>;

thread_local!(static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

/// Encoded arguments, in this thread's buffer.
pub(super) struct Args(Vec<u8>);

impl Deref for Args {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Args {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() <= KEPT_BUFFER {
            self.0.clear();
            _ = BUFFER.try_with(|buffer| buffer.set(std::mem::take(&mut self.0)));
        }
    }
}

/// Commits one running call.
pub(super) struct Appender<'a, T> {
    runner: &'a Runner<T>,
    log: &'a Log,
    method: u16,
    args: &'a [u8],
    handed_off: Option<HandedOff<'a>>,
    /// Set once it has committed.
    committed: &'a Cell<Option<Committed>>,
}

#[derive(Clone, Copy)]
struct HandedOff<'a> {
    stager: Stager,
    /// Waits for the logger, and gives the hash of the arguments.
    wait: &'a dyn Fn() -> u64,
}

impl<T: Root> Appender<'_, T> {
    /// Must run outside the object's heap.
    #[inline]
    pub fn commit(&self, facts: Option<Facts>, outcome: Outcome) -> Result<()> {
        let hash = self
            .handed_off
            .map_or_else(|| entry::hash_args(self.args), |off| (off.wait)());
        let call = Call {
            method: self.method,
            args: self.args,
            facts,
            outcome,
        };
        let committed = self
            .log
            .commit(call, hash, self.handed_off.map(|off| off.stager))?;
        self.committed.set(Some(committed));
        self.runner.syncer.schedule(committed.chores);
        Ok(())
    }
}

/// What an attempt at a call gave, and what came of its commit if it got that far.
pub(super) struct Attempt<R> {
    pub outcome: R,
    pub committed: Option<Committed>,
}

impl<T: Root> Runner<T> {
    /// Runs and logs a `&mut self` method.
    #[inline]
    pub fn encode_and_call<R: Clone>(
        &self,
        method: u16,
        encode: impl FnOnce(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
        run: impl FnOnce(&mut T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        self.call(method, &self.encode(encode)?, run)
    }

    #[inline]
    pub(super) fn encode(
        &self,
        encode: impl FnOnce(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
    ) -> Result<Args> {
        frame::refuse_nested()?;
        if stack::may_exceed(self.stack.load(Relaxed)) {
            self.note_stack()?;
        }
        let mut args = Args(BUFFER.try_with(Cell::take).unwrap_or_default());
        encode(&mut ArgsWriter::new(&mut args.0)).map_err(|error| self.unstorable(&error))?;
        Ok(args)
    }

    #[inline]
    pub(super) fn call<R: Clone>(
        &self,
        method: u16,
        args: &[u8],
        run: impl FnOnce(&mut T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        let log = self.memory.log()?;
        let mut writing = match self.write_with_room(log, args.len()) {
            Ok(writing) => writing,
            Err(refusal) => {
                return self.without_room(refusal, method, args.len(), move || {
                    self.call_in_batch(ready(self.memory.write()?.as_mut()), method, args, run)
                });
            }
        };
        let is_batched = writing.is_leased();
        let resident = ready(writing.as_mut());
        if is_batched {
            return self.call_in_batch(resident, method, args, run);
        }
        let attempt = self.logging(log, method, args, |appender| {
            let commit = |facts, outcome| appender.commit(facts, outcome);
            self.run_alone(resident, method, args, run, commit)
        });
        drop(writing);
        self.acknowledge(attempt)
    }

    /// Takes the gate for a call whose entry is sure to have room.
    #[inline]
    pub(super) fn write_with_room(&self, log: &Log, args: usize) -> Result<Writing<'_, Slot<T>>> {
        loop {
            let writing = self.memory.write()?;
            let Err(error) = log.reserve(args) else {
                return Ok(writing);
            };
            // A batch finds its room when it commits.
            if writing.is_leased() && lacks_room(&error) {
                return Ok(writing);
            }
            drop(writing);
            self.snapshots.heal(error)?;
        }
    }

    /// Runs `body`, with a logger copying `args` meanwhile where that pays.
    #[inline]
    pub(super) fn logging<R>(
        &self,
        log: &Log,
        method: u16,
        args: &[u8],
        body: impl FnOnce(&Appender<'_, T>) -> R,
    ) -> Attempt<R> {
        let loggers = &self.memory.runtime.loggers;
        let plan = loggers.plan(
            (std::ptr::from_ref(self).addr() as u64) << 16 | u64::from(method),
            args.len(),
        );
        let sample = self.snapshots.tail.sample();
        let committed = &Cell::new(None);
        let appender = Appender {
            runner: self,
            log,
            method,
            args,
            handed_off: None,
            committed,
        };
        let outcome = if plan.hands_off() {
            let hash = AtomicU64::new(0);
            let stager = Stager(std::ptr::from_ref(&hash).addr());
            let job = || {
                hash.store(entry::hash_args(args), Relaxed);
                log.stage(stager, args);
            };
            let outcome = loggers.beside(&job, |ticket| {
                let wait = &|| {
                    ticket.wait();
                    hash.load(Relaxed)
                };
                body(&Appender {
                    handed_off: Some(HandedOff { stager, wait }),
                    ..appender
                })
            });
            if committed.get().is_none() {
                log.unstage(stager);
            }
            outcome
        } else {
            body(&appender)
        };
        loggers.finish(plan);
        self.snapshots.tail.record(sample);
        Attempt {
            outcome,
            committed: committed.get(),
        }
    }

    /// Runs an operation that has the state to itself, and taints the object if it ran but did not
    /// commit.
    #[inline]
    pub(super) fn run_alone<R: Clone>(
        &self,
        resident: &mut Resident<T>,
        method: u16,
        args: &[u8],
        run: impl FnOnce(&mut T, ArgsReader<'_>) -> Ran<R>,
        commit: impl FnOnce(Option<Facts>, Outcome) -> Result<()>,
    ) -> Result<R> {
        let (state, heap) = resident.parts();
        let _scope = heap.map(Heap::enter);
        let frame = Frame::for_call(Mode::Exclusive, self.shares_locks);
        let outcome = catch_unwind(AssertUnwindSafe(|| run(state, ArgsReader::new(args))));
        let facts = frame.leave().facts;
        let outside = pronto_alloc::outside();
        match outcome {
            Ok(Ok(Returned { outcome, value })) => {
                commit(facts, outcome).inspect_err(|_| self.memory.taint())?;
                Ok(take_out(value, heap, outside))
            }
            Ok(Err(error)) => Err(self.unstorable(&error)),
            Err(payload) => {
                self.memory.taint();
                Err(self.panicked(method, &*payload))
            }
        }
    }

    /// Holds a result back until its call is as durable as was promised. The gate is free by now.
    #[inline]
    pub(super) fn acknowledge<R>(&self, attempt: Attempt<Result<R>>) -> Result<R> {
        let Some(Committed { number, chores }) = attempt.committed else {
            self.roll_back();
            return attempt.outcome;
        };
        if self.waits_for_disk.get() {
            self.wait_for_disk(number)?;
        }
        if chores.pace {
            self.snapshots.keep_pace();
        }
        attempt.outcome
    }

    /// Records this thread's stack if it is larger than a replay's, so that replays get as much.
    #[cold]
    fn note_stack(&self) -> Result<()> {
        let size = stack::size();
        if size > self.stack.load(Relaxed) {
            // A replay has frames of its own under the call's.
            let needed = (size + size / 8) as u64;
            let raise = |it: &mut Manifest| it.writer.stack = it.writer.stack.max(needed);
            self.memory.log()?.update(raise)?;
            self.stack.fetch_max(size, Relaxed);
        }
        Ok(())
    }

    #[cold]
    pub(super) fn unstorable(&self, error: &codec::Error) -> Error {
        stored::unstorable(&self.memory.folder.object, error)
    }

    #[cold]
    pub(super) fn panicked(&self, method: u16, payload: &(dyn std::any::Any + Send)) -> Error {
        resident::panicked(
            &self.memory.folder.object,
            T::METHODS[usize::from(method)].name,
            payload,
        )
    }
}

/// Clones a result out of the heap, then frees the original from inside, which is the quick way.
#[inline]
pub(super) fn take_out<R: Clone>(
    value: R,
    heap: Option<&Heap>,
    outside: pronto_alloc::Outside,
) -> R {
    if heap.is_none() {
        return value;
    }
    let copy = value.clone();
    drop(outside);
    copy
}
