//! [`PVecDeque`]: its state, its logged operations and the methods that are its own.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::mem::replace;
use std::ops::RangeBounds;

use pronto::{Handle, Persistent, Result, persistent};
use serde::{Deserialize, Serialize};

use crate::Element;
use crate::positions::{Checked, Runs, Span, gap, item_at, reorder};

/// The state of a [`PVecDeque`]. It derefs to a [`VecDeque`].
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, Persistent)]
#[serde(transparent)]
#[persistent(name = "PVecDeque")]
pub struct VecDequeState<T>(VecDeque<T>);

wraps!(VecDequeState<T>, VecDeque<T>);

sequence_operations! {
    PVecDeque, VecDequeState, make_contiguous;

    #[inline]
    #[op(name = "push_back", revision = 1)]
    fn op_push_back(&mut self, item: T) {
        self.0.push_back(item);
    }

    #[op(name = "push_front", revision = 1)]
    fn op_push_front(&mut self, item: T) {
        self.0.push_front(item);
    }

    #[op(name = "pop_back", revision = 1)]
    fn op_pop_back(&mut self) -> Option<T> {
        self.0.pop_back()
    }

    #[inline]
    #[op(name = "pop_front", revision = 1)]
    fn op_pop_front(&mut self) -> Option<T> {
        self.0.pop_front()
    }

    #[inline]
    #[op(name = "remove", revision = 1)]
    fn op_remove(&mut self, index: usize) -> Option<T> {
        self.0.remove(index)
    }

    #[op(name = "swap_remove_back", revision = 1)]
    fn op_swap_remove_back(&mut self, index: usize) -> Option<T> {
        self.0.swap_remove_back(index)
    }

    #[op(name = "swap_remove_front", revision = 1)]
    fn op_swap_remove_front(&mut self, index: usize) -> Option<T> {
        self.0.swap_remove_front(index)
    }
}

impl<T: Element> PVecDeque<T> {
    /// Adds `item` at the back.
    #[inline]
    pub fn push_back(&self, item: T) -> Result<()> {
        self.op_push_back(item)
    }

    /// Removes the item at the back, and returns it.
    #[inline]
    pub fn pop_back(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop_back()
    }

    /// Removes the item at the back and returns it, if `wanted` is true of it.
    pub fn pop_back_if(&self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.pop_checked(VecDeque::back, wanted, Self::pop_back)
    }

    /// The item at the back.
    pub fn back(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.back().cloned())
    }

    /// Removes the item at `index`, if there is one. The item at the back takes its place.
    pub fn swap_remove_back(&self, index: usize) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_swap_remove_back(index)
    }

    /// Adds `item` at the front.
    #[inline]
    pub fn push_front(&self, item: T) -> Result<()> {
        self.op_push_front(item)
    }

    /// Removes the item at the front, and returns it.
    #[inline]
    pub fn pop_front(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop_front()
    }

    /// Removes the item at the front and returns it, if `wanted` is true of it.
    pub fn pop_front_if(&self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.pop_checked(VecDeque::front, wanted, Self::pop_front)
    }

    /// The item at the front.
    pub fn front(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.front().cloned())
    }

    /// Removes the item at `index`, if there is one. The item at the front takes its place.
    pub fn swap_remove_front(&self, index: usize) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_swap_remove_front(index)
    }

    /// Removes the item at `index`, if there is one, and closes the gap.
    pub fn remove(&self, index: usize) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_remove(index)
    }

    sequence_methods!(VecDeque<T>);
}
