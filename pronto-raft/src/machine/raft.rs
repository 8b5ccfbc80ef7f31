//! openraft's storage traits, each method handed to a thread that may block.

use std::fmt::Debug;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{
    AnyError, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageIOError,
    StoredMembership,
};

use super::Machine;
use super::transfer::Transfer;
use crate::consensus::{LogId, NodeId, Vote};
use crate::entry::{Calls, Entry};
use crate::error::{Error, Outcome, Result};

/// The bytes of entries after which a message to a follower takes no more.
const PAYLOAD: usize = 1 << 20;

/// openraft as we configure it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl openraft::RaftTypeConfig for Types {
    type D = Calls;
    type R = Vec<Outcome>;
    type NodeId = NodeId;
    /// An address.
    type Node = String;
    type Entry = Entry;
    type SnapshotData = Transfer;
    type AsyncRuntime = openraft::TokioRuntime;
    type Responder = openraft::impls::OneshotResponder<Self>;
}

pub type Raft = openraft::Raft<Types>;

/// An error stops the node.
pub type Stored<T> = Result<T, openraft::StorageError<NodeId>>;

/// Both the log and the state machine.
#[derive(Clone)]
pub struct Storage(pub Arc<Machine>);

impl Storage {
    /// Runs `work` where it may block.
    pub async fn with<R: Send + 'static>(
        &self,
        work: impl FnOnce(&Machine) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let machine = self.0.clone();
        tokio::task::spawn_blocking(move || work(&machine))
            .await
            .map_err(Error::stopped)?
    }

    async fn must<R: Send + 'static>(
        &self,
        work: impl FnOnce(&Machine) -> Result<R> + Send + 'static,
    ) -> Stored<R> {
        self.with(work)
            .await
            .map_err(|error| StorageIOError::write(AnyError::error(error)).into())
    }

    async fn entries(&self, wanted: Range<u64>, bytes: usize) -> Stored<Vec<Entry>> {
        match self.0.files.recent_entries(wanted.clone(), bytes) {
            Some(entries) => Ok(entries),
            None => {
                self.must(move |machine| machine.files.entries(wanted, bytes))
                    .await
            }
        }
    }

    async fn snapshot(&self) -> Stored<Snapshot<Types>> {
        Ok(Snapshot {
            meta: self
                .must(|machine| Ok(machine.files.record(|record| record.summary.meta())))
                .await?,
            snapshot: Box::new(Transfer::Kept(self.0.clone())),
        })
    }
}

impl RaftLogReader<Types> for Storage {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start..end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry>> {
        let entries = self.entries(start..end, PAYLOAD).await?;
        // The task of a deposed leader may ask for entries that have been purged since.
        Ok(
            if entries.first().is_some_and(|first| first.id.index == start) {
                entries
            } else {
                Vec::new()
            },
        )
    }
}

impl RaftLogStorage<Types> for Storage {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        Ok(self.0.files.log_state())
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, &vote: &Vote) -> Stored<()> {
        self.must(move |machine| machine.files.save_vote(vote))
            .await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote>> {
        Ok(self.0.files.vote())
    }

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        callback: LogFlushed<Types>,
    ) -> Stored<()> {
        let entries = entries.into_iter().collect();
        if self.must(|machine| machine.files.append(entries)).await? {
            // If this fails, the append that needs the segment tries again and reports why.
            let machine = self.0.clone();
            tokio::task::spawn_blocking(move || machine.files.log.prepare());
        }
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, since: LogId) -> Stored<()> {
        self.must(move |machine| machine.files.truncate(since.index))
            .await
    }

    async fn purge(&mut self, upto: LogId) -> Stored<()> {
        self.must(move |machine| machine.files.purge(Some(upto)))
            .await
    }
}

impl RaftStateMachine<Types> for Storage {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId>, StoredMembership<NodeId, String>)> {
        let meta = self.0.replica.read().summary.meta();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
    ) -> Stored<Vec<Vec<Outcome>>> {
        let entries: Vec<_> = entries.into_iter().collect();
        self.must(move |machine| {
            let live = entries.iter().take_while(|_| {
                !machine
                    .is_stopping
                    .load(std::sync::atomic::Ordering::Relaxed)
            });
            let outcomes = live
                .map(|entry| machine.apply(entry))
                .collect::<Result<Vec<_>>>()?;
            Some(outcomes)
                .filter(|it| it.len() == entries.len())
                .ok_or_else(|| Error::stopped("it was shut down"))
        })
        .await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Transfer>> {
        Ok(self.snapshot().await?.snapshot)
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<NodeId, String>,
        transfer: Box<Transfer>,
    ) -> Stored<()> {
        self.must(|machine| machine.install(*transfer)).await
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(Some(self.snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Storage {
    /// The log still holds every call if this fails, so the node goes on with the old checkpoint.
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let problem = self.with(Machine::checkpoint).await.err();
        *self.0.problem.lock() = problem
            .inspect(|error| tracing::warn!(%error, "no checkpoint"))
            .map(|error| error.to_string());
        self.snapshot().await
    }
}
