//! Closes an object: syncs its log, leaves nothing to replay where it can, and frees its state.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use super::checkpoint::Role;
use super::policy::LEAST_IMAGE;
use super::vetting::Writers;
use super::{Core, Slot, Status, stored};
use crate::error::Result;
use crate::journal::folder::Kind;
use crate::journal::log::Log;
use crate::state::Root;
use crate::thread::deadlock::Stuck;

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

impl<T: Root> Core<T> {
    /// Whether this thread could close it without waiting for itself.
    pub fn can_close(&self) -> Result<()> {
        if self.gate.is_held_here() {
            Err(self.stuck(Stuck::OnItself))
        } else {
            Ok(())
        }
    }

    /// Tells background work to give up, ahead of [`Core::close`].
    pub fn announce_close(&self) {
        self.upkeep.closing.store(true, Relaxed);
    }

    /// After this no file is touched, whatever the outcome.
    pub fn close(&self, closing: Closing) -> Result<()> {
        self.announce_close();
        if let Ok(log) = self.log()
            && closing != Closing::Discard
            && self.status() == Status::Ready
            && log.committed() > log.catalog.manifest().checkpoint().calls
            && !self.has_room_for_checkpoint(log)
        {
            self.clear_way(log);
        }
        let _turn = self.upkeep.snapshotting.lock();
        if cfg!(debug_assertions) && closing != Closing::Discard {
            self.warn_if_diverged();
        }
        let mut writing = self.gate.write().map_err(|stuck| self.stuck(stuck))?;
        let status = self.status();
        let mut slot = writing.take().filter(|_| status == Status::Ready);
        let outcome = match self.log() {
            Ok(log) if closing != Closing::Discard && status != Status::Closed => {
                self.leave_clean(log, &mut slot, closing)
            }
            _ => Ok(()),
        };
        if let Ok(log) = self.log() {
            log.release(self.closed());
            self.claim_room(log);
        }
        self.set_status(Status::Closed);
        self.install(&mut slot, None);
        drop(writing);
        let wakers = std::mem::take(&mut *self.upkeep.wakers.lock());
        wakers.into_iter().for_each(Waker::wake);
        self.upkeep.trouble.lock().take().map_or(outcome, Err)
    }

    fn leave_clean(&self, log: &Log, slot: &mut Slot<T>, closing: Closing) -> Result<()> {
        if let Some(failure) = self.upkeep.rebuild_failure.lock().take() {
            // Memory is gone, so the files stay as a crash would have left them.
            return log.shut().and(Err(failure));
        }
        // If the sync fails the checkpoint stands in for it, and `log.failure` tells whether it did.
        _ = log.shut();
        let snapshots = self.leave_snapshots(log, slot, closing);
        if let Some(failure) = log.failure() {
            return Err(failure);
        }
        let marked = log.update(|manifest| manifest.clean = true);
        snapshots
            .and(marked)
            .and_then(|()| log.protect())
            .and_then(|()| log.catalog.sweep())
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
            resident.reset_skipped(&self.folder.object)?;
        }
        if let Some(started) = is_stale
            .then(|| self.start_image(log, resident, Writers::Gone))
            .flatten()
        {
            self.note(self.finish_image(log, started).map(drop));
        }
        if manifest.checkpoint().calls == calls && !is_needed {
            if self.base(&manifest) != manifest.checkpoint() {
                self.publish(log, manifest.checkpoint(), Role::Base)?;
            }
            return Ok(());
        }
        let draft = log.catalog.draft(Kind::Checkpoint);
        self.freeze(log, Role::Base);
        let written =
            stored::write_within(&self.folder, draft.file, calls, resident.state(), limit)?;
        // Reading it back may build a second state, so the first goes now.
        self.install(slot, None);
        written.map_or(Ok(()), |written| {
            self.finish_checkpoint(log, written, Role::Base)
        })
    }
}
