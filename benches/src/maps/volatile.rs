//! Maps that keep nothing on disk: the limits to compare with.

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::sync::{Arc, RwLock};

use anyhow::Result;

use super::{Map, Value};

const UNPOISONED: &str = "no holder of a lock panics";

macro_rules! compete {
    ($($map:ident),*) => {$(
        /// Lookups take the lock. Inserts go to the bare map.
        impl<V: Value> Map for RwLock<$map<String, V>> {
            fn put(&mut self, key: &str, value: &str) -> Result<()> {
                self.get_mut().expect(UNPOISONED).insert(key.to_owned(), value.into());
                Ok(())
            }

            fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
                Ok(self.read().expect(UNPOISONED).get(key).cloned().map(Into::into))
            }
        }
    )*};
}

compete!(BTreeMap, HashMap);

/// As many as a `PHashMap` has.
const SHARDS: usize = 64;

#[repr(align(128))]
struct Shard<V>(RwLock<HashMap<String, V>>);

#[derive(Clone)]
pub struct Sharded<V>(Arc<[Shard<V>; SHARDS]>);

impl<V> Sharded<V> {
    pub fn new() -> Self {
        Self(Arc::new(std::array::from_fn(|_| Shard(RwLock::default()))))
    }

    /// The letters of a key are random, so two of them serve as a hash, at no cost.
    fn shard(&self, key: &str) -> &RwLock<HashMap<String, V>> {
        let letter = |index: usize| usize::from(key.as_bytes()[index]);
        &self.0[(letter(0) + 16 * letter(1)) % SHARDS].0
    }
}

impl<V: Value> Map for Sharded<V> {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        let (owned, value) = (key.to_owned(), value.into());
        self.shard(key)
            .write()
            .expect(UNPOISONED)
            .insert(owned, value);
        Ok(())
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.shard(key).get(key)
    }

    fn share(&self) -> Option<Box<dyn Map + Send>> {
        Some(Box::new(self.clone()))
    }
}

pub struct Nothing;

impl Map for Nothing {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        black_box((key, value));
        Ok(())
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        black_box(key);
        Ok(Some(Vec::new()))
    }
}
