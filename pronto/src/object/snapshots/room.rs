//! Keeps an object within the room on its disk.
//!
//! It claims room for its next checkpoint, which no log may take, and that checkpoint is due once its
//! log has had a share of the rest. If a write finds no room all the same, [`relief`](super::relief)
//! frees what the store can do without. After that, calls are let in on trial.

use std::cmp::Ordering;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;
use pronto_codec as codec;
use pronto_files::error::Result;
use pronto_files::journal::checkpoint::HEADER;
use pronto_files::journal::{FLOOR, Log, Manifest, Reserve, with_parity};

use super::Snapshotter;
use super::books::{Bounds, Measure};
use super::policy::{Cramp, LEAST_IMAGE};
use crate::object::recovery::ready;
use crate::state::Root;
use crate::{fork, resident, stored};

/// What an image leaves for the log, so that it is not dropped at once to make room.
const BESIDE_IMAGE: u64 = 4 << 20;
/// The most log after which a writer looks at the disk again.
const FRESH_FOR: u64 = 4 << 20;
/// How long a checkpoint waits for another object's, which may be waiting for this very thread.
const QUEUE_PATIENCE: Duration = Duration::from_secs(10);

/// Counts the bytes of a checkpoint.
struct Counter(u64);

impl io::Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The room that a checkpoint of `bytes` needs.
pub(super) fn need(log: &Log, bytes: u64) -> u64 {
    with_parity(bytes, log.catalog.parity_percent)
}

impl<T: Root> Snapshotter<T> {
    pub(super) fn reserve(&self) -> &Reserve {
        &self.memory.runtime.reserve
    }

    fn measured(&self, manifest: &Manifest) -> Option<Measure> {
        let measure = self.books.record.lock().measure;
        measure.filter(|it| it.checkpoint == manifest.checkpoint().file)
    }

    /// The size of the state when that was last known.
    pub(super) fn known_size(&self, manifest: &Manifest) -> u64 {
        let measure = self.measured(manifest);
        measure.map_or(manifest.checkpoint().size, |it| it.bytes)
    }

    /// What the next checkpoint needs if every byte that was logged since has stayed in the state.
    fn need_at_most(&self, log: &Log) -> u64 {
        let manifest = log.catalog.manifest();
        let logged = log.bytes_after(manifest.checkpoint().calls);
        let seen = self.measured(&manifest).map_or(0, |it| it.logged);
        need(
            log,
            self.known_size(&manifest) + logged.saturating_sub(seen),
        )
    }

    /// The size of a checkpoint of `state`.
    pub(super) fn size_of(&self, state: &T) -> Result<u64> {
        let (mut counter, object) = (Counter(HEADER), &self.memory.folder.object);
        // A cycle would hang serde.
        stored::sharing(object, state)?;
        resident::guarded(object, "serialize", || {
            codec::write_state(state, &mut counter)
        })?
        .map_err(|error| stored::unstorable(object, &error))?;
        Ok(counter.0)
    }

    /// The size of the state now. Operations wait meanwhile.
    fn measure(&self, log: &Log) -> Result<u64> {
        let (reading, manifest) = (self.memory.view()?, log.catalog.manifest());
        let (calls, checkpoint) = (log.committed(), manifest.checkpoint());
        if let Some(known) = self.measured(&manifest).filter(|it| it.calls == calls) {
            return Ok(known.bytes);
        }
        let measure = Measure {
            bytes: self.size_of(ready(reading.as_ref()).state())?,
            calls,
            checkpoint: checkpoint.file,
            logged: log.bytes_after(checkpoint.calls),
        };
        self.books.record.lock().measure = Some(measure);
        Ok(measure.bytes)
    }

    /// Renews the claim, and gives the bounds that the room sets on the files. There are none once
    /// the checkpoint is known not to fit, as the log is then all that keeps the object going.
    pub(super) fn claim_room(&self, log: &Log) -> Option<Cramp> {
        let cramp = self.renew_claim(log);
        let until = log.written() + Cramp::step(cramp).min(FRESH_FOR);
        self.books.record.lock().bounds = Bounds { cramp, until };
        cramp
    }

    /// As [`Core::claim_room`], unless that ran just now. It spares a writer the system calls.
    pub(super) fn recent_cramp(&self, log: &Log) -> Option<Cramp> {
        let Bounds { cramp, until } = self.books.record.lock().bounds;
        match log.written() < until {
            true => cramp,
            false => self.claim_room(log),
        }
    }

    fn renew_claim(&self, log: &Log) -> Option<Cramp> {
        let (manifest, room) = (log.catalog.manifest(), log.room());
        let draft = self.books.draft_bytes.load(Relaxed);
        let (free, known) = (room.free.saturating_add(draft), self.known_size(&manifest));
        let is_past_help = self.measured(&manifest).is_some() && need(log, known) > free;
        // A look that was under way must not bring back the claim of an object that has closed.
        if is_past_help || log.is_shut() {
            self.reserve().claim(&self.memory.folder.object, 0);
            return None;
        }
        let claim = self.need_at_most(log).saturating_sub(draft);
        self.reserve().claim(&self.memory.folder.object, claim);
        let base = self.base(&manifest);
        let for_logs = room.free.saturating_add(log.allocated_after(base.calls));
        let pool = for_logs.saturating_sub(self.reserve().kept());
        let checkpoints = manifest.checkpoints.iter();
        let checkpoints = checkpoints.filter(|it| it.calls >= base.calls);
        Some(Cramp::new(checkpoints.map(|it| it.size).sum(), known, pool))
    }

    /// Whether a file of `bytes` that nothing needs would leave the reserve alone.
    fn can_spare(&self, log: &Log, bytes: u64) -> bool {
        let kept = self.reserve().kept().max(self.need_at_most(log));
        log.room().free.saturating_sub(kept) >= bytes
    }

    /// Whether there is room to keep a checkpoint beside the one that the log starts from.
    pub(super) fn has_room_for_interim(&self, log: &Log) -> bool {
        self.can_spare(log, 2 * self.need_at_most(log))
    }

    /// Whether the disk has room for an image, even one that shares nothing with the last.
    pub(super) fn has_room_for_image(&self, log: &Log) -> bool {
        let heap = self.memory.heap_bytes().unwrap_or(0);
        2 * heap <= log.room().largest_file
            && self.can_spare(log, heap + heap / 4 + BESIDE_IMAGE.min(4 * heap))
    }

    /// Whether an image can be taken while operations go on, whose writes it keeps twice.
    pub(super) fn can_afford_image(&self, log: &Log) -> bool {
        let is_small = self.memory.heap_bytes().is_none_or(|it| it < LEAST_IMAGE);
        self.has_room_for_image(log) && (is_small || fork::has_memory_for_a_copy())
    }

    pub(super) fn has_room_for_checkpoint(&self, log: &Log) -> bool {
        self.need_at_most(log) <= log.room().free
    }

    /// Gives up the spares if a checkpoint may need their room, and fails if it cannot fit even so:
    /// trying would only fill the disk. The caller has the turn, and holds the result as it writes.
    pub(super) fn make_way(&self, log: &Log) -> Result<Option<MutexGuard<'_, ()>>> {
        let is_tight = log.room().free / 2 < self.reserve().total();
        let queue = is_tight.then_some(&self.commons.queue);
        let place = queue.and_then(|queue| queue.try_lock_for(QUEUE_PATIENCE));
        if !self.has_room_for_checkpoint(log) {
            // The checkpoint may be what replaces the files that this fails on.
            _ = self.shed(log);
        }
        if !self.has_room_for_checkpoint(log) {
            let (needed, free) = (need(log, self.measure(log)?), log.room().free);
            self.claim_room(log);
            if needed > free {
                return Err(log.short_of(free, needed));
            }
        }
        Ok(place)
    }

    /// Admits or refuses the state that a batch on trial has led to. The caller has the lease.
    pub fn admit(&self, log: &Log) -> Result<()> {
        let before = self.known_size(&log.catalog.manifest());
        let after = self.size_of(ready(self.memory.write()?.as_ref()).state())?;
        // A checkpoint that is on its way will give back as much as it has taken.
        let draft = self.books.draft_bytes.load(Relaxed);
        let (checkpoint, free) = (need(log, after), log.room().free.saturating_add(draft));
        self.reserve().claim(&self.memory.folder.object, checkpoint);
        let needed = match after.cmp(&before) {
            // Nor may it grow into the room that another object's checkpoint needs.
            Ordering::Greater => (checkpoint + FLOOR).max(self.reserve().kept() - FLOOR / 2),
            Ordering::Equal => checkpoint,
            // The last of the floor is for a call after which a checkpoint fits.
            Ordering::Less => checkpoint.min(FLOOR / 2),
        };
        match needed <= free {
            true => Ok(()),
            false => Err(log.short_of(free, needed)),
        }
    }
}
