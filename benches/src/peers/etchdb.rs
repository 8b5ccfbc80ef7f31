//! etchdb, which also keeps a struct in memory and logs its changes.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use etchdb::{FlushPolicy, Replayable, Store, Transactable, WalBackend};
use serde::{Deserialize, Serialize};

use super::Peer;
use crate::maps::{Map, Shape};

pub const PEER: Peer = Peer {
    name: "etchdb",
    is_weaker: true,
    settings: "A `HashMap` of strings with `FlushPolicy::Grouped` at 100 ms, so a crash loses the \
               writes still queued in memory. Its other policy syncs each write. Compaction is off.",
    environment: &[],
    open,
};

#[derive(Clone, Default, Serialize, Deserialize, Replayable, Transactable)]
struct State {
    #[etch(collection = 0)]
    records: HashMap<String, String>,
}

struct Etch(Store<State, WalBackend<State>>);

fn open(dir: &Path, _: Shape) -> Result<Box<dyn Map>> {
    let mut store = Store::open_wal_strict(dir.to_owned())?;
    store.set_snapshot_threshold(u64::MAX);
    let interval = Duration::from_millis(100);
    store.set_flush_policy(FlushPolicy::Grouped { interval });
    Ok(Box::new(Etch(store)))
}

impl Map for Etch {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        Ok(self
            .0
            .write(|change| change.records.put(key.to_owned(), value.to_owned()))?)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self
            .0
            .read()
            .records
            .get(key)
            .map(|value| value.as_bytes().to_vec()))
    }

    fn flush_if_weaker(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
