//! Gets a store out of a full disk, by giving up what its objects can do without.
//!
//! An object waits for another only while it holds no turn and no gate of its own.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pronto_files::error::{Error, Result};
use pronto_files::journal::Log;

use super::Snapshotter;
use super::checkpoint::Role;
use super::commons::Sacrifice;
use crate::object::recovery::Status;
use crate::options::Snapshots;
use crate::state::Root;

impl<T: Root> Snapshotter<T> {
    /// Makes [`Sacrifice::Spares`]. The caller has the turn.
    pub(super) fn shed(&self, log: &Log) -> Result<()> {
        // A failed log is replaced as a whole.
        if log.failure().is_some() {
            return self.drop_old_images();
        }
        // A call that is running counts on the room that it was shown.
        let reading = self.memory.view()?;
        let calls = log.cut();
        log.discard_spare();
        drop(reading);
        let manifest = log.catalog.manifest();
        // Beside files that are not whole, the image is all that a recovery has.
        let unnamed = match manifest.image.is_some() && !self.books.is_suspect.load(Relaxed) {
            true => log.update(|manifest| manifest.image = None),
            false => Ok(()),
        };
        let shed = unnamed.and(self.drop_old_images()).and(log.shed());
        let newest = manifest.checkpoint();
        if newest.calls == calls && self.base(&manifest) != newest && !self.needs_checkpoint(log) {
            self.publish(log, newest, Role::Base)?;
            return self.tidy(log);
        }
        unless_full(shed)
    }

    /// Frees what `sacrifice` allows.
    pub fn give_room(&self, sacrifice: Sacrifice) -> Result<()> {
        let (log, _turn) = (self.memory.log()?, self.take_turn()?);
        self.give_room_in_turn(log, sacrifice)
    }

    fn give_room_in_turn(&self, log: &Log, sacrifice: Sacrifice) -> Result<()> {
        if self.memory.status() == Status::Closed {
            return Err(self.memory.closed());
        }
        let outcome = self.shed(log).and_then(|()| {
            let base = self.base(&log.catalog.manifest());
            match sacrifice == Sacrifice::Log && base.calls < log.committed() {
                true => self.checkpoint_live(log, Role::Base),
                false => Ok(()),
            }
        });
        self.claim_room(log);
        // Some file systems count a deleted file as free only after a sync.
        outcome.and(self.memory.folder.sync())
    }

    /// Frees room in the rest of the store, until there is `enough`.
    fn ask_others(&self, enough: &dyn Fn() -> bool) {
        let Some(tenants) = self.commons.tenants.get() else {
            return;
        };
        for sacrifice in [Sacrifice::Spares, Sacrifice::Log] {
            if !enough() {
                tenants.ask(&self.memory.folder.object, sacrifice, enough);
            }
        }
        if !enough() {
            tenants.drop_build();
        }
    }

    /// Frees room all over the store until there is `enough` for the log, and returns how this
    /// object's own checkpoint went.
    fn relieve(&self, log: &Log, enough: &dyn Fn() -> bool) -> Result<()> {
        let turn = self.take_turn()?;
        // The snapshot that had the turn may have done it.
        self.claim_room(log);
        if enough() {
            return Ok(());
        }
        let mut own = self.give_room_in_turn(log, Sacrifice::Log);
        drop(turn);
        if own.as_ref().is_err_and(Error::is_disk_full) {
            own = self.retry_with_room(log, own);
        }
        self.ask_others(enough);
        if !enough() {
            self.reserve().forgive(log.room().free);
        }
        own
    }

    /// Gets room in the log for a call with `args` bytes, which was refused for want of it.
    pub fn find_room(&self, log: &Log, args: usize) -> Result<()> {
        loop {
            let (calls, found) = (log.committed(), Cell::new(false));
            let enough = || {
                found.set(found.get() || log.reserve(args).is_ok());
                found.get()
            };
            let own = self.relieve(log, &enough);
            match log.reserve(args) {
                _ if found.get() => return Ok(()),
                // Other calls got in first, and their log can be freed in its turn.
                Err(error) if error.is_disk_full() && own.is_ok() && log.committed() > calls => {}
                outcome => return outcome,
            }
        }
    }

    /// Follows up a spare segment that found no room, while the open one still has some to give.
    pub fn queue_relief(&self) {
        self.submit(self.lane(), Duration::ZERO, Self::relieve_in_background);
    }

    fn relieve_in_background(&self) {
        let is_manual = self.memory.runtime.options.snapshots == Snapshots::Manual;
        if let Ok(log) = self.memory.log()
            && !(is_manual || self.books.closing.load(Relaxed) || self.books.is_failing())
        {
            self.memory
                .note(unless_full(self.relieve(log, &|| log.prepare().is_ok())));
        }
    }

    /// Frees room all over the store until this object's checkpoint fits.
    pub(super) fn clear_way(&self, log: &Log) {
        // If it has failed with room to spare, the free space does not tell, as under a quota.
        let is_telling = !self.has_room_for_checkpoint(log);
        _ = self.give_room(Sacrifice::Spares);
        self.ask_others(&|| is_telling && self.has_room_for_checkpoint(log));
    }

    /// Follows up a snapshot whose `outcome` is that it found no room, with a checkpoint.
    pub(super) fn retry_with_room(&self, log: &Log, outcome: Result<()>) -> Result<()> {
        if !outcome.as_ref().is_err_and(Error::is_disk_full) {
            return outcome;
        }
        self.clear_way(log);
        let mut schedule = self.take_turn()?;
        self.timed(&mut schedule, || self.checkpoint_live(log, Role::Base))
    }
}

fn unless_full(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.is_disk_full() => Ok(()),
        other => other,
    }
}
