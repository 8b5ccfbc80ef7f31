//! Other libraries, each behind a feature, set up to survive the death of the process as cheaply
//! as they can. Each write is a transaction of its own, as each call of Pronto's is.

#[cfg(feature = "etchdb")]
mod etchdb;
#[cfg(feature = "fjall")]
mod fjall;
#[cfg(feature = "lmdb")]
mod lmdb;
#[cfg(feature = "pmdk")]
mod pmdk;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;

use std::path::Path;

use anyhow::Result;

use crate::maps::{Map, Shape};

pub struct Peer {
    pub name: &'static str,
    /// Whether it can lose acknowledged writes when the process dies.
    pub is_weaker: bool,
    pub settings: &'static str,
    /// Variables that its process needs.
    pub environment: &'static [(&'static str, &'static str)],
    pub open: fn(&Path, Shape) -> Result<Box<dyn Map>>,
}

/// Those in this build.
pub const ALL: &[Peer] = &[
    #[cfg(feature = "lmdb")]
    lmdb::PEER,
    #[cfg(feature = "fjall")]
    fjall::PEER,
    #[cfg(feature = "rocksdb")]
    rocksdb::PEER,
    #[cfg(feature = "pmdk")]
    pmdk::PEER,
    #[cfg(feature = "redb")]
    redb::PEER,
    #[cfg(feature = "etchdb")]
    etchdb::PEER,
];

pub fn named(name: &str) -> Option<&'static Peer> {
    ALL.iter().find(|peer| peer.name == name)
}
