//! The walks over a value: mending, resetting skipped fields, finding stray pointers and tallying.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::hash::{BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use pronto::__testing::{Inspector, Restorer, mend, reset_skipped, stray_pointer, variant_tally};
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

pub fn mended<T: Persistent>(mut value: T) -> T {
    assert_eq!(pronto::__testing::unfit::<T>(), None);
    // SAFETY: the type is fit and the value is valid.
    unsafe { mend(&mut value) };
    value
}

/// An empty table. Each new one gets a new seed, which shows whether it was rewritten.
#[derive(Default, Persistent)]
struct Empty(HashMap<u8, u8>, HashSet<u8>);

impl Empty {
    fn seeds(&self) -> [u64; 2] {
        use std::hash::BuildHasher;
        [self.0.hasher().hash_one(0), self.1.hasher().hash_one(0)]
    }
}

#[derive(Default, Persistent)]
struct Key(u8, Empty);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Key {}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.cmp(&other.0)
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

#[track_caller]
fn assert_rewritten<T: Persistent>(value: T, reach: fn(&T) -> Option<&Key>) {
    let before = reach(&value).unwrap().1.seeds();
    let after = reach(&mended(value)).unwrap().1.seeds();
    assert!(before[0] != after[0] && before[1] != after[1]);
}

#[test]
fn empty_tables_are_rewritten_at_any_depth() {
    let key = Key::default;
    assert_rewritten(vec![Some(Box::new((1, [key()])))], |it| {
        it[0].as_ref().map(|it| &it.1[0])
    });
    assert_rewritten(VecDeque::from([Err::<u8, _>(key())]), |it| {
        it[0].as_ref().err()
    });
    assert_rewritten(LinkedList::from([key()]), LinkedList::front);
    assert_rewritten(HashMap::from([(1, key())]), |it| it.get(&1));
    assert_rewritten(BTreeMap::from([(1, key())]), |it| it.get(&1));
    assert_rewritten(RangeInclusive::new(key(), key()), |it| Some(it.end()));
}

#[test]
fn empty_tables_are_rewritten_inside_keys() {
    let key = Key::default;
    assert_rewritten(HashMap::from([(key(), 1)]), |it| it.keys().next());
    assert_rewritten(BTreeMap::from([(key(), 1)]), |it| it.keys().next());
    assert_rewritten(HashSet::from([key()]), |it| it.get(&Key::default()));
    assert_rewritten(BTreeSet::from([key()]), BTreeSet::first);
    assert_rewritten(BinaryHeap::from([key()]), BinaryHeap::peek);
}

#[test]
fn a_table_is_rehashed_if_a_global_seed_has_changed() {
    thread_local!(static SEED: Cell<u8> = const { Cell::new(0) });

    #[derive(Default)]
    struct Global(DefaultHasher);

    impl Hasher for Global {
        fn write(&mut self, bytes: &[u8]) {
            self.0.write(&[SEED.get()]);
            self.0.write(bytes);
        }

        fn finish(&self) -> u64 {
            self.0.finish()
        }
    }

    let map: HashMap<u32, u32, BuildHasherDefault<Global>> = (0..500).map(|n| (n, n)).collect();
    let set: HashSet<u32, BuildHasherDefault<Global>> = (0..500).collect();
    SEED.set(1);
    let (map, set) = mended((map, set));
    assert!((0..500).all(|n| map.get(&n) == Some(&n) && set.contains(&n)));
}

#[test]
fn containers_with_nothing_to_do_are_not_entered() {
    struct Untouchable;

    impl Persistent for Untouchable {
        fn inspect(&self, _: &mut Inspector<'_>) {
            panic!("inspected");
        }

        fn restore(&mut self, _: &Restorer) {
            panic!("restored");
        }
    }

    // Stepping through this many elements would never end.
    let endless = || Box::new([(); usize::MAX]);
    let mut state = (
        HashMap::from([(1, vec![Untouchable])]),
        endless(),
        Cached::dirty(),
        Number::Wide(1),
    );
    reset_skipped(&mut state);
    assert_eq!(state.2.plain, 0);
    assert_ne!(variant_tally(&state), 0);
    assert_eq!(mended((endless(), Cached::dirty())).1.plain, 0);
}

fn seven() -> u8 {
    7
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Persistent)]
struct Cached {
    #[serde(skip)]
    plain: u8,
    kept: u8,
    #[serde(skip, default = "seven")]
    custom: u8,
    #[serde(skip_deserializing)]
    unread: u8,
    #[serde(skip_serializing)]
    #[persistent(transient)]
    unwritten: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    optional: Option<u8>,
}

impl Cached {
    fn dirty() -> Self {
        Self {
            plain: 1,
            kept: 2,
            custom: 3,
            unread: 4,
            unwritten: Some(5),
            optional: Some(6),
        }
    }
}

#[track_caller]
fn assert_reset_as_serde_would<T>(make: fn() -> T)
where
    T: Persistent + Serialize + serde::de::DeserializeOwned + PartialEq + std::fmt::Debug,
{
    let expected: T = serde_json::from_str(&serde_json::to_string(&make()).unwrap()).unwrap();
    let mut value = make();
    reset_skipped(&mut value);
    assert_eq!(value, expected);
    assert_eq!(mended(make()), expected);
}

#[test]
fn skipped_fields_get_what_deserializing_gives_them() {
    #[derive(Debug, PartialEq, Serialize, Deserialize, Persistent)]
    #[serde(default)]
    struct Defaulted {
        #[serde(skip)]
        from_container: String,
        #[serde(skip, default)]
        from_field: u8,
    }

    impl Default for Defaulted {
        fn default() -> Self {
            Self {
                from_container: "fresh".into(),
                from_field: 9,
            }
        }
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize, Persistent)]
    struct Newtype(#[serde(skip)] u8);

    #[derive(Debug, PartialEq, Serialize, Deserialize, Persistent)]
    enum Choice {
        One(#[serde(skip)] u8),
        Two(u8, #[serde(skip)] u8),
    }

    assert_reset_as_serde_would(Cached::dirty);
    assert_reset_as_serde_would(|| Defaulted {
        from_container: "stale".into(),
        from_field: 1,
    });
    assert_reset_as_serde_would(|| (Newtype(1), Choice::One(2), Choice::Two(3, 4)));
    // Resetting reverses the order of these two.
    assert_reset_as_serde_would(|| {
        BTreeSet::from([
            Cached::dirty(),
            Cached {
                plain: 9,
                kept: 0,
                ..Cached::dirty()
            },
        ])
    });
}

#[test]
fn skipped_fields_are_reset_behind_locks_and_unshared_pointers() {
    let mut state = Arc::new(Mutex::new(Cached::dirty()));
    reset_skipped(&mut state);
    assert_eq!(state.lock().unwrap().custom, 7);
}

#[test]
fn mending_never_drops_a_skipped_field_but_resetting_does() {
    #[derive(Serialize, Persistent)]
    struct Holder {
        #[serde(skip)]
        outside: Option<Rc<()>>,
    }

    let outside = Rc::new(());
    let holder = || Holder {
        outside: Some(outside.clone()),
    };
    reset_skipped(&mut holder());
    assert_eq!(Rc::strong_count(&outside), 1);
    assert!(mended(holder()).outside.is_none());
    assert_eq!(Rc::strong_count(&outside), 2);
}

#[test]
fn a_very_deep_value_does_not_overflow_the_stack() {
    #[derive(Persistent)]
    struct Link(Option<Box<Link>>, Option<Number>, Empty);

    let start = Link(None, Some(Number::Wide(1)), Empty::default());
    let chain = (0..100_000).fold(start, |next, _| {
        Link(Some(Box::new(next)), None, Empty::default())
    });
    let chain = std::mem::ManuallyDrop::new(mended(chain));
    assert_eq!(variant_tally(&*chain), variant_tally(&Number::Wide(1)));
}

#[test]
fn a_stray_pointer_is_named_by_its_field() {
    #[derive(Persistent)]
    struct User {
        name: String,
        spare: Vec<u64>,
        boxed: Box<u8>,
    }

    #[derive(Persistent)]
    struct Users {
        by_id: BTreeMap<u8, User>,
        nothing: (String, Vec<u8>, Vec<()>, Box<[u8]>, HashMap<u8, u8>),
    }

    let user = |id| {
        (
            id,
            User {
                name: "x".into(),
                spare: Vec::with_capacity(1),
                boxed: Box::new(id),
            },
        )
    };
    let users = Users {
        by_id: (0..50).map(user).collect(),
        nothing: Default::default(),
    };
    let last = &users.by_id[&49];
    let without = |stray: *const u8| stray_pointer(&users, &|address| address != stray);
    for (stray, field) in [
        (last.name.as_ptr(), "`name` of `User`"),
        (last.spare.as_ptr().cast(), "`spare` of `User`"),
        (&raw const *last.boxed, "`boxed` of `User`"),
        (std::ptr::from_ref(last).cast(), "`by_id` of `Users`"),
    ] {
        assert!(without(stray).unwrap().contains(field), "{field}");
    }
    assert_eq!(without(std::ptr::null()), None);
    assert_eq!(stray_pointer(&users.nothing, &|_| false), None);
}

#[derive(Serialize, Persistent)]
#[serde(untagged)]
enum Number {
    Narrow(u8),
    Wide(u64),
}

#[test]
fn the_tally_sees_untagged_variants_but_not_their_order() {
    use Number::{Narrow, Wide};

    #[derive(Serialize, Persistent)]
    enum Mixed {
        Tagged,
        #[serde(untagged)]
        Bare(u8),
    }

    assert_eq!(
        variant_tally(&[Narrow(1), Wide(1)]),
        variant_tally(&[Wide(2), Narrow(2)])
    );
    assert_ne!(
        variant_tally(&[Wide(1), Wide(1)]),
        variant_tally(&[Narrow(1), Narrow(1)])
    );
    assert_eq!(
        variant_tally(&Arc::new(Mutex::new(Wide(1)))),
        variant_tally(&Wide(1))
    );
    assert_ne!(
        variant_tally(&Mixed::Bare(1)),
        variant_tally(&Mixed::Tagged)
    );
}
