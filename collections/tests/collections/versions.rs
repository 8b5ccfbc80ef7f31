//! What the collections do for the types inside them: convert old versions, and allow caches.

use pronto::__testing::unfit;
use pronto::prelude::*;
use pronto::{Result, Snapshots};
use pronto_collections::{PBinaryHeap, PHashMap, PHashSet, PMap, PVec};
use pronto_testkit::{copy_dir, temp_dir};
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Persistent,
)]
#[persistent(name = "Price")]
struct Dollars(u32);

#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Persistent,
)]
#[persistent(name = "Price", version = 2, from = Dollars)]
struct Cents(u64);

impl From<Dollars> for Cents {
    fn from(old: Dollars) -> Self {
        Self(u64::from(old.0) * 100)
    }
}

#[test]
fn elements_are_converted_in_checkpoints_and_in_logged_calls() -> Result<()> {
    let (dir, killed) = (temp_dir(), temp_dir());
    let store = Store::options().snapshots(Snapshots::Manual).open(&dir)?;
    let map: PMap<String, Dollars> = store.get_or_create("map")?;
    let hashed: PHashMap<Dollars, Dollars> = store.get_or_create("hashed")?;
    let set: PHashSet<Dollars> = store.get_or_create("set")?;
    let heap: PBinaryHeap<Dollars> = store.get_or_create("heap")?;
    let vec: PVec<Dollars> = store.get_or_create("vec")?;
    for n in 1..=3 {
        map.insert(n.to_string(), Dollars(n))?;
        hashed.insert(Dollars(n), Dollars(n + 1))?;
        set.insert(Dollars(n))?;
        heap.push(Dollars(n))?;
        vec.extend([Dollars(n)])?;
        if n == 2 {
            map.checkpoint().and(hashed.checkpoint())?;
            set.checkpoint()
                .and(heap.checkpoint())
                .and(vec.checkpoint())?;
        }
    }
    store.sync()?;
    copy_dir(&dir, &killed);

    let store = Store::open(&killed)?;
    let map: PMap<String, Cents> = store.get_object("map")?;
    let hashed: PHashMap<Cents, Cents> = store.get_object("hashed")?;
    let set: PHashSet<Cents> = store.get_object("set")?;
    let heap: PBinaryHeap<Cents> = store.get_object("heap")?;
    let vec: PVec<Cents> = store.get_object("vec")?;
    for n in [3, 2, 1] {
        let cents = Some(Cents(n * 100));
        assert_eq!(map.get(&n.to_string())?, cents);
        assert_eq!(hashed.get(&Cents(n * 100))?, Some(Cents(n * 100 + 100)));
        assert!(set.contains(&Cents(n * 100))?);
        assert_eq!((heap.pop()?, vec.pop()?), (cents.clone(), cents));
    }
    Ok(())
}

#[test]
fn elements_with_caches_keep_images_on() {
    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Persistent)]
    struct Cached(u8, #[serde(skip)] u8);

    fn assert_fit<H: Handle>() {
        assert_eq!(unfit::<H::State>(), None);
    }

    assert_fit::<PHashMap<u8, Cached>>();
    assert_fit::<PHashSet<Cached>>();
    assert_fit::<PBinaryHeap<Cached>>();
    assert_fit::<PMap<u8, Cached>>();
}
