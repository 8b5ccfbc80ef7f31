//! A node's folder: an ordinary store with one object, whose log is the Raft log.
//!
//! The manifest names one checkpoint, and holds the vote and the summary that goes with that
//! checkpoint, so each change is one atomic update. The log on the disk always reaches back to the
//! checkpoint. The purge point is not stored: after a restart it is the checkpoint.

mod entries;
mod open;
pub mod record;
pub mod sessions;

use parking_lot::{Mutex, RwLock};
use pronto_files::journal::{CheckpointRef, Folder, Log, Manifest};
use pronto_files::storage::FolderLock;

use self::entries::Window;
pub use self::entries::parse;
pub use self::open::{Founding, Site};
use self::record::Record;
use crate::consensus::{NodeId, Vote};
use crate::error::Result;
use crate::model::Model;

/// A node's open folder. Every method may block, and an error may leave it unfit for use.
pub struct Files {
    pub log: Log,
    pub model: Model,
    /// The manifest's record. Held through each update that changes it.
    record: Mutex<Record>,
    /// The record's cluster, for those who cannot wait for the disk.
    cluster: Mutex<Option<u64>>,
    window: Mutex<Window>,
    /// Written to while entries are taken back, so that no reader sees some of each history.
    history: RwLock<()>,
    _lock: FolderLock,
}

impl Files {
    pub fn folder(&self) -> &Folder {
        &self.log.catalog.folder
    }

    pub fn record<R>(&self, view: impl FnOnce(&Record) -> R) -> R {
        view(&self.record.lock())
    }

    /// The manifest's checkpoint.
    pub fn checkpoint(&self) -> CheckpointRef {
        self.log.catalog.manifest().checkpoint()
    }

    /// Changes the record durably.
    fn amend(&self, edit: impl FnOnce(&mut Record)) -> Result<()> {
        let mut record = self.record.lock();
        let mut next = record.clone();
        edit(&mut next);
        if (next.vote, next.cluster) != (record.vote, record.cluster) {
            self.log
                .update(|manifest| manifest.replica = Some(next.to_bytes()))?;
            *self.cluster.lock() = next.cluster;
            *record = next;
        }
        Ok(())
    }

    /// Whether the vote won is left out. A leader that restarts must be elected again, since it has
    /// forgotten what it committed, and would serve reads from before that.
    pub fn save_vote(&self, vote: Vote) -> Result<()> {
        self.amend(|record| record.vote = Some((vote.leader_id.term, vote.leader_id.node_id)))
    }

    pub fn vote(&self) -> Option<Vote> {
        self.record(|record| record.vote)
            .map(|(term, node): (u64, NodeId)| Vote::new(term, node))
    }

    pub fn cluster(&self) -> Option<u64> {
        *self.cluster.lock()
    }

    /// Ties the node to `cluster`, unless it has one.
    pub fn enlist(&self, cluster: u64) -> Result<()> {
        self.amend(|record| _ = record.cluster.get_or_insert(cluster))
    }

    /// Makes `checkpoint` the manifest's, unless that has a later one. `edit` gives it its summary.
    ///
    /// Entries that follow it are kept: they may have been counted towards a majority.
    pub fn publish(&self, checkpoint: CheckpointRef, edit: impl FnOnce(&mut Record)) -> Result<()> {
        let mut record = self.record.lock();
        if checkpoint.calls < record.summary.count() {
            return Ok(());
        }
        let mut next = record.clone();
        edit(&mut next);
        let adopt = |manifest: &mut Manifest| {
            manifest.checkpoints = vec![checkpoint];
            manifest.replica = Some(next.to_bytes());
        };
        if self.log.committed() < checkpoint.calls {
            let _history = self.history.write();
            self.log.restart(checkpoint, adopt)?;
            self.window.lock().purge(next.summary.last_id());
        } else {
            self.log.update(adopt)?;
        }
        *self.cluster.lock() = next.cluster;
        *record = next;
        drop(record);
        self.drop_purged_segments()
    }

    /// Deletes the segments that neither a recovery nor a follower needs.
    fn drop_purged_segments(&self) -> Result<()> {
        let floor = self.window.lock().first().min(self.checkpoint().calls);
        self.log.update(|manifest| {
            manifest
                .segments
                .retain(|it| it.sealed.is_none_or(|span| span.last() > floor))
        })?;
        Ok(self.log.catalog.sweep()?)
    }

    /// Seals the log, and marks the object as closed.
    pub fn close(&self) -> Result<()> {
        self.log.shut()?;
        self.purge(self.record(|record| record.summary.last_id()))?;
        self.log.protect()?;
        Ok(self.log.update(|manifest| manifest.clean = true)?)
    }
}
