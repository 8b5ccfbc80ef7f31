//! redb, which has no level between losing commits in a crash and syncing each one.

use std::path::Path;

use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use super::Peer;
use crate::maps::{Map, Shape};

pub const PEER: Peer = Peer {
    name: "redb",
    is_weaker: true,
    settings: "`Durability::None`, so a crash loses every write of the run. Its other level syncs \
               each commit.",
    environment: &[],
    open,
};

const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("map");

struct Redb(Database);

fn open(dir: &Path, _: Shape) -> Result<Box<dyn Map>> {
    Ok(Box::new(Redb(Database::create(dir.join("map.redb"))?)))
}

impl Map for Redb {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        let mut transaction = self.0.begin_write()?;
        transaction.set_durability(Durability::None)?;
        transaction
            .open_table(TABLE)?
            .insert(key.as_bytes(), value.as_bytes())?;
        Ok(transaction.commit()?)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        Ok(table
            .get(key.as_bytes())?
            .map(|value| value.value().to_vec()))
    }

    fn flush_if_weaker(&mut self) -> Result<()> {
        Ok(self.0.begin_write()?.commit()?)
    }
}
