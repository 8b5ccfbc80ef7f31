//! The `pronto-collections` crate.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, VecDeque};
use std::fmt::Debug;
use std::iter::FusedIterator;
use std::ops::{Deref, Index};

use pronto::{Handle, Result};
use pronto_collections::{
    BinaryHeapIter, BinaryHeapState, Element, HashMapIter, HashMapState, HashSetIter, HashSetState,
    MapState, PBinaryHeap, PHashMap, PHashSet, PMap, PSet, PVec, PVecDeque, SetState,
    VecDequeState, VecState,
};

type Entry = (String, u8);

/// What all of them have, then what this one has.
macro_rules! collection {
    ($it:ident: $handle:ty, $state:ty, $twin:ty, $item:ty; $($more:tt)*) => {
        implement!($handle => Handle<State = $state> + Clone + Debug + Send + Sync);
        implement!($state => Element + Clone + Debug + Default + From<$twin> + Into<$twin>);
        implement!($state => FromIterator<$item> + IntoIterator<Item = $item>);
        implement!(&'static $state => IntoIterator);
        const _: fn($handle) = |$it| {
            typed! {
                $it.len() => Result<usize>;
                $it.is_empty() => Result<bool>;
                $it.extend(None::<$item>) => Result<()>;
                $it.append(&mut <$twin>::new()) => Result<()>;
                $it.clear() => Result<()>;
                $($more)*
            }
        };
    };
}

macro_rules! sequence {
    ($it:ident: $handle:ty, $state:ty, $twin:ty; $($more:tt)*) => {
        implement!($state => Deref<Target = $twin> + Eq);
        collection! { $it: $handle, $state, $twin, u8;
            $it.get(0) => Result<Option<u8>>;
            [$it.range(..1), $it.to_vec(), $it.drain(1..)] => [Result<Vec<u8>>; 3];
            $it.contains(&1) => Result<bool>;
            $it.binary_search(&1) => Result<Result<usize, usize>>;
            $it.set(0, 1) => Result<u8>;
            $it.update(0, |_: &mut u8| 'r') => Result<char>;
            $it.split_off(0) => Result<$twin>;
            [$it.insert(0, 1), $it.swap(0, 1), $it.truncate(0), $it.reverse()] => [Result<()>; 4];
            [$it.resize(0, 1), $it.resize_with(0, || 1)] => [Result<()>; 2];
            [$it.rotate_left(1), $it.rotate_right(1), $it.retain(|_: &u8| true)] => [Result<()>; 3];
            [$it.sort(), $it.sort_by(u8::cmp), $it.sort_by_key(u8::to_string)] => [Result<()>; 3];
            $($more)*
        }
    };
}

macro_rules! map {
    ($it:ident: $handle:ty, $state:ty, $twin:ty; $($more:tt)*) => {
        implement!($state => Eq);
        collection! { $it: $handle, $state, $twin, Entry;
            [$it.insert(String::new(), 1), $it.get(""), $it.remove("")] => [Result<Option<u8>>; 3];
            [$it.get_key_value(""), $it.remove_entry("")] => [Result<Option<Entry>>; 2];
            $it.contains_key("") => Result<bool>;
            $it.keys() => Result<Vec<String>>;
            $it.values() => Result<Vec<u8>>;
            $it.get_or_insert(String::new(), 1) => Result<u8>;
            $it.get_or_insert_with(String::new(), || 1) => Result<u8>;
            $it.update("", |_: &mut u8| 'r') => Result<Option<char>>;
            $it.update_or_insert(String::new(), 1, |_: &mut u8| 'r') => Result<char>;
            $it.compare_and_swap(String::new(), Some(&1), None) => Result<Result<(), Option<u8>>>;
            $it.retain(|_: &String, _: &u8| true) => Result<()>;
            $($more)*
        }
    };
}

macro_rules! set {
    ($it:ident: $handle:ty, $state:ty, $twin:ty; $($more:tt)*) => {
        implement!($state => Eq);
        collection! { $it: $handle, $state, $twin, String;
            [$it.insert(String::new()), $it.contains(""), $it.remove("")] => [Result<bool>; 3];
            [$it.replace(String::new()), $it.get(""), $it.take("")] => [Result<Option<String>>; 3];
            $it.retain(|_: &String| true) => Result<()>;
            $it.is_subset(&<$twin>::new()) => Result<bool>;
            $it.is_superset(&<$twin>::new()) => Result<bool>;
            $it.is_disjoint(&<$twin>::new()) => Result<bool>;
            $($more)*
        }
    };
}

sequence! { it: PVec<u8>, VecState<u8>, Vec<u8>;
    [it.push(1), it.extend_from_slice(&[1])] => [Result<()>; 2];
    [it.pop(), it.pop_if(|_: &u8| true), it.first(), it.last()] => [Result<Option<u8>>; 4];
    [it.remove(0), it.swap_remove(0)] => [Result<u8>; 2];
    it.splice(..1, [1]) => Result<Vec<u8>>;
    [it.dedup(), it.dedup_by(u8::eq), it.dedup_by_key(u8::to_string)] => [Result<()>; 3];
    [it.sort_unstable(), it.sort_unstable_by(u8::cmp)] => [Result<()>; 2];
    it.sort_unstable_by_key(u8::to_string) => Result<()>;
}

sequence! { it: PVecDeque<u8>, VecDequeState<u8>, VecDeque<u8>;
    [it.push_back(1), it.push_front(1)] => [Result<()>; 2];
    [it.back(), it.pop_back(), it.pop_back_if(|_: &u8| true)] => [Result<Option<u8>>; 3];
    [it.front(), it.pop_front(), it.pop_front_if(|_: &u8| true)] => [Result<Option<u8>>; 3];
    [it.remove(0), it.swap_remove_back(0), it.swap_remove_front(0)] => [Result<Option<u8>>; 3];
}

collection! { it: PBinaryHeap<u8>, BinaryHeapState<u8>, BinaryHeap<u8>, u8;
    [it.push(1), it.retain(|_: &u8| true)] => [Result<()>; 2];
    [it.peek(), it.pop(), it.pop_if(|_: &u8| true)] => [Result<Option<u8>>; 3];
    [it.to_sorted_vec(), it.drain()] => [Result<Vec<u8>>; 2];
}

map! { it: PMap<String, u8>, MapState<String, u8>, BTreeMap<String, u8>;
    [it.first_key_value(), it.last_key_value()] => [Result<Option<Entry>>; 2];
    [it.pop_first(), it.pop_last()] => [Result<Option<Entry>>; 2];
    it.range(String::new()..) => Result<Vec<Entry>>;
    it.split_off("") => Result<BTreeMap<String, u8>>;
}

map! { it: PHashMap<String, u8>, HashMapState<String, u8>, HashMap<String, u8>;
    it.drain() => Result<Vec<Entry>>;
}

set! { it: PSet<String>, SetState<String>, BTreeSet<String>;
    [it.first(), it.last(), it.pop_first(), it.pop_last()] => [Result<Option<String>>; 4];
    it.range(String::new()..) => Result<Vec<String>>;
    it.split_off("") => Result<BTreeSet<String>>;
}

set! { it: PHashSet<String>, HashSetState<String>, HashSet<String>;
    it.drain() => Result<Vec<String>>;
}

implement!(MapState<String, u8> => Deref<Target = BTreeMap<String, u8>>);
implement!(SetState<String> => Deref<Target = BTreeSet<String>>);
implement!(HashMapState<String, u8> => Index<&'static str, Output = u8>);
implement!(BinaryHeapIter<'static, u8>, HashMapIter<'static, u8, u8>, HashSetIter<'static, u8>
    => ExactSizeIterator + FusedIterator + Clone + Debug + Send + Sync);

const _: fn(BinaryHeapState<u8>, HashMapState<String, u8>, HashSetState<u8>) = |heap, map, set| {
    typed! {
        [heap.len(), map.len(), set.len(), map.keys().len(), map.values().len()] => [usize; 5];
        [heap.is_empty(), map.is_empty(), set.is_empty()] => [bool; 3];
        [heap.peek(), map.get(""), set.get(&1), map.values().next()] => [Option<&u8>; 4];
        [map.contains_key(""), set.contains(&1)] => [bool; 2];
        [map.get_key_value(""), map.iter().next()] => [Option<(&String, &u8)>; 2];
        [heap.iter(), (&heap).into_iter()] => [BinaryHeapIter<'_, u8>; 2];
        [map.iter(), (&map).into_iter()] => [HashMapIter<'_, String, u8>; 2];
        [set.iter(), (&set).into_iter()] => [HashSetIter<'_, u8>; 2];
    }
};
