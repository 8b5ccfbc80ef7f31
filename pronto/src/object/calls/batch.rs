//! Batches: calls that run at once under a lease of the gate, and commit together as one entry.

use std::cell::Cell;

use pronto_codec::{self as codec, ArgsReader};
use pronto_files::error::{Problem, Result};
use pronto_files::journal::entry::{self, BATCH, Call};
use pronto_files::journal::{Chores, Committed, Log};

use super::exclusive::{Attempt, KEPT_BUFFER, Ran};
use super::{Runner, lacks_room};
use crate::locks::gate::{Gate, Writing};
use crate::object::recovery::{Slot, Status, batch_failed};
use crate::operation::frame;
use crate::resident::Resident;
use crate::state::Root;

/// A batch of `bytes` that has a segment from the reserve. That ends with it, so that no other call
/// follows it in.
pub(super) struct Trial<'a> {
    pub log: &'a Log,
    pub bytes: usize,
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        self.log.cut();
    }
}

/// Taints the object if calls were made since `start` and the batch did not get to `kept`.
struct Undo<'a, T: Root> {
    runner: &'a Runner<T>,
    start: usize,
    kept: Cell<bool>,
}

impl<T: Root> Drop for Undo<'_, T> {
    fn drop(&mut self) {
        if !self.kept.get() && self.runner.batch.lock().len() > self.start {
            self.runner.memory.taint();
        }
    }
}

impl<T: Root> Runner<T> {
    pub fn batch<R>(&self, body: impl FnOnce() -> Result<R>) -> Result<R> {
        frame::refuse_nested()?;
        let log = self.memory.log()?;
        match self.write_with_room(log, 0) {
            Ok(writing) => self.batch_under(log, writing, None, body),
            Err(refusal) => self.without_room(refusal, BATCH, 0, body),
        }
    }

    pub(super) fn batch_under<'a, R>(
        &'a self,
        log: &'a Log,
        writing: Writing<'a, Slot<T>>,
        trial: Option<Trial<'a>>,
        body: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        if writing.is_leased() {
            drop(writing);
            return self.all_or_nothing(body);
        }
        self.batch.lock().clear();
        let lease = Gate::lease(writing);
        // Bound again, so that after a panic too the trial ends before the lease.
        let (mut chores, mut trial) = (Chores::default(), trial);
        let outcome = self.all_or_nothing(|| {
            let value = body()?;
            chores = self.commit_batch(log, &mut trial)?;
            Ok(value)
        });
        // Even a batch that changed nothing, or was undone, may have read what is not synced yet.
        let number = log.committed();
        let tried = trial.map(|trial| trial.bytes);
        drop(lease);
        self.roll_back();
        if let Some(bytes) = tried {
            // A checkpoint turns what it has shrunk into room, and the next batch may be as large.
            _ = self.snapshots.find_room(log, bytes);
        }
        let committed = Some(Committed { number, chores });
        self.acknowledge(Attempt { outcome, committed })
    }

    fn all_or_nothing<R>(&self, body: impl FnOnce() -> Result<R>) -> Result<R> {
        let undo = Undo {
            runner: self,
            start: self.batch.lock().len(),
            kept: false.into(),
        };
        let value = body()?;
        undo.kept.set(true);
        Ok(value)
    }

    fn commit_batch<'a>(&self, log: &'a Log, trial: &mut Option<Trial<'a>>) -> Result<Chores> {
        if self.memory.status() != Status::Ready {
            return Err(batch_failed());
        }
        let (mut calls, mut chores) = (self.batch.lock(), Chores::default());
        if !calls.is_empty() {
            match log.reserve(calls.len()) {
                Ok(()) if trial.is_none() => {}
                Err(error) if !lacks_room(&error) => return Err(error),
                _ => self.judge(log, calls.len(), trial)?,
            }
            let call = Call::plain(BATCH, &calls);
            chores = log.commit(call, entry::hash_args(&calls), None)?.chores;
            self.syncer.schedule(chores);
        }
        calls.clear();
        calls.shrink_to(KEPT_BUFFER / 16);
        Ok(chores)
    }

    #[inline(never)]
    pub(super) fn call_in_batch<R: Clone>(
        &self,
        resident: &mut Resident<T>,
        method: u16,
        args: &[u8],
        run: impl FnOnce(&mut T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        if self.batch.lock().len() + args.len() > codec::MAX_ENTRY {
            let reason = format!(
                "a batch takes at most {} MiB; split it",
                codec::MAX_ENTRY >> 20
            );
            return Err(Problem::TooLarge {
                object: self.memory.folder.object.clone(),
                reason,
            }
            .into_error());
        }
        let sample = self.snapshots.tail.sample();
        let outcome = self.run_alone(resident, method, args, run, |facts, outcome| {
            Call {
                method,
                args,
                facts,
                outcome,
            }
            .append_to(&mut self.batch.lock());
            Ok(())
        });
        self.snapshots.tail.record(sample);
        outcome
    }
}
