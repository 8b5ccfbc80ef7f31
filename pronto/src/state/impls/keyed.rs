//! Maps, sets and heaps: containers in which an element's value decides its place.
//!
//! Restoring a key may change its hash or order, so a container whose keys have work is rebuilt, as
//! deserializing would build it. Otherwise values are restored in place.

use std::any::{TypeId, type_name};
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};

use crate::state::walk::Storage::{Checked, Nodes};
use crate::state::{Inspector, Persistent, Restorer, Shape};

/// Takes the container apart, restores each element, and puts it together again.
fn rebuild<C>(container: &mut C, mut restore: impl FnMut(&mut C::Item))
where
    C: Default + IntoIterator + FromIterator<C::Item>,
{
    let restored = std::mem::take(container).into_iter().map(|mut element| {
        restore(&mut element);
        element
    });
    *container = restored.collect();
}

fn is_std_hasher<S: 'static>() -> bool {
    TypeId::of::<S>() == TypeId::of::<RandomState>()
}

/// Whether a hasher is known to have no pointer, and to leave no padding in its table.
fn is_plain_hasher<S: 'static>() -> bool {
    is_std_hasher::<S>() || size_of::<S>() == 0 && align_of::<S>() <= align_of::<usize>()
}

/// Checks the `blocks` of a table, and says whether to go on to its entries. One with no capacity
/// is replaced after an image, and may point anywhere.
macro_rules! has_entries_inside {
    ($inspector:ident, $table:ident, $blocks:literal) => {{
        let is_kept = $table.capacity() > 0 && is_plain_hasher::<S>();
        // SAFETY: a table's own fields are pointers, counts and its hasher.
        unsafe {
            $inspector.blocks($table, if is_kept { $blocks } else { 0 }) && !$table.is_empty()
        }
    }};
}

/// Completes the shape of a hash table.
fn hashed_with<S: 'static, T>(shape: Shape<T>) -> Shape<T> {
    if is_plain_hasher::<S>() {
        return shape.allocates().needs_mending();
    }
    let hasher = type_name::<S>();
    shape.unfit(&format!(
        "the hasher `{hasher}`, which Pronto cannot see inside"
    ))
}

/// Whether a table from an image can no longer find its keys. A hasher with no bytes may take its
/// seed from a global that differs in each process. A lookup under a wrong seed succeeds by chance
/// about once in 128 tries, so a few keys settle it.
fn seed_changed<S: 'static>(found: impl Iterator<Item = bool>) -> bool {
    !is_std_hasher::<S>() && found.take(16).any(|found| !found)
}

macro_rules! hash_map {
    ($name:ident, $blocks:literal) => {
        impl<K, V, S> Persistent for $name<K, V, S>
        where
            K: Persistent + Eq + Hash,
            V: Persistent,
            S: BuildHasher + Default + 'static,
        {
            fn shape() -> Shape<Self> {
                // SAFETY: a table points only to memory of its own, unless it has none yet; then
                // `restore` replaces it. `hashed_with` judges the hasher.
                let shape = unsafe { Shape::new(stringify!($name)) };
                hashed_with::<S, _>(shape.element::<K>().element::<V>())
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                if has_entries_inside!(inspector, self, $blocks) {
                    inspector.entries(Checked, self);
                }
            }

            fn restore(&mut self, restorer: &Restorer) {
                if self.capacity() == 0 {
                    return restorer.reset(self, Self::default());
                }
                restorer.visit_all(self.values_mut());
                let found = self.keys().map(|key| self.contains_key(key));
                if restorer.wants::<K>() || restorer.after_image() && seed_changed::<S>(found) {
                    rebuild(self, |(key, _)| restorer.visit(key));
                }
            }
        }
    };
}

macro_rules! hash_set {
    ($name:ident, $blocks:literal) => {
        impl<T, S> Persistent for $name<T, S>
        where
            T: Persistent + Eq + Hash,
            S: BuildHasher + Default + 'static,
        {
            fn shape() -> Shape<Self> {
                // SAFETY: as for a hash map, of which a set is the keys.
                hashed_with::<S, _>(unsafe { Shape::new(stringify!($name)) }.element::<T>())
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                if has_entries_inside!(inspector, self, $blocks) {
                    inspector.owned(Checked, self);
                }
            }

            fn restore(&mut self, restorer: &Restorer) {
                if self.capacity() == 0 {
                    return restorer.reset(self, Self::default());
                }
                let found = self.iter().map(|element| self.contains(element));
                if restorer.wants::<T>() || restorer.after_image() && seed_changed::<S>(found) {
                    rebuild(self, |element| restorer.visit(element));
                }
            }
        }
    };
}

hash_map!(HashMap, 1);
hash_set!(HashSet, 1);

#[cfg(feature = "indexmap")]
mod indexed {
    use indexmap::{IndexMap, IndexSet};

    use super::*;

    // The entries, and a table of their places.
    hash_map!(IndexMap, 2);
    hash_set!(IndexSet, 2);
}

/// The table does not know its hasher, so restoring an element must not change its hash.
#[cfg(feature = "hashbrown")]
impl<T: Persistent> Persistent for hashbrown::HashTable<T> {
    fn shape() -> Shape<Self> {
        // SAFETY: as for a hash map, but with no hasher.
        let shape = unsafe { Shape::new("HashTable") };
        shape.element::<T>().allocates().needs_mending()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        // SAFETY: its own fields are a pointer and counts.
        if unsafe { inspector.blocks(self, usize::from(self.allocation_size() > 0)) }
            && !self.is_empty()
        {
            inspector.owned(Checked, self);
        }
    }

    fn restore(&mut self, restorer: &Restorer) {
        if self.allocation_size() == 0 {
            return restorer.reset(self, Self::new());
        }
        restorer.visit_all(self);
    }
}

impl<K: Persistent + Ord, V: Persistent> Persistent for BTreeMap<K, V> {
    fn shape() -> Shape<Self> {
        // SAFETY: it points only to its own nodes, and `restore` visits keys and values.
        let shape = unsafe { Shape::new("BTreeMap") };
        shape.element::<K>().element::<V>().allocates()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        // SAFETY: it is one.
        if unsafe { inspector.root(self) } {
            inspector.entries(Nodes, self);
        }
    }

    fn restore(&mut self, restorer: &Restorer) {
        restorer.visit_all(self.values_mut());
        if restorer.wants::<K>() {
            rebuild(self, |(key, _)| restorer.visit(key));
        }
    }
}

macro_rules! ordered {
    ($name:ident, |$this:ident, $inspector:ident| $inspect:expr) => {
        impl<T: Persistent + Ord> Persistent for $name<T> {
            fn shape() -> Shape<Self> {
                // SAFETY: it points only to memory of its own, and `restore` visits each element.
                unsafe { Shape::new(stringify!($name)) }
                    .element::<T>()
                    .allocates()
            }

            fn inspect(&self, $inspector: &mut Inspector<'_>) {
                let $this = self;
                $inspect
            }

            fn restore(&mut self, restorer: &Restorer) {
                rebuild(self, |element| restorer.visit(element));
            }
        }
    };
}

ordered!(BTreeSet, |set, inspector| {
    // SAFETY: a set is a map with no values.
    if unsafe { inspector.root(set) } {
        inspector.owned(Nodes, set);
    }
});
ordered!(BinaryHeap, |heap, inspector| {
    inspector.allocation(heap.as_slice(), heap.capacity() * size_of::<T>());
    inspector.slice(heap.as_slice());
});
