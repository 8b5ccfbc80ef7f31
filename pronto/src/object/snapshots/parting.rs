//! The snapshots that an object leaves when it closes, so that there is nothing to replay.

use std::sync::atomic::Ordering::Relaxed;

use pronto_files::error::Result;
use pronto_files::journal::{Kind, Log};

use super::Snapshotter;
use super::checkpoint::Role;
use super::policy::LEAST_IMAGE;
use super::vetting::Writers;
use crate::object::recovery::{Slot, Status};
use crate::state::Root;
use crate::stored;

/// A drop writes a checkpoint only up to this size, which takes a fraction of a second.
const QUICK: u64 = 32 << 20;

/// Why an object is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// The user asked, and will wait.
    Asked,
    /// The last handle was dropped.
    Dropped,
    /// Its files are about to be removed, or it failed to open. Nothing is written.
    Discard,
}

impl<T: Root> Snapshotter<T> {
    /// Tells background work to give up.
    pub fn announce_close(&self) {
        self.books.closing.store(true, Relaxed);
    }

    /// Closes the object. `check` runs first, once no snapshot is on its way.
    pub fn close(&self, closing: Closing, check: impl FnOnce()) -> Result<()> {
        self.announce_close();
        let is_kept = closing != Closing::Discard;
        if let Ok(log) = self.memory.log()
            && is_kept
            && self.memory.status() == Status::Ready
            && log.committed() > log.catalog.manifest().checkpoint().calls
            && !self.has_room_for_checkpoint(log)
        {
            self.clear_way(log);
        }
        let _turn = self.turn.lock();
        is_kept.then(check);
        let leave = |log: &Log, slot: &mut Slot<T>| self.leave_snapshots(log, slot, closing);
        let outcome = self.memory.close(is_kept.then_some(leave));
        _ = self.memory.log().map(|log| self.claim_room(log));
        outcome
    }

    fn leave_snapshots(&self, log: &Log, slot: &mut Slot<T>, closing: Closing) -> Result<()> {
        let Some(resident) = slot else { return Ok(()) };
        let (manifest, calls) = (log.catalog.manifest(), log.committed());
        let heap_bytes = self.imaged_heap().map_or(0, |heap| heap.stats().used);
        let is_needed = self.needs_checkpoint(log);
        let limit = if closing == Closing::Asked || is_needed {
            u64::MAX
        } else {
            QUICK
        };
        if (heap_bytes / 4).max(manifest.checkpoint().size) > limit {
            return Ok(());
        }
        let is_stale = manifest
            .image
            .map_or(heap_bytes >= LEAST_IMAGE, |image| image.calls < calls);
        // Loading an image cannot free what skipped fields held, so each restart would add to it.
        // If only memory has the state, no panic in a default may put its checkpoint at risk.
        if is_stale && heap_bytes > 0 && !is_needed {
            resident.reset_skipped(&self.memory.folder.object)?;
        }
        if let Some(started) = is_stale
            .then(|| self.start_image(log, resident, Writers::Gone))
            .flatten()
        {
            self.memory.note(self.finish_image(log, started).map(drop));
        }
        if manifest.checkpoint().calls == calls && !is_needed {
            if self.base(&manifest) != manifest.checkpoint() {
                self.publish(log, manifest.checkpoint(), Role::Base)?;
            }
            return Ok(());
        }
        let draft = log.catalog.draft(Kind::Checkpoint);
        self.freeze(log, Role::Base);
        let written = stored::write_within(
            &self.memory.folder,
            draft.file,
            calls,
            resident.state(),
            limit,
        )?;
        // Reading it back may build a second state, so the first goes now.
        self.memory.install(slot, None);
        written.map_or(Ok(()), |written| {
            self.finish_checkpoint(log, written, Role::Base)
        })
    }
}
