//! [`PHashMap`]: its logged operations and the methods that are its own.
//!
//! The operations must stay private: `shards` relies on that.

mod state;

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use pronto::{Handle, Result, persistent};

pub use self::state::HashMapState;
use crate::Element;
use crate::shards::set_value;

#[persistent(handle = PHashMap)]
impl<K: Hash + Eq, V: Clone> HashMapState<K, V> {
    #[inline]
    #[op(name = "insert", revision = 1)]
    fn op_insert(&self, key: K, value: V) -> Option<V> {
        self.0.entry(key, |key, entry| set_value(entry, key, value))
    }

    #[op(name = "get_or_insert", revision = 1)]
    fn op_get_or_insert(&self, key: K, value: V) -> V {
        self.0.entry(key, |key, entry| {
            entry.or_insert((key, value)).get().1.clone()
        })
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|(_, value)| value)
    }

    #[op(name = "remove_entry", revision = 1)]
    fn op_remove_entry(&self, key: &K) -> Option<(K, V)> {
        self.0.remove(key)
    }

    #[op(name = "remove_all", revision = 1)]
    fn op_remove_all(&mut self, keys: &[K]) {
        for key in keys {
            self.0.remove(key);
        }
    }

    #[op(name = "drain", revision = 1)]
    fn op_drain(&mut self) -> Vec<(K, V)> {
        self.0.drain()
    }

    #[op(name = "extend", revision = 1)]
    fn op_extend(&mut self, items: Vec<(K, V)>) {
        items.into_iter().for_each(|entry| self.0.put(entry));
    }

    #[op(name = "clear", revision = 1)]
    fn op_clear(&mut self) {
        self.0.clear();
    }

    fn copy_of<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.get(key).cloned()
    }

    fn count(&self) -> usize {
        self.len()
    }

    /// Its arguments are shared references, so it runs beside operations.
    #[inline]
    fn find<Q, R, F>(&self, key: &Q, look: &F) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        F: Fn(&(K, V)) -> R,
    {
        self.0.find(key, look)
    }
}

map_client!(__PHashMapClient, HashMapState, Hash + Eq);

impl<K: Element + Hash + Eq, V: Element + Clone> PHashMap<K, V> {
    /// The value of `key`.
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.find(key, &|(_, value)| value.clone())
    }

    /// The stored key that equals `key`, and its value.
    pub fn get_key_value<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<Option<(K, V)>>
    where
        K: Borrow<Q> + Clone,
    {
        self.find(key, &Clone::clone)
    }

    /// Whether `key` has a value.
    #[inline]
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        Ok(self.find(key, &|_| ())?.is_some())
    }

    /// Removes every entry, and returns them in no particular order.
    pub fn drain(&self) -> Result<Vec<(K, V)>>
    where
        K: Clone,
    {
        self.op_drain()
    }

    map_methods!(HashMap<K, V>, Hash + Eq);
}
