//! The state machine: keys, their values and their deadlines. It knows no sockets and no files.
//!
//! A key past its deadline is absent for every command. Only a write removes it, by the time that
//! was logged with that write, so a replay removes the same keys whenever it runs. The table of
//! keys is never iterated and the other containers are ordered, so nothing depends on hash order.

mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::num::NonZero;
use std::time::UNIX_EPOCH;

use pronto::Persistent;
use serde::{Deserialize, Serialize};

pub use self::read::Read;
pub use self::write::{Condition, End, ExpireIf, Lifetime, SetOptions, Write};
use super::reply::Reply;

/// Milliseconds since 1970.
pub type Time = i64;
type Key = Box<[u8]>;
type List = VecDeque<Vec<u8>>;
type Hash = BTreeMap<Vec<u8>, Vec<u8>>;
type Set = BTreeSet<Vec<u8>>;

/// The longest string, and the most that one `MGET` returns.
const MAX_STRING: usize = 512 << 20;
const WRONG_TYPE: Reply =
    Reply::error("WRONGTYPE Operation against a key holding the wrong kind of value");

/// One database.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Keyspace {
    entries: HashMap<Key, Entry>,
    /// Exactly the entries that have a deadline, soonest first.
    deadlines: BTreeSet<(Time, Key)>,
}

#[derive(Serialize, Deserialize, Persistent)]
struct Entry {
    value: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deadline: Option<NonZero<Time>>,
}

/// A collection is never empty. It is boxed to keep the entries of strings small.
#[derive(Serialize, Deserialize, Persistent)]
enum Value {
    String(Vec<u8>),
    List(Box<List>),
    Hash(Box<Hash>),
    Set(Box<Set>),
}

/// A type of value that commands can ask for.
trait Kind: Default {
    fn of(value: &Value) -> Result<&Self, Reply>;
    fn of_mut(value: &mut Value) -> Result<&mut Self, Reply>;
    fn into_value(self) -> Value;
}

macro_rules! kinds {
    ($($variant:ident: $type:ty),*) => {$(
        impl Kind for $type {
            fn of(value: &Value) -> Result<&Self, Reply> {
                let Value::$variant(inner) = value else { return Err(WRONG_TYPE) };
                Ok(inner)
            }

            fn of_mut(value: &mut Value) -> Result<&mut Self, Reply> {
                let Value::$variant(inner) = value else { return Err(WRONG_TYPE) };
                Ok(inner)
            }

            fn into_value(self) -> Value {
                Value::$variant(self.into())
            }
        }
    )*};
}

kinds!(String: Vec<u8>, List: List, Hash: Hash, Set: Set);

/// The time, which in a write is the one that is logged with it.
pub fn now() -> Time {
    let since = pronto::now().duration_since(UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as Time)
}

impl Entry {
    fn deadline(&self) -> Option<Time> {
        self.deadline.map(NonZero::get)
    }

    fn is_live(&self) -> bool {
        self.deadline().is_none_or(|deadline| now() <= deadline)
    }
}

impl Keyspace {
    /// When a [`Write::Sweep`] will next have something to remove.
    pub fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    fn live(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key).filter(|entry| entry.is_live())
    }

    fn get<K: Kind>(&self, key: &[u8]) -> Result<Option<&K>, Reply> {
        self.live(key).map(|entry| K::of(&entry.value)).transpose()
    }

    /// Removes the key, and returns whether it was live.
    fn remove(&mut self, key: &[u8]) -> bool {
        let Some(entry) = self.entries.remove(key) else {
            return false;
        };
        self.reschedule(key, entry.deadline(), None);
        entry.is_live()
    }

    /// Brings `deadlines` into line with an entry that has changed.
    fn reschedule(&mut self, key: &[u8], old: Option<Time>, new: Option<Time>) {
        if let Some(old) = old {
            self.deadlines.remove(&(old, key.into()));
        }
        if let Some(new) = new {
            self.deadlines.insert((new, key.into()));
            // Each new deadline pays for two old ones, so no load outruns the removal of keys.
            self.sweep(2);
        }
    }

    /// Removes up to `limit` keys that are past their deadlines.
    fn sweep(&mut self, limit: usize) {
        let now = now();
        for _ in 0..limit {
            if self.next_deadline().is_none_or(|deadline| now <= deadline) {
                break;
            }
            if let Some((_, key)) = self.deadlines.pop_first() {
                self.entries.remove(&key);
            }
        }
    }
}
