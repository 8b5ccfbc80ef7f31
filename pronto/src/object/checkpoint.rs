//! Checkpoints, which are always of the live state, and never of what a replay made of the log.
//!
//! A small state is serialised into memory during a pause. A larger one is serialised by a forked
//! child while operations go on, and during a pause only if that fails or memory is short. All of it
//! runs under `upkeep.snapshotting`, which makes this the only code that drops data files from the manifest.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::policy::{BRIEF, PATIENCE};
use super::proof::{Proof, Sent};
use super::stored::{self, Written};
use super::{Core, Status, ready};
use crate::background;
use crate::error::{Error, IoContext, Result};
use crate::fork::{self, Child, Message};
use crate::journal::checkpoint::Writer;
use crate::journal::folder::{FileId, Kind};
use crate::journal::log::Log;
use crate::journal::manifest::{CheckpointRef, Manifest};
use crate::state::Root;

/// What a checkpoint does to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It replaces the log before it.
    Base,
    /// It only spares a recovery the replay, and the next one replaces it. The log stays as it is,
    /// which saves a new segment each time, and keeps the history for readers and for `verify()`.
    Interim,
}

/// Why a child gave no checkpoint.
enum Miss {
    /// A pause would fare no better.
    Failed(Error),
    Unavailable(io::Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl<T: Root> Core<T> {
    pub(crate) fn checkpoint(&self) -> Result<()> {
        let (log, turn) = (self.log()?, self.take_turn()?);
        let outcome = self.checkpoint_live(log, Role::Base);
        drop(turn);
        self.retry_with_room(log, outcome)
    }

    /// The newest checkpoint that is not an interim one.
    pub(super) fn base(&self, manifest: &Manifest) -> CheckpointRef {
        let (all, interim) = (&manifest.checkpoints, *self.upkeep.interim.lock());
        let mut bases = all.iter().filter(|it| Some(it.file) != interim);
        *bases.next_back().unwrap_or(&all[0])
    }

    /// Writes the state as it is now, checks it and publishes it.
    pub(super) fn checkpoint_live(&self, log: &Log, role: Role) -> Result<()> {
        let _place = self.make_way(log)?;
        let draft = log.catalog.draft(Kind::Checkpoint);
        let outcome = self.write_live(log, draft.file, role).and_then(|written| {
            self.upkeep.draft_bytes.store(written.size(), Relaxed);
            self.finish_checkpoint(log, written, role)
        });
        drop(draft);
        self.upkeep.draft_bytes.store(0, Relaxed);
        self.upkeep.look_at.store(0, Relaxed);
        self.claim_room(log);
        outcome
    }

    fn write_live(&self, log: &Log, file: FileId, role: Role) -> Result<Written<'_>> {
        if log.catalog.manifest().checkpoint().size < BRIEF
            && let Some(written) = self.write_briefly(log, file, role)?
        {
            return Ok(written);
        }
        if self.upkeep.may_fork() && self.has_memory_to_fork() {
            let written = self.write_by_child(log, file, role);
            let heap = self.upkeep.heap.lock().clone();
            heap.inspect(|heap| heap.collapse(|| !self.upkeep.closing.load(Relaxed)));
            match written {
                Ok(written) => return Ok(written),
                Err(Miss::Failed(error)) => return Err(error),
                Err(Miss::Unavailable(error)) => {
                    tracing::warn!(object = self.folder.object, %error, "operations wait for a checkpoint");
                    self.upkeep.rest_forks();
                }
            }
        }
        let reading = self.view()?;
        let (pause, state) = (Instant::now(), ready(reading.as_ref()).state());
        let written = stored::write_whole(&self.folder, file, self.freeze(log, role), state);
        drop(reading);
        self.upkeep.note_pause(pause);
        written
    }

    fn has_memory_to_fork(&self) -> bool {
        let has_memory = fork::has_memory_for_a_copy();
        if !has_memory {
            tracing::warn!(
                object = self.folder.object,
                "operations wait for a checkpoint, as a fork could reach the memory limit"
            );
        }
        has_memory
    }

    /// Notes that a checkpoint holds the calls so far, and gives their number. No operation may run.
    pub(super) fn freeze(&self, log: &Log, role: Role) -> u64 {
        let heap_bytes = self.upkeep.heap_bytes().unwrap_or(0);
        self.upkeep.heap_at_draft.store(heap_bytes, Relaxed);
        self.upkeep
            .debts_at_draft
            .store(self.upkeep.debts.load(Relaxed), Relaxed);
        self.upkeep.tail_nanos.store(0, Relaxed);
        match role {
            Role::Base => log.cut(),
            Role::Interim => log.committed(),
        }
    }

    /// `None` if the state turns out to be too large.
    fn write_briefly(&self, log: &Log, file: FileId, role: Role) -> Result<Option<Written<'_>>> {
        let (object, mut bytes) = (&self.folder.object, Vec::new());
        let reading = self.view()?;
        let (pause, state) = (Instant::now(), ready(reading.as_ref()).state());
        let proof = stored::serialise(object, state, &mut bytes, BRIEF);
        let calls = matches!(proof, Ok(Some(_))).then(|| self.freeze(log, role));
        drop(reading);
        self.upkeep.note_pause(pause);
        let path = self.folder.data_path(file);
        let Some((proof, calls)) = proof.map_err(|fault| fault.at(&path))?.zip(calls) else {
            return Ok(None);
        };
        let mut writer = Writer::create(&self.folder, file, calls)?;
        writer.write_all(&bytes).doing("write", &path)?;
        Ok(Some(Written::new(
            &self.folder,
            writer,
            proof,
            Duration::ZERO,
        )))
    }

    fn write_by_child(&self, log: &Log, file: FileId, role: Role) -> Result<Written<'_>, Miss> {
        let (object, start) = (&self.folder.object, Instant::now());
        let fork = |state: &T| {
            let pause = Instant::now();
            let child =
                Child::spawn(|out| Sent::of(stored::serialise(object, state, out, u64::MAX)));
            let forked = child.map(|child| (child, self.freeze(log, role)));
            self.upkeep.note_pause(pause);
            forked.map_err(Miss::Unavailable)
        };
        // A reader may hold a lock of the state's, which would stay locked in the child.
        let alone = self.gate.write_within(PATIENCE);
        let (mut child, calls) = match alone.filter(|_| self.status() == Status::Ready) {
            Some(writing) => fork(ready(writing.as_ref()).state())?,
            None => fork(ready(self.view()?.as_ref()).state())?,
        };
        let mut writer = Writer::create(&self.folder, file, calls)?;
        let path = self.folder.data_path(file);
        let proof: Proof = loop {
            match child.receive().map_err(Miss::Unavailable)? {
                Message::Bytes(bytes) => writer.write_all(bytes).doing("write", &path)?,
                Message::Done(sent) => break sent.into_proof(object)?,
            }
            self.upkeep.draft_bytes.store(writer.size(), Relaxed);
            if self.upkeep.closing.load(Relaxed) && log.committed() > calls {
                return Err(self.closed().into());
            }
        };
        Ok(Written::new(&self.folder, writer, proof, start.elapsed()))
    }

    pub(super) fn finish_checkpoint(
        &self,
        log: &Log,
        written: Written<'_>,
        role: Role,
    ) -> Result<()> {
        let parity_percent = log.catalog.parity_percent;
        let checkpoint = match background::is_this_thread() {
            true => written.finish_aside::<T>(
                parity_percent,
                &self.upkeep.aside,
                &self.upkeep.closing,
            )?,
            false => written.finish::<T>(parity_percent)?,
        };
        self.publish(log, checkpoint, role)?;
        self.upkeep.note_published(checkpoint.size);
        let CheckpointRef { calls, size, .. } = checkpoint;
        let object = &self.folder.object;
        // The background writes one every second, and a subscriber that prints would wait for a
        // `main` that holds stdout, while that waits for this.
        match background::is_this_thread() {
            true => tracing::trace!(object, calls, bytes = size, "wrote a checkpoint"),
            false => tracing::info!(object, calls, bytes = size, "wrote a checkpoint"),
        }
        self.tidy(log)
    }

    /// Makes the manifest name `checkpoint`, which may be the interim one that it has.
    pub(super) fn publish(&self, log: &Log, checkpoint: CheckpointRef, role: Role) -> Result<()> {
        let is_suspect = self.upkeep.is_suspect.load(Relaxed);
        if !is_suspect && log.failure().is_none() {
            self.keep_if_owed()?;
        }
        let keep_calls = self.runtime.options.keep_calls * u64::from(!is_suspect);
        let base = self.base(&log.catalog.manifest());
        let is_interim = role == Role::Interim && base.calls < checkpoint.calls && !is_suspect;
        let mut interim = None;
        match log.sync() {
            Ok(()) => {
                if keep_calls > 0 || is_interim {
                    // A recovery skips kept log too. A failure here comes again in `tidy`.
                    _ = log.protect();
                }
                interim = is_interim.then_some(checkpoint.file);
                log.update(|manifest| {
                    // Adding the base again drops the last interim checkpoint, and older history.
                    if is_interim {
                        manifest.add_checkpoint(base, keep_calls);
                    } else {
                        manifest.checkpoints.retain(|it| it.calls <= base.calls);
                    }
                    manifest
                        .add_checkpoint(checkpoint, if is_interim { u64::MAX } else { keep_calls });
                    // A rollback may have changed the state since an image of the same calls.
                    manifest.image = manifest.image.filter(|_| !self.owes_checkpoint());
                    manifest.writer.become_build(super::open::build_mark::<T>());
                })?;
            }
            Err(_) if log.committed() == checkpoint.calls => log.restart(checkpoint)?,
            Err(error) => return Err(error),
        }
        *self.upkeep.interim.lock() = interim;
        self.upkeep.is_suspect.store(false, Relaxed);
        Ok(())
    }

    /// Deletes what a new checkpoint has made needless.
    pub(super) fn tidy(&self, log: &Log) -> Result<()> {
        log.catalog.sweep()?;
        self.drop_old_images()?;
        log.protect()
    }
}
