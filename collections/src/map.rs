//! [`PMap`]: its state, its logged operations and the methods that are its own.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::RangeBounds;

use pronto::{Handle, Persistent, Result, persistent};
use serde::{Deserialize, Serialize};

use crate::Element;
use crate::positions::check_keys;
use crate::shared::cloned;

/// The state of a [`PMap`]. It derefs to a [`BTreeMap`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, Persistent)]
#[serde(transparent)]
#[persistent(name = "PMap")]
pub struct MapState<K: Ord, V>(BTreeMap<K, V>);

wraps!(MapState<K: Ord, V>, BTreeMap<K, V>);

#[persistent(handle = PMap)]
impl<K: Ord, V: Clone> MapState<K, V> {
    #[inline]
    #[op(name = "insert", revision = 1)]
    fn op_insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.insert(key, value)
    }

    #[op(name = "get_or_insert", revision = 1)]
    fn op_get_or_insert(&mut self, key: K, value: V) -> V {
        self.0.entry(key).or_insert(value).clone()
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    #[op(name = "remove_entry", revision = 1)]
    fn op_remove_entry(&mut self, key: &K) -> Option<(K, V)> {
        self.0.remove_entry(key)
    }

    #[op(name = "remove_all", revision = 1)]
    fn op_remove_all(&mut self, keys: &[K]) {
        for key in keys {
            self.0.remove(key);
        }
    }

    #[op(name = "pop_first", revision = 1)]
    fn op_pop_first(&mut self) -> Option<(K, V)> {
        self.0.pop_first()
    }

    #[op(name = "pop_last", revision = 1)]
    fn op_pop_last(&mut self) -> Option<(K, V)> {
        self.0.pop_last()
    }

    #[op(name = "split_off", revision = 1)]
    fn op_split_off(&mut self, key: &K) -> BTreeMap<K, V> {
        self.0.split_off(key)
    }

    #[op(name = "extend", revision = 1)]
    fn op_extend(&mut self, items: Vec<(K, V)>) {
        self.0.extend(items);
    }

    #[op(name = "clear", revision = 1)]
    fn op_clear(&mut self) {
        self.0.clear();
    }

    fn copy_of<Q: Ord + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.get(key).cloned()
    }

    fn count(&self) -> usize {
        self.len()
    }
}

map_client!(__PMapClient, MapState, Ord);

impl<K: Element + Ord, V: Element + Clone> PMap<K, V> {
    /// The value of `key`.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        Ok(self.read()?.get(key).cloned())
    }

    /// The stored key that equals `key`, and its value.
    pub fn get_key_value<Q>(&self, key: &Q) -> Result<Option<(K, V)>>
    where
        K: Borrow<Q> + Clone,
        Q: Ord + ?Sized,
    {
        Ok(self.read()?.get_key_value(key).map(cloned))
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        Ok(self.read()?.contains_key(key))
    }

    /// Clones of the entries whose keys are in `range`. `read()?.range(..)` borrows them.
    pub fn range<Q, R>(&self, range: R) -> Result<Vec<(K, V)>>
    where
        K: Borrow<Q> + Clone,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        check_keys(&range)?;
        Ok(self.read()?.range(range).map(cloned).collect())
    }

    /// The entry with the least key.
    pub fn first_key_value(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        Ok(self.read()?.first_key_value().map(cloned))
    }

    /// Removes the entry with the least key, and returns it.
    pub fn pop_first(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        self.op_pop_first()
    }

    /// The entry with the greatest key.
    pub fn last_key_value(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        Ok(self.read()?.last_key_value().map(cloned))
    }

    /// Removes the entry with the greatest key, and returns it.
    pub fn pop_last(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        self.op_pop_last()
    }

    /// Removes the entries from `key` on, and returns them.
    pub fn split_off<Q>(&self, key: &Q) -> Result<BTreeMap<K, V>>
    where
        K: Borrow<Q> + Clone,
        Q: ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.op_split_off(&key.to_owned().into())
    }

    map_methods!(BTreeMap<K, V>, Ord);
}
