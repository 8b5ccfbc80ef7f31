//! What the derive says about a type: its identity, its fitness for images and its upgrades.

#![forbid(unsafe_code)]
#![allow(dead_code)]

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

use pronto::__testing::{Root, Upgrader, droppable, holds_std_locks, identity, unfit, version};
use pronto::Foreign;
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Persistent)]
#[persistent(name = "Item", version = 3)]
struct RenamedItem(u8);

#[derive(Persistent)]
struct Table<K: Ord, V, const N: usize>(BTreeMap<K, [V; N]>);

struct Outside;

#[test]
fn a_stored_name_has_arguments_but_no_module() {
    assert_eq!(
        identity::<Table<String, u64, 2>>().name,
        "Table<String, u64, 2>"
    );
    assert_eq!(
        identity::<Table<(u8,), Option<(RenamedItem, [u8; 4], (), Box<[i8]>)>, 1>>().name,
        "Table<(u8,), Option<(Item, [u8; 4], (), Box<[i8]>)>, 1>"
    );
}

#[test]
fn a_hasher_is_not_part_of_the_name() {
    assert_eq!(
        identity::<HashMap<u8, u8>>(),
        identity::<HashMap<u8, u8, BuildHasherDefault<DefaultHasher>>>()
    );
}

#[test]
fn versions_cover_every_derived_type_inside() {
    #[derive(Persistent)]
    struct Item;

    type Both = Table<u8, (Item, Vec<RenamedItem>), 1>;
    let expected = [
        ("Item".to_owned(), BTreeSet::from([1, 3])),
        ("Table".to_owned(), BTreeSet::from([1])),
    ];
    assert_eq!(identity::<Both>().versions, BTreeMap::from(expected));
    assert_eq!((version::<Both>(), version::<RenamedItem>()), (1, 3));
}

#[test]
fn mutually_recursive_generic_types_are_described() {
    #[derive(Persistent)]
    struct Tree<T>(Vec<Branch<T>>);

    #[derive(Persistent)]
    enum Branch<T> {
        Leaf(T),
        Fork { left: Box<Self>, right: Tree<T> },
    }

    assert_eq!(unfit::<Tree<u8>>(), None);
    assert!(
        unfit::<Tree<Arc<u8>>>()
            .unwrap()
            .contains("field `0` of `Branch::Leaf`")
    );
}

#[test]
fn bounds_come_from_associated_types_and_serde() {
    #[derive(Persistent)]
    struct Items<I: Iterator>(Vec<I::Item>, #[persistent(foreign)] Outside);

    #[derive(Serialize, Deserialize, Persistent)]
    #[serde(bound(deserialize = "K: Deserialize<'de> + Eq + std::hash::Hash, S: Default"))]
    struct Index<K, S> {
        keys: HashSet<K>,
        #[serde(skip)]
        scratch: S,
    }

    assert_eq!(identity::<Items<std::ops::Range<u8>>>().name, "Items<_>");
    assert_eq!(identity::<Index<u8, std::io::Sink>>().name, "Index<u8, _>");
}

#[test]
fn std_values_and_containers_allow_images() {
    use std::{cmp, ffi, net, num, ops, path, sync::atomic, time};

    #[derive(Persistent)]
    enum Never {}

    #[derive(Persistent)]
    struct Everything(
        (
            bool,
            char,
            f64,
            u128,
            isize,
            Box<str>,
            path::PathBuf,
            ffi::OsString,
            ffi::CString,
        ),
        (
            VecDeque<u8>,
            LinkedList<u8>,
            BinaryHeap<cmp::Reverse<u8>>,
            BTreeSet<u8>,
            HashSet<u8>,
        ),
        (
            time::Duration,
            time::SystemTime,
            net::IpAddr,
            net::SocketAddr,
            num::NonZero<u32>,
        ),
        (
            num::Wrapping<u8>,
            ops::Range<u8>,
            ops::RangeInclusive<u8>,
            ops::Bound<u8>,
        ),
        (atomic::AtomicU64, Result<u8, Never>, PhantomData<Outside>),
        #[cfg(any())] Outside,
    );

    assert_eq!(unfit::<Everything>(), None);
}

#[test]
fn outside_pointers_turn_images_off_and_name_the_field() {
    #[derive(Persistent)]
    struct Inner<T> {
        fine: String,
        r#type: Vec<Option<T>>,
    }

    #[derive(Persistent)]
    struct Outer<T>(u8, Inner<T>);

    #[derive(Default)]
    struct Seeded(std::hash::RandomState);

    impl BuildHasher for Seeded {
        type Hasher = DefaultHasher;

        fn build_hasher(&self) -> DefaultHasher {
            self.0.build_hasher()
        }
    }

    struct ByHand;
    impl Persistent for ByHand {}

    for (reason, cause) in [
        (unfit::<Outer<Arc<str>>>(), "`Arc`"),
        (unfit::<Outer<std::rc::Rc<u8>>>(), "`Rc`"),
        (unfit::<Outer<Mutex<u8>>>(), "`Mutex`"),
        (unfit::<Outer<Cow<'static, str>>>(), "`Cow`"),
        (unfit::<Outer<&'static str>>(), "`&'static`"),
        (unfit::<Outer<Foreign<Outside>>>(), "foreign"),
        (unfit::<Outer<HashSet<u8, Seeded>>>(), "Seeded"),
        (unfit::<Outer<ByHand>>(), "hand-written"),
    ] {
        let reason = reason.unwrap();
        assert!(
            reason.starts_with("field `type` of `Inner` holds"),
            "{reason}"
        );
        assert!(reason.contains(cause), "{reason}");
    }
}

#[test]
fn foreign_and_dyn_fields_turn_images_off_but_skipped_ones_do_not() {
    #[derive(Persistent)]
    struct Marked<T>(#[persistent(foreign)] T);

    #[derive(Persistent)]
    struct Dynamic(Vec<Box<dyn Send>>);

    #[derive(Serialize, Persistent)]
    struct Cached {
        #[serde(skip)]
        cache: Option<Arc<Outside>>,
    }

    assert!(
        unfit::<Marked<Outside>>()
            .unwrap()
            .contains("field `0` of `Marked`")
    );
    assert!(
        unfit::<Dynamic>()
            .unwrap()
            .contains("field `0` of `Dynamic`")
    );
    assert_eq!(unfit::<Cached>(), None);
}

#[test]
fn dropped_fields_are_listed_under_serde_names() {
    #[derive(Deserialize, Persistent)]
    #[serde(rename(deserialize = "Stored"))]
    #[persistent(drop = "a", drop = "b")]
    struct Outer(Vec<Event>);

    #[derive(Deserialize, Persistent)]
    #[serde(rename_all = "kebab-case")]
    enum Event {
        #[persistent(drop = "c")]
        SignedIn {},
        #[serde(rename = "bye")]
        #[persistent(drop = "d")]
        SignedOut {},
        Other,
    }

    let listed: Vec<_> = droppable::<Outer>()
        .iter()
        .map(|it| (it.owner, it.field))
        .collect();
    assert_eq!(
        listed,
        [
            ("Stored", "a"),
            ("Stored", "b"),
            ("signed-in", "c"),
            ("bye", "d")
        ]
    );
}

#[test]
fn upgrades_form_a_chain() {
    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(name = "Pair")]
    struct First<T>(T);

    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(name = "Pair", version = 2, from = First<T>)]
    struct Second<T>(Vec<T>);

    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(version = 3, from = Second<u8>)]
    struct Pair(usize);

    #[persistent]
    impl<T> First<T> {}

    #[persistent]
    impl<T> Second<T> {
        pub fn push(&mut self, value: T) {
            self.0.push(value);
        }
    }

    #[persistent]
    impl Pair {}

    impl<T> From<First<T>> for Second<T> {
        fn from(old: First<T>) -> Self {
            Self(vec![old.0])
        }
    }

    impl From<Second<u8>> for Pair {
        fn from(old: Second<u8>) -> Self {
            Self(old.0.len())
        }
    }

    struct Steps(Vec<(u32, u32)>);

    impl Upgrader for Steps {
        fn step<Old: Root, New: Root>(&mut self, _: fn(Old) -> New) {
            Old::upgrade(self);
            self.0.push((version::<Old>(), version::<New>()));
        }
    }

    let mut steps = Steps(Vec::new());
    Pair::upgrade(&mut steps);
    assert_eq!(steps.0, [(1, 2), (2, 3)]);
}

#[test]
fn the_locks_of_std_are_found_at_any_depth() {
    assert!(holds_std_locks::<Option<Arc<Mutex<u8>>>>());
    assert!(holds_std_locks::<Vec<std::sync::RwLock<u8>>>());
    assert!(!holds_std_locks::<Option<Arc<pronto::Lock<u8>>>>());
}
