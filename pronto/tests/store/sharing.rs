//! A value that two paths reach and that can change: it stays shared, or there is no checkpoint.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU8;
use std::sync::{Arc, Mutex, RwLock, Weak};

use pronto::__testing::sharing;
use pronto::prelude::*;
use pronto::{Foreign, Lock, Snapshots};
use pronto_testkit::temp_dir;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::assert_error;

/// Stored as serde's `rc` feature stores it.
#[derive(Clone, Default, Persistent)]
pub struct Account(pub Arc<Mutex<i64>>);

impl Serialize for Account {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (*self.0).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Account {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Mutex::deserialize(deserializer).map(|balance| Self(Arc::new(balance)))
    }
}

type Accounts = BTreeMap<String, Account>;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Bank {
    split: Accounts,
    #[serde(deserialize_with = "all_joint")]
    joined: Accounts,
}

fn all_joint<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Accounts, D::Error> {
    let mut accounts = Accounts::deserialize(deserializer)?;
    if let Some(first) = accounts.values().next().cloned() {
        accounts.values_mut().for_each(|it| *it = first.clone());
    }
    Ok(accounts)
}

#[persistent]
impl Bank {
    fn open_joint(&mut self, is_joined: bool) {
        let account = Account(Arc::new(Mutex::new(100)));
        let accounts = ["ada", "bob"].map(|who| (who.to_owned(), account.clone()));
        *(if is_joined {
            &mut self.joined
        } else {
            &mut self.split
        }) = accounts.into();
    }

    fn withdraw(&mut self, who: &str, amount: i64) -> i64 {
        let account = self.split.get(who).or(self.joined.get(who)).unwrap();
        let mut balance = account.0.lock().unwrap();
        *balance -= amount;
        *balance
    }

    fn close_account(&mut self, who: &str) {
        self.split.remove(who);
    }
}

#[test]
fn a_checkpoint_that_would_split_a_value_is_refused_and_nothing_is_lost() -> pronto::Result<()> {
    let dir = temp_dir();
    let open = || Store::options().snapshots(Snapshots::Manual).open(&dir);
    let store = open()?;
    let bank: PBank = store.get_or_create("bank")?;
    bank.open_joint(false)?;
    bank.withdraw("ada", 10)?;
    assert_error!(bank.checkpoint(), Unstorable, "of `Account`", "by its key");
    assert_error!(store.close(), Unstorable, "separate copies");

    let store = open()?;
    let bank: PBank = store.get_or_create("bank")?;
    assert_eq!(
        (bank.withdraw("ada", 90)?, bank.withdraw("bob", 0)?),
        (0, 0)
    );
    bank.close_account("bob")?;
    store.close()
}

#[test]
fn sharing_that_deserializing_restores_is_checkpointed() -> pronto::Result<()> {
    let dir = temp_dir();
    let store = Store::open(&dir)?;
    store.get_or_create::<PBank>("bank")?.open_joint(true)?;
    store.close()?;
    let bank: PBank = Store::open(&dir)?.get_object("bank")?;
    assert_eq!(bank.recovery().replayed, 0);
    assert_eq!(
        (bank.withdraw("ada", 90)?, bank.withdraw("bob", 0)?),
        (10, 10)
    );
    Ok(())
}

#[derive(Persistent)]
struct Pair<A, B> {
    first: A,
    second: B,
}

fn twice<T: Persistent>(value: T) -> Result<(), String> {
    let first = Arc::new(value);
    let second = vec![Some(first.clone())];
    sharing(&Pair { first, second }).map(drop)
}

#[derive(Persistent)]
enum Entry {
    Fixed(String),
    Counter(AtomicU8),
    Outside(#[persistent(foreign)] Mutex<()>),
}

#[test]
fn whatever_can_change_is_found_and_its_field_named() {
    for outcome in [
        twice(Mutex::new(1)),
        twice(RwLock::new(1)),
        twice(Lock::new(1)),
        twice(Foreign(Mutex::new(1))),
        twice(vec![Arc::new(Entry::Counter(1.into()))]),
        twice(Entry::Outside(Mutex::new(()))),
    ] {
        assert!(outcome.unwrap_err().starts_with("field `second` of `Pair`"));
    }
}

#[test]
fn what_cannot_change_or_has_one_path_is_free() {
    assert_eq!(twice(String::new()), Ok(()));
    assert_eq!(twice(Foreign(String::new())), Ok(()));
    assert_eq!(twice(Entry::Fixed(String::new())), Ok(()));
    let held_outside = Arc::new(Mutex::new(1));
    assert!(sharing(&(held_outside.clone(), Weak::<u8>::new())).is_ok());
    // Entering this lock would hang.
    let state = (Mutex::new(Arc::new(1)), Arc::new(1));
    let _held = state.0.lock().unwrap();
    assert!(sharing(&state).is_ok());
}

#[test]
fn a_live_weak_and_a_cycle_are_refused() {
    let first = Arc::new(1);
    let second = Arc::downgrade(&first);
    let refusal = sharing(&Pair { first, second }).unwrap_err();
    assert!(refusal.starts_with("field `second` of `Pair` holds a `Weak`"));

    #[derive(Default, Persistent)]
    struct Node(Mutex<Option<Arc<Node>>>);
    let node = Arc::new(Node::default());
    *node.0.lock().unwrap() = Some(node.clone());
    assert!(sharing(&node).unwrap_err().contains("of `Node`"));
    node.0.lock().unwrap().take();
}
