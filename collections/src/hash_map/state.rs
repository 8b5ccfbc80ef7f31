//! The state of the hash map: how it reads, converts and is serialised, all as a `HashMap` does.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Index;

use pronto::Persistent;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::HashMapIter;
use crate::shards::Shards;

/// The state of a [`PHashMap`](crate::PHashMap). It reads like a [`HashMap`].
#[derive(Clone, Persistent)]
#[persistent(name = "PHashMap", __collection)]
pub struct HashMapState<K, V>(pub(super) Shards<K, V>);

impl<K, V> HashMapState<K, V> {
    /// How many entries it holds.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entries, in an order that differs from run to run.
    pub fn iter(&self) -> HashMapIter<'_, K, V> {
        HashMapIter(self.0.iter())
    }

    /// The keys, in the order of [`iter`](Self::iter).
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &K> + Clone {
        self.iter().map(|(key, _)| key)
    }

    /// The values, in the order of [`iter`](Self::iter).
    pub fn values(&self) -> impl ExactSizeIterator<Item = &V> + Clone {
        self.iter().map(|(_, value)| value)
    }
}

impl<K: Hash + Eq, V> HashMapState<K, V> {
    /// The value of `key`.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map(|(_, value)| value)
    }

    /// The stored key that equals `key`, and its value.
    pub fn get_key_value<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map(|(key, value)| (key, value))
    }

    /// Whether `key` has a value.
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.get(key).is_some()
    }
}

impl<K: Hash + Eq + Borrow<Q>, Q: Hash + Eq + ?Sized, V> Index<&Q> for HashMapState<K, V> {
    type Output = V;

    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("the map has no such key")
    }
}

impl<K, V> Default for HashMapState<K, V> {
    fn default() -> Self {
        Self(Shards::default())
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for HashMapState<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<K: Hash + Eq, V: PartialEq> PartialEq for HashMapState<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self
                .iter()
                .all(|(key, value)| other.get(key) == Some(value))
    }
}

impl<K: Hash + Eq, V: Eq> Eq for HashMapState<K, V> {}

impl<K: Hash + Eq, V> FromIterator<(K, V)> for HashMapState<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}

impl<K: Hash + Eq, V, S> From<HashMap<K, V, S>> for HashMapState<K, V> {
    fn from(twin: HashMap<K, V, S>) -> Self {
        twin.into_iter().collect()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher + Default> From<HashMapState<K, V>> for HashMap<K, V, S> {
    fn from(state: HashMapState<K, V>) -> Self {
        state.into_iter().collect()
    }
}

impl<K, V> IntoIterator for HashMapState<K, V> {
    type Item = (K, V);
    type IntoIter = std::vec::IntoIter<(K, V)>;

    fn into_iter(mut self) -> Self::IntoIter {
        self.0.drain().into_iter()
    }
}

impl<'a, K, V> IntoIterator for &'a HashMapState<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = HashMapIter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K: Serialize, V: Serialize> Serialize for HashMapState<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self)
    }
}

impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Deserialize<'de>
    for HashMapState<K, V>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer
            .deserialize_map(Filler(Shards::default()))
            .map(Self)
    }
}

/// Decodes straight into the shards, so that loading needs no second copy.
struct Filler<K, V>(Shards<K, V>);

impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Visitor<'de> for Filler<K, V> {
    type Value = Shards<K, V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self::Value, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.put(entry);
        }
        Ok(self.0)
    }
}
