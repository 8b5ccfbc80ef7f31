//! The borrowing iterators of the states that wrap no std type. They keep each layout private.

use std::collections::binary_heap;
use std::fmt;
use std::iter::FusedIterator;

use crate::binary_heap::Ticketed;
use crate::shards;

macro_rules! iterator {
    ($(#[$doc:meta])* $name:ident<$($param:ident),*>($inner:ty), $item:ty, $pick:expr) => {
        $(#[$doc])*
        #[must_use = "an iterator does nothing until it is consumed"]
        pub struct $name<'a, $($param),*>(pub(crate) $inner);

        impl<'a, $($param),*> Iterator for $name<'a, $($param),*> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.0.next().map($pick)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }
        }

        impl<$($param),*> ExactSizeIterator for $name<'_, $($param),*> {}
        impl<$($param),*> FusedIterator for $name<'_, $($param),*> {}

        impl<$($param),*> Clone for $name<'_, $($param),*> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<$($param: fmt::Debug),*> fmt::Debug for $name<'_, $($param),*> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_list().entries(self.clone()).finish()
            }
        }
    };
}

iterator! {
    /// The items of a [`BinaryHeapState`](crate::BinaryHeapState), in no particular order.
    BinaryHeapIter<T>(binary_heap::Iter<'a, Ticketed<T>>), &'a T, |(item, _)| item
}

iterator! {
    /// The entries of a [`HashMapState`](crate::HashMapState), in no particular order.
    HashMapIter<K, V>(shards::Iter<'a, K, V>), (&'a K, &'a V), |entry| entry
}

iterator! {
    /// The items of a [`HashSetState`](crate::HashSetState), in no particular order.
    HashSetIter<T>(shards::Iter<'a, T, ()>), &'a T, |(item, ())| item
}
