//! The state of the hash set: how it reads, converts and is serialised, all as a `HashSet` does.

use std::borrow::Borrow;
use std::collections::HashSet;
use std::fmt;
use std::hash::{BuildHasher, Hash};

use pronto::Persistent;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::HashSetIter;
use crate::shards::Shards;

/// The state of a [`PHashSet`](crate::PHashSet). It reads like a [`HashSet`].
#[derive(Clone, Persistent)]
#[persistent(name = "PHashSet", __collection)]
pub struct HashSetState<T>(pub(super) Shards<T, ()>);

impl<T> HashSetState<T> {
    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The items, in an order that differs from run to run.
    pub fn iter(&self) -> HashSetIter<'_, T> {
        HashSetIter(self.0.iter())
    }
}

impl<T: Hash + Eq> HashSetState<T> {
    /// The stored item that equals `item`.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, item: &Q) -> Option<&T>
    where
        T: Borrow<Q>,
    {
        self.0.get(item).map(|(item, ())| item)
    }

    /// Whether it holds `item`.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, item: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.get(item).is_some()
    }
}

impl<T> Default for HashSetState<T> {
    fn default() -> Self {
        Self(Shards::default())
    }
}

impl<T: fmt::Debug> fmt::Debug for HashSetState<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<T: Hash + Eq> PartialEq for HashSetState<T> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|item| other.contains(item))
    }
}

impl<T: Hash + Eq> Eq for HashSetState<T> {}

impl<T: Hash + Eq> FromIterator<T> for HashSetState<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self(items.into_iter().map(|item| (item, ())).collect())
    }
}

impl<T: Hash + Eq, S> From<HashSet<T, S>> for HashSetState<T> {
    fn from(twin: HashSet<T, S>) -> Self {
        twin.into_iter().collect()
    }
}

impl<T: Hash + Eq, S: BuildHasher + Default> From<HashSetState<T>> for HashSet<T, S> {
    fn from(state: HashSetState<T>) -> Self {
        state.into_iter().collect()
    }
}

impl<T> IntoIterator for HashSetState<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(mut self) -> Self::IntoIter {
        let items = self.0.drain().into_iter().map(|(item, ())| item);
        items.collect::<Vec<_>>().into_iter()
    }
}

impl<'a, T> IntoIterator for &'a HashSetState<T> {
    type Item = &'a T;
    type IntoIter = HashSetIter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Pronto ignores the order of a sequence whose type's name ends in `HashSet`.
struct AsHashSet<'a, T>(&'a HashSetState<T>);

impl<'a, T> IntoIterator for AsHashSet<'a, T> {
    type Item = &'a T;
    type IntoIter = HashSetIter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<T: Serialize> Serialize for HashSetState<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(AsHashSet(self))
    }
}

impl<'de, T: Deserialize<'de> + Hash + Eq> Deserialize<'de> for HashSetState<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let filler = Filler(Shards::default());
        deserializer.deserialize_seq(filler).map(Self)
    }
}

/// Decodes straight into the shards, so that loading needs no second copy.
struct Filler<T>(Shards<T, ()>);

impl<'de, T: Deserialize<'de> + Hash + Eq> Visitor<'de> for Filler<T> {
    type Value = Shards<T, ()>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self::Value, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.put((item, ()));
        }
        Ok(self.0)
    }
}
