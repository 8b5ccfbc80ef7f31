//! openraft's own tests of a storage.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::entry::RaftEntry;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::testing::{StoreBuilder, Suite};
use openraft::{LogState, RaftLogReader};
use pronto::replica::Resident;
use pronto_files::storage::MemoryDisk;

use super::{Diary, open};
use crate::consensus::{LogId, Position, Vote};
use crate::entry::Entry;
use crate::machine::raft::{Storage, Stored, Types};

/// The suite starts some logs at index 1 or 2, and once appends below a snapshot. Raft does neither,
/// and our log refuses both. This fills those holes, drops that entry, and passes the rest through.
struct Padded(Storage);

impl RaftLogReader<Types> for Padded {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        self.0.try_get_log_entries(range).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry>> {
        self.0.limited_get_log_entries(start, end).await
    }
}

impl RaftLogStorage<Types> for Padded {
    type LogReader = Storage;

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        callback: LogFlushed<Types>,
    ) -> Stored<()> {
        let (mut entries, end) = (Vec::from_iter(entries), self.0.0.files.log.committed());
        let gap = end..entries[0].id.index;
        let checkpoint = self.0.0.files.checkpoint().calls;
        entries.retain(|entry| entry.id.index >= checkpoint);
        let padding = gap.map(|index| Entry::new_blank(Position(0, 0, index).into()));
        self.0.append(padding.chain(entries), callback).await
    }

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        self.0.get_log_state().await
    }

    async fn get_log_reader(&mut self) -> Storage {
        self.0.get_log_reader().await
    }

    async fn save_vote(&mut self, vote: &Vote) -> Stored<()> {
        self.0.save_vote(vote).await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote>> {
        self.0.read_vote().await
    }

    async fn truncate(&mut self, since: LogId) -> Stored<()> {
        self.0.truncate(since).await
    }

    async fn purge(&mut self, upto: LogId) -> Stored<()> {
        self.0.purge(upto).await
    }
}

struct Builder;

impl StoreBuilder<Types, Padded, Storage> for Builder {
    async fn build(&self) -> Stored<((), Padded, Storage)> {
        let machine = open::<Diary>(MemoryDisk::default(), None, 1).unwrap();
        // A node's first state comes in a snapshot. The suite takes snapshots without sending one.
        machine.replica.write().state =
            Some(Box::new(Resident::new(Box::<Diary>::default(), None)));
        let storage = Storage(Arc::new(machine));
        Ok(((), Padded(storage.clone()), storage))
    }
}

#[test]
fn the_storage_passes_openrafts_suite() {
    Suite::test_all(Builder).unwrap();
}
