//! [`PBinaryHeap`]: its state, its logged operations and its methods.
//!
//! Which of two equal items std's heap gives first depends on its layout, and replay must not. So
//! each item has a ticket that breaks ties by arrival. Tickets are neither stored nor logged: a
//! checkpoint lists the items in the order they would come out, and loading numbers them again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;

use pronto::{Handle, Persistent, Result, persistent};
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::positions::Runs;
use crate::{BinaryHeapIter, Element};

pub(crate) type Ticketed<T> = (T, Reverse<u64>);

/// The state of a [`PBinaryHeap`]. It reads like a [`BinaryHeap`].
#[derive(Clone, Persistent)]
#[persistent(name = "PBinaryHeap", __collection)]
pub struct BinaryHeapState<T: Ord> {
    items: BinaryHeap<Ticketed<T>>,
    tickets: u64,
}

#[persistent(handle = PBinaryHeap)]
impl<T: Ord> BinaryHeapState<T> {
    #[inline]
    #[op(name = "push", revision = 1)]
    fn op_push(&mut self, item: T) {
        self.items.push((item, Reverse(self.tickets)));
        self.tickets += 1;
    }

    #[inline]
    #[op(name = "pop", revision = 1)]
    fn op_pop(&mut self) -> Option<T> {
        self.items.pop().map(|(item, _)| item)
    }

    #[op(name = "drain", revision = 1)]
    fn op_drain(&mut self) -> Vec<T> {
        let ascending = std::mem::take(&mut self.items).into_sorted_vec();
        ascending.into_iter().rev().map(|(item, _)| item).collect()
    }

    /// Positions count in the order of popping.
    #[op(name = "remove_runs", revision = 1)]
    fn op_remove_runs(&mut self, runs: Runs) {
        *self = self.op_drain().into_iter().filter(runs.keeper()).collect();
    }

    #[op(name = "extend", revision = 1)]
    fn op_extend(&mut self, items: Vec<T>) {
        items.into_iter().for_each(|item| self.op_push(item));
    }

    #[op(name = "clear", revision = 1)]
    fn op_clear(&mut self) {
        self.items.clear();
    }
}

impl<T: Element + Ord> PBinaryHeap<T> {
    /// Adds `item`.
    #[inline]
    pub fn push(&self, item: T) -> Result<()> {
        self.op_push(item)
    }

    /// Removes the greatest item, and returns it. Of equal items, that is the earliest.
    #[inline]
    pub fn pop(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.op_pop()
    }

    /// Like [`pop`](Self::pop), if `wanted` is true of that item.
    pub fn pop_if(&self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>>
    where
        T: Clone,
    {
        self.batch(|heap| {
            let is_wanted = heap.read()?.peek().is_some_and(wanted);
            if is_wanted { heap.pop() } else { Ok(None) }
        })
    }

    /// The item that [`pop`](Self::pop) would return.
    pub fn peek(&self) -> Result<Option<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.peek().cloned())
    }

    /// Clones of all the items, least first: the reverse of the order of popping.
    pub fn to_sorted_vec(&self) -> Result<Vec<T>>
    where
        T: Clone,
    {
        Ok(self.read()?.in_order().rev().cloned().collect())
    }

    /// Removes every item, and returns them in the order of popping.
    pub fn drain(&self) -> Result<Vec<T>>
    where
        T: Clone,
    {
        self.op_drain()
    }

    /// Keeps only the items for which `keep` is true. It sees them in the order of popping.
    pub fn retain(&self, keep: impl FnMut(&T) -> bool) -> Result<()> {
        self.batch(|heap| {
            let runs = Runs::rejected(heap.read()?.in_order().map(keep));
            if runs.is_empty() {
                return Ok(());
            }
            heap.op_remove_runs(runs)
        })
    }

    /// Moves every item of `other` into the heap. On an error `other` keeps them.
    pub fn append(&self, other: &mut BinaryHeap<T>) -> Result<()>
    where
        T: Clone,
    {
        self.extend(other.iter().cloned()).map(|()| other.clear())
    }

    collection_methods!(T);
}

impl<T: Ord> BinaryHeapState<T> {
    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The item that would come out next.
    pub fn peek(&self) -> Option<&T> {
        self.items.peek().map(|(item, _)| item)
    }

    /// The items, in an order that a restart may change.
    pub fn iter(&self) -> BinaryHeapIter<'_, T> {
        BinaryHeapIter(self.items.iter())
    }

    fn in_order(&self) -> impl DoubleEndedIterator<Item = &T> {
        let mut items: Vec<_> = self.items.iter().collect();
        items.sort_unstable();
        items.into_iter().rev().map(|(item, _)| item)
    }
}

impl<T: Ord> Default for BinaryHeapState<T> {
    fn default() -> Self {
        Self::from_iter([])
    }
}

impl<T: Ord + fmt::Debug> fmt::Debug for BinaryHeapState<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.in_order()).finish()
    }
}

impl<T: Ord> FromIterator<T> for BinaryHeapState<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items: BinaryHeap<_> = items.into_iter().zip((0..).map(Reverse)).collect();
        let tickets = items.len() as u64;
        Self { items, tickets }
    }
}

impl<T: Ord> From<BinaryHeap<T>> for BinaryHeapState<T> {
    fn from(twin: BinaryHeap<T>) -> Self {
        twin.into_iter().collect()
    }
}

impl<T: Ord> From<BinaryHeapState<T>> for BinaryHeap<T> {
    fn from(state: BinaryHeapState<T>) -> Self {
        state.into_iter().collect()
    }
}

/// Gives the items in the order of popping, so that a migration keeps the order of equal ones.
impl<T: Ord> IntoIterator for BinaryHeapState<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(mut self) -> Self::IntoIter {
        self.op_drain().into_iter()
    }
}

impl<'a, T: Ord> IntoIterator for &'a BinaryHeapState<T> {
    type Item = &'a T;
    type IntoIter = BinaryHeapIter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T: Ord + Serialize> Serialize for BinaryHeapState<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.in_order())
    }
}

impl<'de, T: Ord + Deserialize<'de>> Deserialize<'de> for BinaryHeapState<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Filler(Self::default()))
    }
}

/// Decodes straight into the heap, so that loading needs no second copy.
struct Filler<T: Ord>(BinaryHeapState<T>);

impl<'de, T: Ord + Deserialize<'de>> Visitor<'de> for Filler<T> {
    type Value = BinaryHeapState<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self::Value, A::Error> {
        while let Some(item) = items.next_element()? {
            self.0.op_push(item);
        }
        Ok(self.0)
    }
}
