//! A large checkpoint is read back without a second copy, and what would not come back is refused.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pronto::prelude::*;
use pronto::{Lock, Result, Snapshots};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::assert_error;

/// With [`padding`], this many make a state that is read back an item at a time.
const ITEMS: u32 = 3000;

fn padding() -> String {
    "x".repeat(1500)
}

#[derive(Serialize, Deserialize, Persistent)]
struct Holder<T> {
    #[serde(default = "Option::default", skip_serializing_if = "Option::is_none")]
    value: Option<T>,
}

#[persistent]
impl<T> Holder<T> {}

/// Creating an object checks its first checkpoint as any other is checked.
fn store<T: Persistent + Serialize + DeserializeOwned + Send + Sync>(
    value: T,
) -> Result<PHolder<T>> {
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open_in_memory()?;
    store.get_or_create_with("it", || Holder { value: Some(value) })
}

static ALIVE: AtomicUsize = AtomicUsize::new(0);
static MOST_ALIVE: AtomicUsize = AtomicUsize::new(0);

/// Counts those of its kind that were decoded and are still there.
#[derive(Serialize, Deserialize, Persistent, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Counted {
    #[serde(deserialize_with = "count")]
    number: u32,
    text: String,
}

fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    MOST_ALIVE.fetch_max(ALIVE.fetch_add(1, SeqCst).wrapping_add(1), SeqCst);
    u32::deserialize(deserializer)
}

impl Drop for Counted {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, SeqCst);
    }
}

#[test]
fn the_items_of_every_kind_of_container_are_dropped_as_they_are_read() {
    fn extra_items<T: Persistent + Serialize + DeserializeOwned + Send + Sync>(value: T) -> usize {
        let holder = store(value).unwrap();
        let before = ALIVE.load(SeqCst);
        MOST_ALIVE.store(0, SeqCst);
        holder.checkpoint().unwrap();
        MOST_ALIVE.load(SeqCst) - before
    }
    let items = || {
        (0..ITEMS).map(|number| {
            ALIVE.fetch_add(1, SeqCst);
            let text = padding();
            Counted { number, text }
        })
    };
    assert_eq!(extra_items(Vec::from_iter(items())), 2);
    assert_eq!(extra_items(Lock::new(VecDeque::from_iter(items()))), 2);
    assert_eq!(extra_items(HashSet::<_>::from_iter(items())), 2);
    assert_eq!(extra_items(BTreeSet::from_iter(items())), 2);
    assert_eq!(extra_items(BTreeMap::from_iter((0..ITEMS).zip(items()))), 2);
    assert_eq!(
        extra_items(HashMap::<_, _>::from_iter(items().zip(0..ITEMS))),
        2
    );
    assert_eq!(
        extra_items(BTreeMap::from([(1, Vec::from_iter(items()))])),
        1025
    );
}

#[derive(Serialize, Deserialize, Persistent)]
struct Lossy {
    #[serde(default, skip_serializing_if = "is_one")]
    number: u32,
    text: String,
}

fn is_one(number: &u32) -> bool {
    *number == 1
}

#[derive(Serialize, Deserialize, Persistent, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    shown: u32,
    #[serde(skip)]
    hidden: u32,
}

#[derive(Serialize, Deserialize, Persistent)]
struct Capped(#[serde(deserialize_with = "capped")] Vec<String>);

fn capped<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let all = Vec::deserialize(deserializer)?;
    Ok(all.into_iter().take(ITEMS as usize - 1).collect())
}

#[derive(Serialize, Deserialize, Persistent)]
#[serde(untagged)]
enum Twin {
    First(String),
    Second(String),
}

#[derive(Serialize, Deserialize, Persistent)]
struct Rounded(#[serde(deserialize_with = "rounded")] u32, String);

fn rounded<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    u32::deserialize(deserializer).map(|number| number.min(ITEMS - 2))
}

#[test]
fn one_item_among_thousands_that_would_not_come_back_is_refused() {
    let is_last = |number| number == ITEMS - 1;
    let rounded = (0..ITEMS).map(|number| Rounded(number, padding()));
    assert_error!(store(Vec::from_iter(rounded)), Unstorable, "exactly");

    let keys = (0..ITEMS).map(|hidden| Key {
        shown: hidden.min(ITEMS - 2),
        hidden,
    });
    let merged = BTreeMap::from_iter(keys.map(|key| (key, padding())));
    assert_error!(store(merged), Unstorable, "exactly");

    assert_error!(
        store(Capped(vec![padding(); ITEMS as usize])),
        Unstorable,
        "exactly"
    );

    let twin = |number| [Twin::First, Twin::Second][usize::from(is_last(number))](padding());
    assert_error!(
        store(Vec::from_iter((0..ITEMS).map(twin))),
        Unstorable,
        "untagged"
    );

    let lossy = (0..ITEMS).map(|number| Lossy {
        number: u32::from(is_last(number)),
        text: padding(),
    });
    assert_error!(store(Vec::from_iter(lossy)), Unstorable, "exactly");
}
