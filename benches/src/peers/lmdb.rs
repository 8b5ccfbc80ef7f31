//! LMDB, through heed.

use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions};

use super::Peer;
use crate::maps::{Map, Shape};

pub const PEER: Peer = Peer {
    name: "LMDB",
    is_weaker: false,
    settings: "`NO_SYNC` and `WRITE_MAP`. It never syncs, and a power cut can corrupt it.",
    environment: &[],
    open,
};

struct Lmdb(&'static Env, Database<'static, Bytes, Bytes>);

fn open(dir: &Path, shape: Shape) -> Result<Box<dyn Map>> {
    let mut options = EnvOpenOptions::new();
    options.map_size((8 * shape.data_bytes() as usize).next_multiple_of(1 << 30));
    // SAFETY: one process at a time has the files, and nothing else changes them.
    let env = unsafe {
        options
            .flags(EnvFlags::NO_SYNC | EnvFlags::WRITE_MAP)
            .open(dir)
    }?;
    let env: &Env = Box::leak(Box::new(env));
    let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
        let database = opener.create_database::<Bytes, Bytes>(transaction, None);
        database.map(CommitOrAbort::<_, ()>::Commit)
    })?;
    let database = created.unwrap_commit();
    Ok(Box::new(Lmdb(env, database)))
}

impl Map for Lmdb {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        self.1
            .put(&mut transaction, key.as_bytes(), value.as_bytes())?;
        Ok(transaction.commit()?)
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let transaction = self.0.read_txn()?;
        Ok(self
            .1
            .get(&transaction, key.as_bytes())?
            .map(<[u8]>::to_vec))
    }
}
