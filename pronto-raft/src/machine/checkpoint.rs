//! Writes checkpoints, which are Raft's snapshots, and says when one is due.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;
use pronto_files::entropy::word as entropy;
use pronto_files::journal::folder::Kind;

use super::{Machine, Replica};
use crate::consensus::Members;
use crate::error::{Error, Result};
use crate::storage::record::Record;

/// A state up to this size is written while calls wait. A larger one is rebuilt beside them.
const BRIEF: u64 = if cfg!(test) { 2 << 10 } else { 8 << 20 };

impl Machine {
    /// A checkpoint is due after `least` bytes of log, or the size of the last one if that is more.
    /// It is also due after a panic, which each restart would have to undo again.
    pub fn wants_checkpoint(&self, least: u64) -> bool {
        self.backlog.load(Relaxed) >= least.max(self.files.checkpoint().size)
            || !self.panics.lock().is_empty()
            || self.is_suspect.load(Relaxed)
    }

    /// Checkpoints what has been applied, and holds up calls only briefly.
    pub fn checkpoint(&self) -> Result<()> {
        let backlog = self.backlog.swap(0, Relaxed);
        self.write_next()
            .inspect_err(|_| _ = self.backlog.fetch_add(backlog, Relaxed))
    }

    fn write_next(&self) -> Result<()> {
        let applied = self.replica.read().summary.count();
        let last = self.files.checkpoint();
        if !self.is_suspect.load(Relaxed) {
            if applied <= last.calls
                || last.size < BRIEF && self.write(&self.replica, BRIEF, |_| {})?
            {
                return Ok(());
            }
            match self.rebuild(applied, Some(&self.is_stopping)) {
                Err(Error::Damaged { reason }) => {
                    tracing::warn!(reason, "replacing damaged files from memory")
                }
                shadow => return self.write(&shadow?.into(), u64::MAX, |_| {}).map(drop),
            }
        }
        self.write(&self.replica, u64::MAX, |_| {})?;
        self.is_suspect.store(false, Relaxed);
        Ok(())
    }

    /// Returns `false` if the state is larger than `limit`.
    fn write(
        &self,
        replica: &RwLock<Replica>,
        limit: u64,
        edit: impl FnOnce(&mut Record),
    ) -> Result<bool> {
        let (files, replica) = (&self.files, replica.read());
        let Some(state) = &replica.state else {
            return Ok(true);
        };
        let (draft, summary) = (
            files.log.catalog.draft(Kind::Checkpoint),
            replica.summary.for_checkpoint(),
        );
        let Some(written) = state.write(files.folder(), draft.file, summary.count(), limit)? else {
            return Ok(false);
        };
        drop(replica);
        let checkpoint = (files.model.finish)(written, files.log.catalog.parity_percent)?;
        files.publish(checkpoint, |record| {
            record.summary = summary;
            edit(record);
        })?;
        self.forget_panics_before(checkpoint.calls);
        Ok(true)
    }

    pub(super) fn forget_panics_before(&self, index: u64) {
        self.panics.lock().retain(|&(entry, _), _| entry >= index);
    }

    /// Checkpoints what has been applied, and closes the files. Nothing else may be using them.
    pub fn close(&self) -> Result<()> {
        if self.replica.read().summary.count() > self.files.checkpoint().calls {
            self.write(&self.replica, u64::MAX, |_| {})?;
        }
        self.files.close()
    }

    /// Applies the whole log, committed or not, and makes this the only node of a new cluster.
    pub fn secede(&self, address: String) -> Result<()> {
        if self.replica.read().state.is_none() {
            return Err(Error::invalid(
                "this node has never held the object, so there is nothing to recover",
            ));
        }
        let rest = self.files.checkpoint().calls..self.files.log.committed();
        self.files
            .scan(&self.files.log.catalog.pin(), rest, |entry| {
                self.apply(&entry).map(|_| true)
            })?;
        let (id, mut replica) = (entropy(), self.replica.write());
        replica.summary.members = Members::only(id, address);
        replica.summary.members_since = replica.summary.last;
        let last = replica.summary.last_id();
        drop(replica);
        self.write(&self.replica, u64::MAX, |record| {
            (record.id, record.cluster) = (id, Some(entropy()))
        })?;
        self.files.purge(last)
    }
}
