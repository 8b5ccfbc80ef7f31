//! Makes random calls on a collection and its twin, with snapshots and restarts in between.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::hash::{Hash, Hasher};

use fastrand::Rng;
use pronto::prelude::*;
use pronto::{Result, Source};
use pronto_testkit::sim::{Device, SimDisk};
use pronto_testkit::{rng, rounds, seed};
use serde::{Deserialize, Serialize};

/// Compares by rank alone, so that only its label shows which of two equal items was chosen.
#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
pub struct Item {
    pub rank: u8,
    pub label: String,
}

impl Item {
    pub const RANKS: u8 = 24;

    pub fn random(rng: &mut Rng) -> Self {
        Self {
            rank: rng.u8(..Self::RANKS),
            label: rng.u16(..).to_string(),
        }
    }

    pub fn several(rng: &mut Rng) -> Vec<Self> {
        (0..rng.u8(..16)).map(|_| Self::random(rng)).collect()
    }
}

impl Ord for Item {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank.cmp(&other.rank)
    }
}

impl PartialOrd for Item {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank
    }
}

impl Eq for Item {}

impl Hash for Item {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.rank.hash(hasher);
    }
}

impl Borrow<u8> for Item {
    fn borrow(&self) -> &u8 {
        &self.rank
    }
}

/// Asserts that two values print alike, labels included.
macro_rules! same {
    ($ours:expr, $theirs:expr) => {
        assert_eq!(format!("{:?}", $ours), format!("{:?}", $theirs))
    };
}

/// Makes one call on both, and compares the results.
macro_rules! both {
    ($ours:ident, $twin:ident, $($call:tt)+) => {
        $crate::twins::same!($ours.$($call)+?, $twin.$($call)+)
    };
}

pub(crate) use {both, same};

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

pub fn open(disk: &SimDisk) -> Result<Store> {
    Store::options().simulated(disk.clone()).open("/store")
}

pub fn new_disk() -> SimDisk {
    SimDisk::new(Device::Block, seed())
}

/// `call` makes one call on both, and compares their contents.
pub fn compare<H: Handle<State: Default>, Twin: Default>(
    call: impl Fn(&H, &mut Twin, &mut Rng) -> Result<()>,
) -> Result<()> {
    let (mut rng, mut twin, mut disk) = (rng(), Twin::default(), new_disk());
    let (mut sources, mut has_images) = (HashSet::new(), false);
    for _ in 0..rounds(40) {
        let store = open(&disk)?;
        let ours: H = store.get_or_create("ours")?;
        sources.insert(ours.recovery().source);
        has_images = ours.stats().images_off.is_none();
        for _ in 0..rng.u8(..120) {
            let before = ours.stats().calls;
            call(&ours, &mut twin, &mut rng)?;
            assert!(ours.stats().calls <= before + 1);
            match rng.u8(..80) {
                0 => ours.checkpoint()?,
                1 => ours.snapshot()?,
                2 => ours.verify()?,
                _ => {}
            }
        }
        assert_eq!(ours.stats().rollbacks, 0);
        if rng.u8(..4) == 0 {
            store.close()?;
        }
        disk = disk.process_kill();
    }
    assert!(sources.contains(&Source::Checkpoint));
    assert_eq!(has_images, pronto_alloc::installed());
    assert_eq!(sources.contains(&Source::Image), has_images);
    Ok(())
}
