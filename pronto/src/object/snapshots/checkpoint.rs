//! Has the live state [captured](stored::capture), and publishes the checkpoint.
//!
//! All of it runs with the turn, which makes this the only code that drops data files from the manifest.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pronto_files::error::{Error, Result};
use pronto_files::journal::{CheckpointRef, Kind, Log, Manifest};

use super::Snapshotter;
use super::policy::PATIENCE;
use crate::background;
use crate::object::recovery::{Slot, Status, build_mark, ready};
use crate::state::Root;
use crate::stored::{self, Look, Subject, Written};

/// What a checkpoint does to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It replaces the log before it.
    Base,
    /// It only spares a recovery the replay, and the next one replaces it. The log stays as it is,
    /// which saves a new segment each time, and keeps the history for readers and for `verify()`.
    Interim,
}

/// One checkpoint that is being taken.
struct Taking<'a, T> {
    snapshots: &'a Snapshotter<T>,
    log: &'a Log,
    role: Role,
}

impl<T: Root> Subject for Taking<'_, T> {
    fn pause(&self, is_for_fork: bool, look: &mut Look<'_>) -> Result<()> {
        let Snapshotter { memory, books, .. } = self.snapshots;
        let mut show = |slot: &Slot<T>| {
            let start = Instant::now();
            look(ready(slot.as_ref()).state(), &|| {
                self.snapshots.freeze(self.log, self.role)
            });
            books.note_pause(start);
        };
        let alone = is_for_fork.then(|| memory.gate.write_within(PATIENCE));
        match alone.flatten().filter(|_| memory.status() == Status::Ready) {
            Some(writing) => show(&writing),
            None => show(&*memory.view()?),
        }
        Ok(())
    }

    fn hear(&self, bytes: u64, calls: u64) -> Result<()> {
        let Snapshotter { memory, books, .. } = self.snapshots;
        books.draft_bytes.store(bytes, Relaxed);
        match books.closing.load(Relaxed) && self.log.committed() > calls {
            true => Err(memory.closed()),
            false => Ok(()),
        }
    }

    fn mend_pages(&self) {
        self.snapshots.mend_pages();
    }
}

impl<T: Root> Snapshotter<T> {
    pub fn checkpoint(&self) -> Result<()> {
        let (log, turn) = (self.memory.log()?, self.take_turn()?);
        let outcome = self.checkpoint_live(log, Role::Base);
        drop(turn);
        self.retry_with_room(log, outcome)
    }

    /// Gets past `error` if it is a failed sync, by replacing the log with a checkpoint.
    #[cold]
    pub fn heal(&self, error: Error) -> Result<()> {
        let (Error::SyncFailed { .. }, Ok(log), Ok(_turn)) =
            (&error, self.memory.log(), self.take_turn())
        else {
            return Err(error);
        };
        match log.failure().map(|_| self.checkpoint_live(log, Role::Base)) {
            Some(Err(_)) => Err(error),
            _ => Ok(()),
        }
    }

    /// Replaces all files, which are not whole, by a checkpoint.
    pub fn rewrite(&self) -> Result<()> {
        let (log, _turn) = (self.memory.log()?, self.take_turn()?);
        // It stays set if this fails, so that background work and closing try again.
        self.books.is_suspect.store(true, Relaxed);
        log.discard_spare();
        self.checkpoint_live(log, Role::Base)
    }

    /// The newest checkpoint that is not an interim one.
    pub fn base(&self, manifest: &Manifest) -> CheckpointRef {
        let (all, interim) = (&manifest.checkpoints, *self.books.interim.lock());
        let mut bases = all.iter().filter(|it| Some(it.file) != interim);
        *bases.next_back().unwrap_or(&all[0])
    }

    /// Writes the state as it is now, checks it and publishes it.
    pub(super) fn checkpoint_live(&self, log: &Log, role: Role) -> Result<()> {
        // The folder may be another object's by now.
        if self.memory.status() == Status::Closed {
            return Err(self.memory.closed());
        }
        let _place = self.make_way(log)?;
        let draft = log.catalog.draft(Kind::Checkpoint);
        let (taking, size) = (
            Taking {
                snapshots: self,
                log,
                role,
            },
            log.catalog.manifest().checkpoint().size,
        );
        let written = stored::capture(&taking, &self.forks, &self.memory.folder, draft.file, size);
        let outcome = written.and_then(|written| {
            self.books.draft_bytes.store(written.size(), Relaxed);
            self.finish_checkpoint(log, written, role)
        });
        drop(draft);
        self.books.draft_bytes.store(0, Relaxed);
        self.books.look_at.store(0, Relaxed);
        self.claim_room(log);
        outcome
    }

    /// Notes that a checkpoint holds the calls so far, and gives their number. No operation may run.
    pub(super) fn freeze(&self, log: &Log, role: Role) -> u64 {
        let heap_bytes = self.memory.heap_bytes().unwrap_or(0);
        self.books.heap_at_draft.store(heap_bytes, Relaxed);
        self.books
            .debts_at_draft
            .store(self.memory.doubts(), Relaxed);
        self.tail.take();
        match role {
            Role::Base => log.cut(),
            Role::Interim => log.committed(),
        }
    }

    pub(super) fn finish_checkpoint(
        &self,
        log: &Log,
        written: Written<'_>,
        role: Role,
    ) -> Result<()> {
        let parity_percent = log.catalog.parity_percent;
        let checkpoint = match background::is_this_thread() {
            true => written.finish_aside(parity_percent, &self.aside, &self.books.closing)?,
            false => written.finish(parity_percent)?,
        };
        self.publish(log, checkpoint, role)?;
        self.books.note_published(checkpoint.size);
        *self.brake.lock() = None;
        let CheckpointRef { calls, size, .. } = checkpoint;
        let object = &self.memory.folder.object;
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
        let is_suspect = self.books.is_suspect.load(Relaxed);
        if !is_suspect && log.failure().is_none() {
            self.memory.keep_if_owed()?;
        }
        let keep_calls = self.memory.runtime.options.keep_calls * u64::from(!is_suspect);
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
                    manifest.writer.become_build(build_mark::<T>());
                })?;
            }
            Err(_) if log.committed() == checkpoint.calls => {
                log.restart(checkpoint, |manifest| {
                    manifest.writer.become_build(build_mark::<T>());
                })?
            }
            Err(error) => return Err(error),
        }
        *self.books.interim.lock() = interim;
        self.books.is_suspect.store(false, Relaxed);
        Ok(())
    }

    /// Deletes what a new checkpoint has made needless.
    pub(super) fn tidy(&self, log: &Log) -> Result<()> {
        log.catalog.sweep()?;
        self.drop_old_images()?;
        log.protect()
    }
}
