//! The checkpoint of a large collection is checked without a second copy of it.

use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_collections::{PBinaryHeap, PHashMap, PHashSet, PMap, PSet, PVec, PVecDeque};
use serde::{Deserialize, Serialize};

static ALIVE: AtomicIsize = AtomicIsize::new(0);
static MOST_ALIVE: AtomicIsize = AtomicIsize::new(0);

/// Counts how many more of its kind were decoded than dropped.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, Persistent)]
#[serde(from = "String")]
struct Counted(String);

impl From<String> for Counted {
    fn from(text: String) -> Self {
        MOST_ALIVE.fetch_max(ALIVE.fetch_add(1, SeqCst) + 1, SeqCst);
        Self(text)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, SeqCst);
    }
}

#[test]
fn no_more_than_two_items_of_any_collection_are_decoded_at_a_time() -> pronto::Result<()> {
    let items = || (0..100).map(|number| Counted(format!("{number:50000}")));
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open_in_memory()?;
    macro_rules! check {
        ($($handle:ty = $items:expr;)*) => {$(
            let collection: $handle = store.get_or_create(stringify!($handle))?;
            collection.extend($items)?;
            [&ALIVE, &MOST_ALIVE].iter().for_each(|count| count.store(0, SeqCst));
            collection.checkpoint()?;
            assert_eq!(MOST_ALIVE.load(SeqCst), 2, stringify!($handle));
        )*};
    }
    check! {
        PVec<Counted> = items();
        PVecDeque<Counted> = items();
        PBinaryHeap<Counted> = items();
        PSet<Counted> = items();
        PHashSet<Counted> = items();
        PMap<u8, Counted> = (0..100).zip(items());
        PHashMap<u8, Counted> = (0..100).zip(items());
    }
    Ok(())
}
