//! Takes images.
//!
//! An image starts with a cut of the log, so it falls between segments.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pronto_alloc::Heap;
use pronto_files::error::{IoContext, Result};
use pronto_files::image::{self, Begun, Token};
use pronto_files::journal::{ImageRef, Log};

use super::Snapshotter;
use super::checkpoint::Role;
use super::policy::PATIENCE;
use super::vetting::{Vetting, Walker, Writers};
use crate::object::recovery::{Status, new_token, ready};
use crate::resident::Resident;
use crate::state::Root;

/// An image whose heap is write-protected, but not yet written.
pub(super) struct Started {
    begun: Begun,
    walker: Option<Walker>,
    calls: u64,
    start: Instant,
    /// The replay time that it saves, if it is finished.
    saved: Duration,
}

/// Whether an image was published. If not, that is no failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Imaged {
    Yes,
    No,
    /// The scan could not clear it. The next is not scanned.
    TryAgain,
}

impl<T: Root> Snapshotter<T> {
    pub fn snapshot(&self) -> Result<()> {
        let log = self.memory.log()?;
        self.retry_with_room(log, self.image_or_checkpoint(log))
    }

    fn image_or_checkpoint(&self, log: &Log) -> Result<()> {
        let _turn = self.take_turn()?;
        while self.can_afford_image(log) {
            let started =
                self.start_image(log, ready(self.memory.write()?.as_ref()), Writers::Waiting);
            match started.map_or(Ok(Imaged::No), |started| self.finish_image(log, started))? {
                Imaged::Yes => return Ok(()),
                Imaged::No => break,
                Imaged::TryAgain => {}
            }
        }
        self.checkpoint_live(log, Role::Base)
    }

    /// Takes an image, unless readers hold the gate for long.
    pub(super) fn image_in_background(&self, log: &Log) -> Result<()> {
        let writing = self.memory.gate.write_within(PATIENCE);
        let Some(writing) = writing.filter(|_| self.memory.status() == Status::Ready) else {
            self.rest_images(PATIENCE * 5);
            return Ok(());
        };
        let started = self.start_image(log, ready(writing.as_ref()), Writers::Waiting);
        drop(writing);
        match started.map_or(Ok(Imaged::No), |started| self.finish_image(log, started))? {
            Imaged::TryAgain => self.image_in_background(log),
            Imaged::Yes | Imaged::No => Ok(()),
        }
    }

    /// The heap, if images of it can be taken.
    pub(super) fn imaged_heap(&self) -> Option<Arc<Heap>> {
        let heap = self.memory.heap()?;
        (!heap.spilled() && self.books.images_off.lock().is_none()).then_some(heap)
    }

    /// The caller has the gate to itself. `None` if the object takes no images, or none just now.
    pub(super) fn start_image(
        &self,
        log: &Log,
        resident: &Resident<T>,
        writers: Writers,
    ) -> Option<Started> {
        let is_possible = |_: &_| log.failure().is_none() && self.has_room_for_image(log);
        let heap = self.imaged_heap().filter(is_possible)?;
        let pause = Instant::now();
        let vetting = (self.start_vetting(resident.state(), &heap, writers))
            .map_err(|stray| self.stop_images(stray))
            .ok()?;
        let mut begun = image::begin(&heap, resident.root())
            .map_err(|error| match error.is_passing() {
                true => self.put_off_image(&error, pause),
                false => self.stop_images(error.to_string()),
            })
            .ok()?;
        let mut walker = None;
        match vetting {
            Vetting::Done => {}
            Vetting::Scan(mappings) => begun.scan_for(mappings),
            Vetting::Walk(child) => walker = Some(child),
        }
        let started = Started {
            begun,
            walker,
            start: pause,
            saved: self.tail.take(),
            calls: log.cut(),
        };
        self.books.note_pause(pause);
        Some(started)
    }

    fn stop_images(&self, reason: String) {
        tracing::warn!(object = self.memory.folder.object, reason, "images are off");
        *self.books.images_off.lock() = Some(reason);
    }

    /// Whether the child walked the whole state, and found it inside the heap.
    fn hear_out(&self, walker: Walker, start: Instant) -> bool {
        let stray = walker.stray();
        self.mend_pages();
        match stray {
            Ok(None) => return true,
            Ok(Some(stray)) => self.stop_images(stray),
            Err(error) => {
                self.forks.rest();
                self.put_off_image(&format!("its check did not end: {error}"), start);
            }
        }
        false
    }

    fn put_off_image(&self, error: &dyn Display, start: Instant) {
        tracing::warn!(object = self.memory.folder.object, %error, "an image is put off");
        self.rest_images(start.elapsed().max(PATIENCE * 5));
    }

    pub(super) fn finish_image(&self, log: &Log, started: Started) -> Result<Imaged> {
        let Started {
            begun,
            walker,
            calls,
            start,
            saved,
        } = started;
        let (token, path) = (new_token::<T>(), self.memory.folder.images_path());
        let previous = log.catalog.manifest().image.map(|image| Token(image.token));
        let written = begun.write(&*self.memory.folder.disk, &path, token, previous);
        let is_vetted = walker.is_none_or(|walker| self.hear_out(walker, start));
        if written.is_err() || !is_vetted {
            self.tail.add(saved);
        }
        match &written {
            Ok(_) if !is_vetted => return self.drop_old_images().map(|()| Imaged::No),
            Err(image::Error::Doubtful) => {
                tracing::debug!(
                    object = self.memory.folder.object,
                    "images will be checked by a fork"
                );
                self.books.scans_fail.store(true, Relaxed);
                return Ok(Imaged::TryAgain);
            }
            Err(error) if error.is_passing() => {
                self.put_off_image(error, start);
                return Ok(Imaged::No);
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
                    object = self.memory.folder.object,
                    calls,
                    bytes = written.bytes_written,
                    "wrote an image"
                );
                self.books.images.fetch_add(1, Relaxed);
                log.protect()
            });
        published.and(self.drop_old_images()).map(|()| Imaged::Yes)
    }

    /// Deletes `image`, unless a newer one has replaced it.
    pub fn drop_image(&self, image: ImageRef) -> Result<()> {
        let (log, _turn) = (self.memory.log()?, self.take_turn()?);
        log.update(|manifest| manifest.image = manifest.image.filter(|kept| *kept != image))?;
        self.drop_old_images()
    }

    pub(super) fn drop_old_images(&self) -> Result<()> {
        let (path, image) = (
            self.memory.folder.images_path(),
            self.memory.log()?.catalog.manifest().image,
        );
        image::keep_only(
            &*self.memory.folder.disk,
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
