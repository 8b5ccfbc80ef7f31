//! [`PSet`]: its state, its logged operations and the methods that are its own.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::ops::RangeBounds;

use pronto::{Handle, Persistent, Result, persistent};
use serde::{Deserialize, Serialize};

use crate::Element;
use crate::positions::check_keys;

/// The state of a [`PSet`]. It derefs to a [`BTreeSet`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, Persistent)]
#[serde(transparent)]
#[persistent(name = "PSet")]
pub struct SetState<T: Ord>(BTreeSet<T>);

wraps!(SetState<T: Ord>, BTreeSet<T>);

#[persistent(handle = PSet)]
impl<T: Ord> SetState<T> {
    #[inline]
    #[op(name = "insert", revision = 1)]
    fn op_insert(&mut self, item: T) -> bool {
        self.0.insert(item)
    }

    #[op(name = "replace", revision = 1)]
    fn op_replace(&mut self, item: T) -> Option<T> {
        self.0.replace(item)
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&mut self, item: &T) -> bool {
        self.0.remove(item)
    }

    #[op(name = "take", revision = 1)]
    fn op_take(&mut self, item: &T) -> Option<T> {
        self.0.take(item)
    }

    #[op(name = "remove_all", revision = 1)]
    fn op_remove_all(&mut self, items: &[T]) {
        for item in items {
            self.0.remove(item);
        }
    }

    #[op(name = "pop_first", revision = 1)]
    fn op_pop_first(&mut self) -> Option<T> {
        self.0.pop_first()
    }

    #[op(name = "pop_last", revision = 1)]
    fn op_pop_last(&mut self) -> Option<T> {
        self.0.pop_last()
    }

    #[op(name = "split_off", revision = 1)]
    fn op_split_off(&mut self, item: &T) -> BTreeSet<T> {
        self.0.split_off(item)
    }

    #[op(name = "extend", revision = 1)]
    fn op_extend(&mut self, items: Vec<T>) {
        self.0.extend(items);
    }

    #[op(name = "clear", revision = 1)]
    fn op_clear(&mut self) {
        self.0.clear();
    }
}

impl<T: Element + Ord> PSet<T> {
    /// Whether it holds `item`.
    #[inline]
    pub fn contains<Q>(&self, item: &Q) -> Result<bool>
    where
        T: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        Ok(self.read()?.contains(item))
    }

    /// The stored item that equals `item`.
    pub fn get<Q>(&self, item: &Q) -> Result<Option<T>>
    where
        T: Borrow<Q> + Clone,
        Q: Ord + ?Sized,
    {
        Ok(self.read()?.get(item).cloned())
    }

    /// Clones of the items in `range`. `read()?.range(..)` borrows them.
    pub fn range<Q, R>(&self, range: R) -> Result<Vec<T>>
    where
        T: Borrow<Q> + Clone,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        check_keys(&range)?;
        Ok(self.read()?.range(range).cloned().collect())
    }

    /// The least item.
    pub fn first(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.first().cloned())
    }

    /// Removes the least item, and returns it.
    pub fn pop_first(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop_first()
    }

    /// The greatest item.
    pub fn last(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.last().cloned())
    }

    /// Removes the greatest item, and returns it.
    pub fn pop_last(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop_last()
    }

    /// Removes the items from `item` on, and returns them.
    pub fn split_off<Q>(&self, item: &Q) -> Result<BTreeSet<T>>
    where
        T: Borrow<Q> + Clone,
        Q: ToOwned<Owned: Into<T>> + ?Sized,
    {
        self.op_split_off(&item.to_owned().into())
    }

    set_methods!(BTreeSet<T>);
}
