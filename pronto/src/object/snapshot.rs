//! Takes images, and the turn that keeps an object's snapshots apart.
//!
//! An image starts with a cut of the log, so it falls between segments.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::MutexGuard;
use pronto_alloc::Heap;

use super::checkpoint::Role;
use super::load;
use super::policy::PATIENCE;
use super::resident::Resident;
use super::schedule::Schedule;
use super::{Core, Status, ready};
use crate::error::{Error, IoContext, Result};
use crate::image::{self, Begun, Token};
use crate::journal::log::Log;
use crate::journal::manifest::ImageRef;
use crate::state::{self, Root};
use crate::thread::deadlock::Stuck;
use crate::thread::frame;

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
        self.checkpoint_live(log, Role::Base)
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
        match log.failure().map(|_| self.checkpoint_live(log, Role::Base)) {
            Some(Err(_)) => Err(error),
            _ => Ok(()),
        }
    }

    /// Takes an image, unless readers hold the gate for long.
    pub(super) fn image_in_background(&self, log: &Log) -> Result<()> {
        let writing = self.gate.write_within(PATIENCE);
        let Some(writing) = writing.filter(|_| self.status() == Status::Ready) else {
            self.rest_images(PATIENCE * 5);
            return Ok(());
        };
        let started = self.start_image(log, ready(writing.as_ref()));
        drop(writing);
        started.map_or(Ok(()), |started| self.finish_image(log, started).map(drop))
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
            tail_nanos: self.upkeep.tail_nanos.swap(0, Relaxed),
            calls: log.cut(),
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
                tracing::trace!(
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
}

fn into_io(error: image::Error) -> std::io::Error {
    match error {
        image::Error::Io { cause, .. } => cause,
        other => std::io::Error::other(other.to_string()),
    }
}
