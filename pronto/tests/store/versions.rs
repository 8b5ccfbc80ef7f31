//! `version` and `from` on types inside the root. `v1` is the first release of each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;

use pronto::prelude::*;
use pronto::{Lock, Snapshots};
use pronto_testkit::{TempDir, contents, copy_dir, temp_dir};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::assert_error;

macro_rules! types {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Persistent)]
        $item
    )*};
}

mod v1 {
    use super::*;

    types! {
        pub struct Order { pub dollars: u32 }
        #[serde(transparent)]
        pub struct Price(pub u8);
        /// A generic holder needs the bounds that `from` adds.
        #[serde(bound = "")]
        #[persistent(name = "Stump")]
        pub struct Tree<T: Value> { pub leaf: T, pub below: Vec<super::Tree<T>> }
        pub struct Stump<T> { pub leaf: T, pub below: Vec<Stump<T>> }
    }
}

types! {
    #[persistent(name = "Order", version = 2, from = v1::Order)]
    struct OrderV2 { cents: u64 }

    #[persistent(version = 3, from = OrderV2)]
    enum Order { Paid(u64) }

    /// Its old bytes would read as new ones, and its new ones as old.
    #[serde(transparent)]
    #[persistent(version = 2, from = v1::Price)]
    struct Price(u64);

    #[persistent(name = "Stump", version = 2, from = v1::Tree<T>)]
    #[serde(bound = "")]
    pub struct Tree<T: Value>(T, Vec<Tree<T>>);
}

impl From<v1::Order> for OrderV2 {
    fn from(old: v1::Order) -> Self {
        assert_ne!(old.dollars, 13, "a bug in the conversion");
        let cents = u64::from(old.dollars) * 100;
        Self { cents }
    }
}

impl From<OrderV2> for Order {
    fn from(old: OrderV2) -> Self {
        Self::Paid(old.cents + 1)
    }
}

impl From<v1::Price> for Price {
    fn from(old: v1::Price) -> Self {
        Self(u64::from(old.0.min(100)) * 2)
    }
}

impl<T: Value> From<v1::Tree<T>> for Tree<T> {
    fn from(old: v1::Tree<T>) -> Self {
        Self(old.leaf, old.below)
    }
}

fn order(dollars: u32) -> v1::Order {
    v1::Order { dollars }
}

pub trait Value: Debug + Persistent + Serialize + DeserializeOwned + Send + Sync {}
impl<T: Debug + Persistent + Serialize + DeserializeOwned + Send + Sync> Value for T {}

#[derive(Serialize, Deserialize, Persistent)]
struct Shop<T>(Vec<T>);

#[persistent]
impl<T> Shop<T> {
    fn add(&mut self, _note: &str, item: T) {
        self.0.push(item);
    }
}

/// A store that was killed with `stored` in its checkpoint and `logged` in its log.
fn killed<T: Value>(stored: T, logged: Option<T>) -> TempDir {
    let (dir, copy) = (temp_dir(), temp_dir());
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open(&dir)
        .unwrap();
    let shop: PShop<T> = store
        .get_or_create_with("shop", || Shop(vec![stored]))
        .unwrap();
    logged
        .into_iter()
        .for_each(|item| shop.add("note", item).unwrap());
    store.sync().unwrap();
    copy_dir(&dir, &copy);
    copy
}

fn items<T: Value>(dir: &TempDir) -> pronto::Result<String> {
    let shop: PShop<T> = Store::open(dir)?.get_object("shop")?;
    Ok(format!("{:?}", shop.read()?.0))
}

/// Converts `old` from a checkpoint and from a log, and opens the result twice.
#[track_caller]
fn assert_converts<Old: Value, New: Value>(old: impl Fn() -> Old, new: New) {
    let dir = killed(old(), Some(old()));
    for _ in 0..2 {
        assert_eq!(items::<New>(&dir).unwrap(), format!("{:?}", [&new, &new]));
    }
    assert_error!(items::<Old>(&dir), WrongVersion, "newer program");
}

#[track_caller]
fn assert_refused<Old: Value, New: Value>(old: Old, words: &str) {
    let dir = killed(old, None);
    let before = contents(&dir);
    let error = items::<New>(&dir).unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
    assert!(contents(&dir) == before);
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
struct Wrapper<T>(T);

#[derive(Debug, Serialize, Deserialize, Persistent)]
enum Variant<T> {
    One(T),
    Two(u8, T),
    Named { inner: T },
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
struct Everywhere<T: Ord> {
    field: T,
    options: [Option<Option<Box<T>>>; 3],
    variants: [Variant<T>; 3],
    map: BTreeMap<T, Wrapper<T>>,
    set: BTreeSet<(u8, T)>,
    hashed: HashMap<u8, Lock<Result<T, ()>>>,
    bytes: ([u8; 2], Vec<u8>),
    #[serde(flatten)]
    beside: BTreeMap<String, u8>,
}

fn everywhere<T: Ord>(value: impl Fn(u8) -> T) -> Everywhere<T> {
    Everywhere {
        field: value(1),
        options: [None, Some(None), Some(Some(Box::new(value(2))))],
        variants: [
            Variant::One(value(3)),
            Variant::Two(0, value(4)),
            Variant::Named { inner: value(5) },
        ],
        map: [6, 7].map(|n| (value(n), Wrapper(value(n + 2)))).into(),
        set: [(0, value(10)), (0, value(11))].into(),
        hashed: [(0, Lock::new(Ok(value(12))))].into(),
        bytes: ([1, 200], vec![3, 250]),
        beside: [("other".to_owned(), 1)].into(),
    }
}

#[test]
fn each_value_is_converted_once_wherever_it_is() {
    let paid = |n| Order::Paid(u64::from(n) * 100 + 1);
    assert_converts(|| everywhere(|n| order(n.into())), everywhere(paid));
    assert_converts(
        || everywhere(v1::Price),
        everywhere(|n| Price(u64::from(n) * 2)),
    );
    assert_converts(|| OrderV2 { cents: 5 }, Order::Paid(6));
}

#[test]
fn values_that_grow_are_converted_across_many_blocks() {
    let old: Vec<_> = (0..150_000).map(|n| v1::Price((n % 100) as u8)).collect();
    let new: Vec<_> = old.iter().cloned().map(Price::from).collect();
    assert!(items::<Vec<Price>>(&killed(old, None)).unwrap() == format!("{:?}", [new]));
}

#[test]
fn an_old_version_may_hold_outdated_types_and_itself() {
    let stump = |n, below| v1::Stump {
        leaf: v1::Price(n),
        below,
    };
    let tree = |n, below| Tree(Price(n), below);
    assert_converts(
        || stump(1, vec![stump(2, vec![stump(3, vec![])])]),
        tree(2, vec![tree(4, vec![tree(6, vec![])])]),
    );
}

#[test]
fn a_type_that_keeps_its_old_version_beside_it_is_still_converted() {
    let dir = killed((order(1), order(2)), None);
    let read_only = Store::options().read_only(true).open(&dir).unwrap();
    assert_error!(
        read_only.get_object::<PShop<(v1::Order, Order)>>("shop"),
        WrongVersion
    );
    let expected = "[(Order { dollars: 1 }, Paid(201))]";
    assert_eq!(items::<(v1::Order, Order)>(&dir).unwrap(), expected);
}

#[test]
fn a_place_that_hides_a_value_is_an_error_that_touches_nothing() {
    types! {
        struct Flat<T> { #[serde(flatten)] inner: T }
        #[serde(untagged)] enum Untagged<T> { One(T) }
        #[serde(tag = "kind")] enum Tagged<T> { One { inner: T } }
        #[serde(bound(deserialize = "T: DeserializeOwned"))]
        struct With<T>(u8, #[serde(deserialize_with = "T::deserialize")] T);
        struct Beside<T>(T, #[persistent(foreign)] Vec<T>);
    }
    assert_refused::<_, Flat<OrderV2>>(
        Flat { inner: order(1) },
        "`inner` of `Flat`, which is flattened",
    );
    assert_refused::<_, Untagged<Price>>(Untagged::One(v1::Price(1)), "inside `Untagged`");
    assert_refused::<_, Tagged<Price>>(
        Tagged::One {
            inner: v1::Price(1),
        },
        "inside `Tagged`",
    );
    assert_refused::<_, With<Price>>(With(0, v1::Price(1)), "code of its own");
    assert_refused::<_, Beside<Price>>(Beside(v1::Price(1), vec![]), "foreign");
}

#[test]
fn a_conversion_that_fails_or_loses_a_key_touches_nothing() {
    assert_refused::<_, Vec<Order>>(vec![order(1), order(13)], "a bug in the conversion");
    let map = BTreeMap::from([101, 102].map(|n| (v1::Price(n), n)));
    assert_refused::<_, BTreeMap<Price, u8>>(map, "equal keys");
}

#[test]
fn a_new_value_that_would_come_back_as_another_is_refused() {
    types! {
        #[serde(untagged)]
        #[persistent(version = 2, from = v1::Price)]
        enum Price { Net(u8), Gross(u8) }
    }
    impl From<v1::Price> for Price {
        fn from(old: v1::Price) -> Self {
            [Self::Net, Self::Gross][usize::from(old.0)](1)
        }
    }
    assert_converts(|| v1::Price(0), Price::Net(1));
    assert_refused::<_, Price>(v1::Price(1), "read alike");
}

#[test]
fn a_version_with_no_from_is_still_refused() {
    types! {
        #[persistent(version = 2)]
        struct Price(u8);
    }
    let dir = killed((order(1), v1::Price(1)), None);
    assert_error!(items::<(Order, Price)>(&dir), WrongVersion);
}

#[test]
fn an_argument_that_could_hide_a_value_is_not_replayed() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Request<T> {
        One(T),
    }

    #[derive(Serialize, Deserialize, Persistent)]
    struct Till<T>(Vec<T>);

    #[persistent]
    impl<T> Till<T> {
        fn handle(&mut self, request: Request<T>) {
            let Request::One(item) = request;
            self.0.push(item);
        }
    }

    let (dir, copy) = (temp_dir(), temp_dir());
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open(&dir)
        .unwrap();
    let till: PTill<v1::Price> = store.get_or_create_with("till", || Till(vec![])).unwrap();
    till.handle(Request::One(v1::Price(1))).unwrap();
    store.sync().unwrap();
    copy_dir(&dir, &copy);
    let reopened = Store::open(&copy)
        .unwrap()
        .get_object::<PTill<Price>>("till");
    assert_error!(reopened, ReplayFailed, "Request", "old build");
}

#[test]
fn a_root_needs_the_old_impl_only_for_calls_in_the_log() {
    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(name = "Shop")]
    struct Bare<T>(Vec<T>);

    #[derive(Serialize, Deserialize, Persistent)]
    #[persistent(name = "Shop", version = 2, from = Bare<T>)]
    struct Queue<T>(Vec<T>);

    impl<T> From<Bare<T>> for Queue<T> {
        fn from(Bare(mut items): Bare<T>) -> Self {
            items.reverse();
            Self(items)
        }
    }

    #[persistent]
    impl<T> Queue<T> {
        fn add(&mut self, _note: &str, item: T) {
            self.0.push(item);
        }
    }

    let dir = killed(1u8, Some(2));
    let open = || Store::open(&dir).unwrap();
    assert_error!(
        open().get_object::<PQueue<u8>>("shop"),
        Incompatible,
        "1 call(s)"
    );
    let store = open();
    store.get_object::<PShop<u8>>("shop").unwrap();
    store.close().unwrap();
    assert_eq!(
        open()
            .get_object::<PQueue<u8>>("shop")
            .unwrap()
            .read()
            .unwrap()
            .0,
        [2, 1]
    );
}
