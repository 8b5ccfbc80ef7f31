//! The maps that compete, behind one interface.
//!
//! A map that owns its keys and values, be it std's or Pronto's, makes them from the borrowed text
//! inside the timed call. Every lookup copies the value out.

mod persistent;
mod volatile;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::RwLock;

use anyhow::{Context, Result};
use pronto_collections::{Element, PHashMap, PMap};
use serde::{Deserialize, Serialize};

pub use self::persistent::Durable;
use self::volatile::{Nothing, Sharded};
use crate::peers::{self, Peer};
use crate::trial::Setup;
use crate::workload::KEY_BYTES;

pub trait Map {
    fn put(&mut self, key: &str, value: &str) -> Result<()>;

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// The same map, for another thread.
    fn share(&self) -> Option<Box<dyn Map + Send>> {
        None
    }

    /// The object behind one of Pronto's maps.
    fn object(&self) -> Option<Box<dyn Durable>> {
        None
    }

    /// Saves what a map with a weaker guarantee would lose when the process ends. It is not timed.
    fn flush_if_weaker(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A type of value.
trait Value: Element + Clone + Into<Vec<u8>> + for<'a> From<&'a str> + 'static {}

impl Value for String {}
impl Value for Vec<u8> {}

/// What a map holds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub records: u64,
    pub value_bytes: usize,
    /// Whether values are of type `String`, and not `Vec<u8>`.
    pub is_text: bool,
}

impl Shape {
    pub fn bytes(records: u64, value_bytes: usize) -> Self {
        Self {
            records: records.max(1),
            value_bytes,
            is_text: false,
        }
    }

    /// As many records as make `total` bytes of keys and values.
    pub fn filling(total: u64, value_bytes: usize) -> Self {
        Self::bytes(total / (KEY_BYTES + value_bytes) as u64, value_bytes)
    }

    pub fn data_bytes(self) -> u64 {
        self.records * (KEY_BYTES + self.value_bytes) as u64
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Engine {
    /// Stores nothing, and so shows what the suite's own loop costs.
    Nothing,
    BTreeMap,
    HashMap,
    Sharded,
    PMap(Setup),
    PHashMap(Setup),
    Peer(String),
}

impl Engine {
    pub fn setup(&self) -> Option<Setup> {
        match self {
            Self::PMap(setup) | Self::PHashMap(setup) => Some(*setup),
            _ => None,
        }
    }

    pub fn peer(&self) -> Option<&'static Peer> {
        match self {
            Self::Peer(name) => peers::named(name),
            _ => None,
        }
    }

    pub fn is_durable(&self) -> bool {
        matches!(self, Self::PMap(_) | Self::PHashMap(_) | Self::Peer(_))
    }

    pub fn open(&self, dir: &Path, shape: Shape) -> Result<Box<dyn Map>> {
        match shape.is_text {
            true => self.open_for::<String>(dir, shape),
            false => self.open_for::<Vec<u8>>(dir, shape),
        }
    }

    fn open_for<V: Value>(&self, dir: &Path, shape: Shape) -> Result<Box<dyn Map>> {
        Ok(match self {
            Self::Nothing => Box::new(Nothing),
            Self::BTreeMap => Box::new(RwLock::new(BTreeMap::<String, V>::new())),
            Self::HashMap => Box::new(RwLock::new(HashMap::<String, V>::new())),
            Self::Sharded => Box::new(Sharded::<V>::new()),
            Self::PMap(setup) => Box::new(setup.open::<PMap<String, V>>(dir)?),
            Self::PHashMap(setup) => Box::new(setup.open::<PHashMap<String, V>>(dir)?),
            Self::Peer(_) => (self.peer().context("this build lacks the peer")?.open)(dir, shape)?,
        })
    }
}
