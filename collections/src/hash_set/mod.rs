//! [`PHashSet`]: its logged operations and the methods that are its own.
//!
//! The operations must stay private: `shards` relies on that.

mod state;

use std::borrow::Borrow;
use std::collections::HashSet;
use std::hash::Hash;

use hashbrown::hash_table::Entry;
use pronto::{Handle, Result, persistent};

pub use self::state::HashSetState;
use crate::Element;
use crate::shards::set_value;

#[persistent(handle = PHashSet)]
impl<T: Hash + Eq> HashSetState<T> {
    #[inline]
    #[op(name = "insert", revision = 1)]
    fn op_insert(&self, item: T) -> bool {
        self.0
            .entry(item, |item, entry| set_value(entry, item, ()).is_none())
    }

    #[op(name = "replace", revision = 1)]
    fn op_replace(&self, item: T) -> Option<T> {
        self.0.entry(item, |item, entry| match entry {
            Entry::Occupied(found) => Some(std::mem::replace(&mut found.into_mut().0, item)),
            Entry::Vacant(place) => {
                place.insert((item, ()));
                None
            }
        })
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&self, item: &T) -> bool {
        self.0.remove(item).is_some()
    }

    #[op(name = "take", revision = 1)]
    fn op_take(&self, item: &T) -> Option<T> {
        self.0.remove(item).map(|(item, ())| item)
    }

    #[op(name = "remove_all", revision = 1)]
    fn op_remove_all(&mut self, items: &[T]) {
        for item in items {
            self.0.remove(item);
        }
    }

    #[op(name = "drain", revision = 1)]
    fn op_drain(&mut self) -> Vec<T> {
        self.0.drain().into_iter().map(|(item, ())| item).collect()
    }

    #[op(name = "extend", revision = 1)]
    fn op_extend(&mut self, items: Vec<T>) {
        items.into_iter().for_each(|item| self.0.put((item, ())));
    }

    #[op(name = "clear", revision = 1)]
    fn op_clear(&mut self) {
        self.0.clear();
    }

    /// Its arguments are shared references, so it runs beside operations.
    #[inline]
    fn find<Q, R, F>(&self, item: &Q, look: &F) -> Option<R>
    where
        T: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        F: Fn(&T) -> R,
    {
        self.0.find(item, |(item, ())| look(item))
    }
}

impl<T: Element + Hash + Eq> PHashSet<T> {
    /// Whether it holds `item`.
    #[inline]
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, item: &Q) -> Result<bool>
    where
        T: Borrow<Q>,
    {
        Ok(self.find(item, &|_| ())?.is_some())
    }

    /// The stored item that equals `item`.
    pub fn get<Q: Hash + Eq + ?Sized>(&self, item: &Q) -> Result<Option<T>>
    where
        T: Borrow<Q> + Clone,
    {
        self.find(item, &T::clone)
    }

    /// Removes every item, and returns them in no particular order.
    pub fn drain(&self) -> Result<Vec<T>>
    where
        T: Clone,
    {
        self.op_drain()
    }

    set_methods!(HashSet<T>);
}
