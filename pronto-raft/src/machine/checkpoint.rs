//! Writes checkpoints, which are Raft's snapshots, and says when one is due.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pronto::replica::{Look, Subject, capture};
use pronto_files::entropy::word as entropy;
use pronto_files::journal::Kind;

use super::{Machine, Replica};
use crate::consensus::Members;
use crate::error::{Error, Result};
use crate::storage::record::{Record, Summary};

/// How long a fork waits for the reads that are running.
const PATIENCE: Duration = Duration::from_millis(20);

/// One checkpoint that is being taken.
struct Taking<'a> {
    machine: &'a Machine,
    /// That of the state which was taken.
    summary: RefCell<Summary>,
    may_stop: bool,
}

impl Subject for Taking<'_> {
    fn pause(&self, is_for_fork: bool, look: &mut Look<'_>) -> pronto::Result<()> {
        let mut show = |Replica { state, summary }: &Replica| {
            let state = state
                .as_ref()
                .ok_or_else(|| pronto::Error::invalid_input("the state is lost"))?;
            look(state.storable(), &|| {
                self.summary.replace(summary.for_checkpoint());
                summary.count()
            });
            Ok(())
        };
        let replica = &self.machine.replica;
        match is_for_fork
            .then(|| replica.try_write_for(PATIENCE))
            .flatten()
        {
            Some(alone) => show(&alone),
            None => show(&replica.read()),
        }
    }

    fn hear(&self, _: u64, _: u64) -> pronto::Result<()> {
        match self.may_stop && self.machine.is_stopping.load(Relaxed) {
            true => Err(pronto::Error::invalid_input("the node was shut down")),
            false => Ok(()),
        }
    }
}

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
        if applied > self.files.checkpoint().calls || self.is_suspect.load(Relaxed) {
            self.write(|_| {})?;
            self.is_suspect.store(false, Relaxed);
        }
        Ok(())
    }

    /// Checkpoints the live state, if there is one.
    fn write(&self, edit: impl FnOnce(&mut Record)) -> Result<()> {
        if self.is_poisoned.load(Relaxed) {
            drop(self.write_mended());
        }
        if self.replica.read().state.is_none() {
            return Ok(());
        }
        let taking = Taking {
            machine: self,
            summary: RefCell::default(),
            // The checkpoint of a node that is closing goes to its end.
            may_stop: !self.is_stopping.load(Relaxed),
        };
        let (files, draft) = (&self.files, self.files.log.catalog.draft(Kind::Checkpoint));
        let written = capture(
            &taking,
            &self.forks,
            files.folder(),
            draft.file,
            files.checkpoint().size,
        )?;
        let checkpoint = written.finish(files.log.catalog.parity_percent)?;
        files.publish(checkpoint, |record| {
            record.summary = taking.summary.take();
            edit(record);
        })?;
        self.forget_panics_before(checkpoint.calls);
        Ok(())
    }

    pub(super) fn forget_panics_before(&self, index: u64) {
        self.panics.lock().retain(|&(entry, _), _| entry >= index);
    }

    /// Checkpoints what has been applied, and closes the files. Nothing else may be using them.
    pub fn close(&self) -> Result<()> {
        if self.replica.read().summary.count() > self.files.checkpoint().calls {
            self.write(|_| {})?;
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
        self.write(|record| (record.id, record.cluster) = (id, Some(entropy())))?;
        self.files.purge(last)
    }
}
