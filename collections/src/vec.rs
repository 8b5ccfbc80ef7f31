//! [`PVec`]: its state, its logged operations and the methods that are its own.

use std::cmp::Ordering;
use std::mem::replace;
use std::ops::RangeBounds;

use pronto::{Handle, Persistent, Result, persistent};
use serde::{Deserialize, Serialize};

use crate::Element;
use crate::positions::{Checked, Runs, Span, gap, item_at, reorder};

/// The state of a [`PVec`]. It derefs to a [`Vec`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, Persistent)]
#[serde(transparent)]
#[persistent(name = "PVec")]
pub struct VecState<T>(Vec<T>);

wraps!(VecState<T>, Vec<T>);

sequence_operations! {
    PVec, VecState, as_mut_slice;

    #[inline]
    #[op(name = "push", revision = 1)]
    fn op_push(&mut self, item: T) {
        self.0.push(item);
    }

    #[inline]
    #[op(name = "pop", revision = 1)]
    fn op_pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&mut self, index: usize) -> Checked<T> {
        item_at(index, self.len()).map(|index| self.0.remove(index))
    }

    #[op(name = "swap_remove", revision = 1)]
    fn op_swap_remove(&mut self, index: usize) -> Checked<T> {
        item_at(index, self.len()).map(|index| self.0.swap_remove(index))
    }

    #[op(name = "splice", revision = 1)]
    fn op_splice(&mut self, start: usize, end: Option<usize>, items: Vec<T>) -> Checked<Vec<T>> {
        let range = Span { start, end }.within(self.len())?;
        Ok(self.0.splice(range, items).collect())
    }
}

impl<T: Element> PVec<T> {
    /// Adds `item` at the end.
    #[inline]
    pub fn push(&self, item: T) -> Result<()> {
        self.op_push(item)
    }

    /// Removes the last item, and returns it.
    #[inline]
    pub fn pop(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop()
    }

    /// Removes the last item and returns it, if `wanted` is true of it.
    pub fn pop_if(&self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.pop_checked(|items| items.last(), wanted, Self::pop)
    }

    /// The first item.
    pub fn first(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.get(0)
    }

    /// The last item.
    pub fn last(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.last().cloned())
    }

    /// Removes the item at `index` and returns it. The later items shift forward.
    pub fn remove(&self, index: usize) -> Result<T>
    where
        T: Clone,
    {
        Ok(self.op_remove(index)??)
    }

    /// Removes the item at `index` and returns it. The last item takes its place.
    pub fn swap_remove(&self, index: usize) -> Result<T>
    where
        T: Clone,
    {
        Ok(self.op_swap_remove(index)??)
    }

    /// Adds clones of `items` at the end.
    pub fn extend_from_slice(&self, items: &[T]) -> Result<()>
    where
        T: Clone,
    {
        self.op_extend(items.to_vec())
    }

    /// Replaces the items in `range` with `items`, and returns the old ones.
    pub fn splice(
        &self,
        range: impl RangeBounds<usize>,
        items: impl IntoIterator<Item = T>,
    ) -> Result<Vec<T>>
    where
        T: Clone,
    {
        let Span { start, end } = Span::of(&range);
        Ok(self.op_splice(start, end, items.into_iter().collect())??)
    }

    /// Keeps only the first of each run of equal items.
    pub fn dedup(&self) -> Result<()>
    where
        T: PartialEq,
    {
        self.dedup_by(T::eq)
    }

    /// Keeps only the first of each run of items with an equal `key`.
    pub fn dedup_by_key<K: PartialEq>(&self, mut key: impl FnMut(&T) -> K) -> Result<()> {
        self.dedup_by(|a, b| key(a) == key(b))
    }

    /// Removes each item for which `same(item, last item kept)` is true.
    pub fn dedup_by(&self, mut same: impl FnMut(&T, &T) -> bool) -> Result<()> {
        self.remove_chosen(|items| {
            let mut last_kept = None;
            Runs::rejected(items.iter().map(|item| {
                let is_kept = !last_kept.is_some_and(|last| same(item, last));
                if is_kept {
                    last_kept = Some(item);
                }
                is_kept
            }))
        })
    }

    /// The same as [`sort`](Self::sort).
    pub fn sort_unstable(&self) -> Result<()>
    where
        T: Ord,
    {
        self.sort()
    }

    /// The same as [`sort_by`](Self::sort_by).
    pub fn sort_unstable_by(&self, compare: impl FnMut(&T, &T) -> Ordering) -> Result<()> {
        self.sort_by(compare)
    }

    /// The same as [`sort_by_key`](Self::sort_by_key).
    pub fn sort_unstable_by_key<K: Ord>(&self, key: impl FnMut(&T) -> K) -> Result<()> {
        self.sort_by_key(key)
    }

    sequence_methods!(Vec<T>);
}
