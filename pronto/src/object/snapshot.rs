//! Takes images and checkpoints. Each starts with a cut of the log, so it falls between segments.
//!
//! All of it runs under `upkeep.snapshotting`. That makes this the only code that drops files from
//! the manifest.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use pronto_alloc::Heap;

use super::load::{self, Goal, Placement};
use super::policy::{Due, LEAST_IMAGE};
use super::resident::Resident;
use super::stored::{self, Print, Written};
use super::upkeep::Schedule;
use super::{Backing, Core, Status, ready};
use crate::error::{Error, IoContext, Result};
use crate::image::{self, Begun, Token};
use crate::journal::folder::Kind;
use crate::journal::log::Log;
use crate::journal::manifest::{CheckpointRef, ImageRef};
use crate::state::{self, Root};
use crate::thread::deadlock::Stuck;
use crate::thread::frame;

/// A state this small is serialised in about a millisecond: less than a replay would cost.
const BRIEF: u64 = 512 << 10;
/// How long a background image waits for readers, while new readers wait behind it.
const PATIENCE: Duration = Duration::from_millis(20);
/// The elements checked for stray pointers while writers wait. Loading the image checks the rest.
const SAMPLE: usize = if cfg!(debug_assertions) {
    64 << 10
} else {
    512
};

/// An image whose heap is write-protected, but not yet written.
pub(super) struct Started {
    begun: Begun,
    calls: u64,
    start: Instant,
    /// The replay time that it saves, if it is finished.
    tail_nanos: u64,
}

impl<T: Root> Core<T> {
    pub(crate) fn snapshot(&self) -> Result<()> {
        let (log, _turn) = (self.log()?, self.take_turn()?);
        let started = self.start_image(log, ready(self.write()?.as_ref()));
        if let Some(started) = started
            && self.finish_image(log, started)?
        {
            return Ok(());
        }
        self.checkpoint_live(log, u64::MAX).map(drop)
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        let log = self.log()?;
        self.upkeep.checkpoint_is_asked.store(true, Relaxed);
        let turn = self.take_turn();
        self.upkeep.checkpoint_is_asked.store(false, Relaxed);
        let _turn = turn?;
        self.checkpoint_live(log, u64::MAX).map(drop)
    }

    /// Waits for other snapshots, which may in turn be waiting for the gate.
    pub(super) fn take_turn(&self) -> Result<MutexGuard<'_, Schedule>> {
        frame::refuse_nested()?;
        if self.gate.is_held_here() {
            return Err(self.stuck(Stuck::OnItself));
        }
        let mut turn = None;
        let try_for = |patience| {
            turn = self.upkeep.snapshotting.try_lock_for(patience);
            turn.is_some()
        };
        self.gate
            .wait_behind(try_for)
            .map_err(|stuck| self.stuck(stuck))?;
        Ok(turn.expect("the wait ends with the turn"))
    }

    /// Gets past `error` if it is a failed sync, by replacing the log with a checkpoint.
    #[cold]
    pub(super) fn heal(&self, error: Error) -> Result<()> {
        let (Error::SyncFailed { .. }, Ok(log), Ok(_turn)) = (&error, self.log(), self.take_turn())
        else {
            return Err(error);
        };
        match log.failure().map(|_| self.checkpoint_live(log, u64::MAX)) {
            Some(Err(_)) => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn snapshot_in_background(&self, log: &Log, due: Due) -> Result<()> {
        let heap_bytes = self.imaged_heap().map(|heap| heap.stats().used);
        if due == Due::LiveCheckpoint {
            return self.checkpoint_live(log, u64::MAX).map(drop);
        }
        // On a full disk the checkpoint may still fit, and is what frees space.
        _ = log.prepare_for_cut();
        let is_large = heap_bytes.is_some_and(|bytes| bytes >= LEAST_IMAGE);
        if due == Due::Image || (is_large && !self.images_rest()) {
            let writing = self
                .gate
                .write_within(PATIENCE)
                .filter(|_| self.status() == Status::Ready);
            let started =
                writing.and_then(|writing| self.start_image(log, ready(writing.as_ref())));
            let outcome =
                started.map_or(Ok(()), |started| self.finish_image(log, started).map(drop));
            if due == Due::Image {
                return outcome;
            }
            self.note(outcome);
        } else if !is_large
            && log.catalog.manifest().checkpoint().size < BRIEF
            && self.checkpoint_live(log, BRIEF)?
        {
            return Ok(());
        }
        match self.checkpoint_by_replay(log) {
            Err(
                error @ (Error::Damaged { .. }
                | Error::ReplayFailed { .. }
                | Error::Incompatible { .. }),
            ) => {
                // Memory now holds the only good copy.
                self.upkeep.is_suspect.store(true, Relaxed);
                self.note(Err(error));
                self.checkpoint_live(log, u64::MAX).map(drop)
            }
            other => other,
        }
    }

    /// The heap, if images of it can be taken.
    pub(super) fn imaged_heap(&self) -> Option<Arc<Heap>> {
        let heap = self.upkeep.heap.lock().clone()?;
        (!heap.spilled() && self.upkeep.images_off.lock().is_none()).then_some(heap)
    }

    /// The caller has the gate to itself. `None` if the object takes no images, or none just now.
    pub(super) fn start_image(&self, log: &Log, resident: &Resident<T>) -> Option<Started> {
        let heap = self.imaged_heap().filter(|_| log.failure().is_none())?;
        let pause = Instant::now();
        let inside = |pointer| heap.contains(pointer);
        let begun = match state::stray_pointer_among(SAMPLE, resident.state(), &inside) {
            Some(stray) => Err(stray),
            None => match image::begin(&heap, resident.root()) {
                Err(error) if error.is_passing() => {
                    self.put_off_image(&error, pause);
                    return None;
                }
                other => other.map_err(|error| error.to_string()),
            },
        };
        let begun = begun.map_err(|reason| {
            tracing::warn!(object = self.folder.object, reason, "images are off");
            *self.upkeep.images_off.lock() = Some(reason);
        });
        let started = Started {
            begun: begun.ok()?,
            start: pause,
            tail_nanos: self.upkeep.tail_nanos.load(Relaxed),
            calls: self.cut(log),
        };
        self.upkeep.note_pause(pause);
        Some(started)
    }

    fn put_off_image(&self, error: &image::Error, start: Instant) {
        tracing::warn!(object = self.folder.object, %error, "an image is put off");
        self.rest_images(start.elapsed().max(PATIENCE * 5));
    }

    /// Returns `false` if the image was called off, which is no failure.
    pub(super) fn finish_image(&self, log: &Log, started: Started) -> Result<bool> {
        let Started {
            begun,
            calls,
            start,
            tail_nanos,
        } = started;
        let (token, path) = (load::new_token::<T>(), self.folder.images_path());
        let previous = log.catalog.manifest().image.map(|image| Token(image.token));
        let written = begun.write(&*self.folder.disk, &path, token, previous);
        if written.is_err() {
            self.upkeep.tail_nanos.fetch_add(tail_nanos, Relaxed);
        }
        match &written {
            Err(error) if error.is_passing() => {
                self.put_off_image(error, start);
                return Ok(false);
            }
            _ => self.rest_images(start.elapsed()),
        }
        let published = written
            .map_err(into_io)
            .doing("write", &path)
            .and_then(|written| {
                // An image is only a cache, so the log must hold its calls first. A recovery will
                // skip them, and so could not give them the parity that a crash had left out.
                log.sync()?;
                log.protect()?;
                log.update(|manifest| {
                    manifest.image = Some(ImageRef {
                        token: token.0,
                        calls,
                        size: written.size,
                    })
                })?;
                tracing::info!(
                    object = self.folder.object,
                    calls,
                    bytes = written.bytes_written,
                    "wrote an image"
                );
                self.upkeep.images.fetch_add(1, Relaxed);
                log.protect()
            });
        published.and(self.drop_old_images()).map(|()| true)
    }

    pub(super) fn drop_old_images(&self) -> Result<()> {
        let (path, image) = (
            self.folder.images_path(),
            self.log()?.catalog.manifest().image,
        );
        image::keep_only(
            &*self.folder.disk,
            &path,
            image.map(|image| Token(image.token)),
        )
        .doing("tidy", &path)
    }

    pub(super) fn cut(&self, log: &Log) -> u64 {
        self.upkeep.tail_nanos.store(0, Relaxed);
        log.cut()
    }

    /// Checkpoints the live state, unless it is larger than `limit`. Returns whether it did.
    pub(super) fn checkpoint_live(&self, log: &Log, limit: u64) -> Result<bool> {
        let draft = log.catalog.draft(Kind::Checkpoint);
        let reading = self.view()?;
        let pause = Instant::now();
        let state = ready(reading.as_ref()).state();
        let written = stored::write_within(&self.folder, draft.file, log.committed(), state, limit);
        if matches!(written, Ok(Some(_))) {
            self.cut(log);
        }
        drop(reading);
        self.upkeep.note_pause(pause);
        let Some(written) = written? else {
            return Ok(false);
        };
        self.finish_checkpoint(log, written).map(|()| true)
    }

    pub(super) fn finish_checkpoint(&self, log: &Log, written: Written<'_>) -> Result<()> {
        self.publish(log, written.finish::<T>(log.catalog.parity_percent)?)
    }

    pub(super) fn publish(&self, log: &Log, checkpoint: CheckpointRef) -> Result<()> {
        let is_suspect = self.upkeep.is_suspect.load(Relaxed);
        let keep_calls = if is_suspect {
            0
        } else {
            self.runtime.options.keep_calls
        };
        match log.sync() {
            Ok(()) => {
                if keep_calls > 0 {
                    // A recovery skips kept log too. A failure here comes again below.
                    _ = log.protect();
                }
                log.update(|manifest| manifest.add_checkpoint(checkpoint, keep_calls))?;
            }
            Err(_) if log.committed() == checkpoint.calls => log.restart(checkpoint)?,
            Err(error) => return Err(error),
        }
        self.upkeep.is_suspect.store(false, Relaxed);
        self.upkeep.checkpoints.fetch_add(1, Relaxed);
        let CheckpointRef { calls, size, .. } = checkpoint;
        tracing::info!(
            object = self.folder.object,
            calls,
            bytes = size,
            "wrote a checkpoint"
        );
        log.catalog
            .sweep()
            .and_then(|()| self.drop_old_images())
            .and_then(|()| log.protect())
    }

    pub(crate) fn verify(&self) -> Result<()> {
        frame::refuse_nested()?;
        let reading = self.view()?;
        if reading.is_leased() {
            return Err(self.stuck(Stuck::OnItself));
        }
        let live = Print::of(&self.folder.object, ready(reading.as_ref()).state())?;
        let is_alike = match &self.backing {
            Backing::Writer(log) => {
                let (pinned, calls) = (log.catalog.pin(), log.committed());
                drop(reading);
                let goal = Goal::new(Placement::Plain).until(calls);
                let shadow = load::load::<T>(&self.folder, &pinned, &self.runtime.options, goal)?;
                Print::of(&self.folder.object, shadow.resident.state())? == live
            }
            Backing::Reader(position) => self.replays_alike(live, position)?,
        };
        match is_alike {
            true => Ok(()),
            false => Err(Error::Diverged {
                object: self.folder.object.clone(),
            }),
        }
    }
}

fn into_io(error: image::Error) -> std::io::Error {
    match error {
        image::Error::Io { cause, .. } => cause,
        other => std::io::Error::other(other.to_string()),
    }
}
