//! fjall, whose inserts hand their journal entry to the system before they return.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions};

use super::Peer;
use crate::maps::{Map, Shape};

pub const PEER: Peer = Peer {
    name: "fjall",
    is_weaker: false,
    settings: "The journal is written at each insert and not synced. No compression, a 1 GB cache, \
               and `expect_point_read_hits`.",
    environment: &[],
    open,
};

struct Fjall {
    keyspace: Keyspace,
    _database: Database,
}

fn open(dir: &Path, _: Shape) -> Result<Box<dyn Map>> {
    let database = Database::builder(dir).cache_size(1 << 30).open()?;
    let options = || KeyspaceCreateOptions::default().expect_point_read_hits(true);
    Ok(Box::new(Fjall {
        keyspace: database.keyspace("map", options)?,
        _database: database,
    }))
}

impl Map for Fjall {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        Ok(self.keyspace.insert(key, value)?)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.keyspace.get(key)?.map(|value| value.to_vec()))
    }
}
