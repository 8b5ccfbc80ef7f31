//! Each collection: in a checkpoint, and with each of its logged operations in the log.

use std::path::Path;

use pronto::prelude::*;
use pronto_collections::{PBinaryHeap, PHashMap, PHashSet, PMap, PSet, PVec, PVecDeque};

use super::{copy, leave_open, options};
use crate::Outcome;

/// Makes the calls on a new object, after the two that all collections share.
macro_rules! fill {
    ($store:ident, $name:literal: $handle:ty = $first:expr; $($method:ident($($argument:expr),*))*) => {
        let it: $handle = $store.get_or_create($name)?;
        it.extend($first)?;
        it.clear()?;
        $(it.$method($($argument),*)?;)*
    };
}

fn entries(keys: std::ops::Range<u8>) -> impl Iterator<Item = (u8, String)> {
    keys.map(|key| (key, key.to_string()))
}

fn fill(store: &Store) -> Outcome {
    fill! { store, "vec": PVec<u16> = [99];
        extend(0..12) push(300) push(99) pop() remove(1) swap_remove(0) splice(1..3, [20])
        set(2, 21) insert(3, 22) truncate(10) drain(4..5) retain(|item| *item != 7) sort()
        swap(0, 1) rotate_left(3) rotate_right(1) reverse()
    }
    fill! { store, "deque": PVecDeque<i32> = [99];
        extend(0..14) pop_back() pop_front() push_back(20) push_front(-1) remove(1)
        swap_remove_back(1) swap_remove_front(2) set(2, 21) insert(3, 22) truncate(10) drain(4..5)
        retain(|item| *item != 7) sort() swap(0, 1) rotate_left(3) rotate_right(1) reverse()
    }
    fill! { store, "heap": PBinaryHeap<u8> = [99];
        push(98) drain() extend(1..6) pop() retain(|item| *item != 2) push(3)
    }
    fill! { store, "map": PMap<u8, String> = entries(90..91);
        extend(entries(0..10)) split_off(&8) pop_first() pop_last() remove(&2) remove_entry(&3)
        retain(|key, _| *key != 4) insert(5, "five".into()) get_or_insert(20, "new".into())
    }
    fill! { store, "hash map": PHashMap<u8, String> = entries(90..91);
        extend(entries(80..81)) drain() extend(entries(1..7)) remove(&2) remove_entry(&3)
        retain(|key, _| *key != 4) insert(5, "five".into()) get_or_insert(20, "new".into())
    }
    fill! { store, "set": PSet<char> = ['?'];
        extend('a'..='i') split_off(&'h') pop_first() pop_last() remove(&'c') take(&'d')
        retain(|item| *item != 'e') insert('x') replace('y')
    }
    fill! { store, "hash set": PHashSet<char> = ['?'];
        insert('!') drain() extend('b'..='f') remove(&'c') take(&'d')
        retain(|item| *item != 'e') insert('x') replace('y')
    }
    Ok(())
}

pub fn write(set: &Path) -> Outcome {
    let clean = options().open(set.join("collections-clean"))?;
    fill(&clean)?;
    clean.close()?;
    let crashed = options().open(set.join("collections-crashed"))?;
    fill(&crashed)?;
    leave_open(crashed)
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

pub fn check(set: &Path) -> Outcome {
    for (name, calls) in [("collections-clean", 0), ("collections-crashed", 19)] {
        let dir = copy(set, name);
        let store = Store::open(&dir)?;
        let vec: PVec<u16> = store.get_object("vec")?;
        assert_eq!(vec.recovery().replayed, calls);
        assert_eq!(vec.to_vec()?, [6, 8, 300, 22, 21, 20, 10, 9]);
        let deque: PVecDeque<i32> = store.get_object("deque")?;
        assert_eq!(deque.to_vec()?, [-1, 6, 22, 21, 20, 10, 9, 8]);
        let heap: PBinaryHeap<u8> = store.get_object("heap")?;
        assert_eq!(heap.to_sorted_vec()?, [1, 3, 3, 4]);

        let entries = [(1, "1"), (5, "five"), (6, "6"), (20, "new")];
        let entries = entries.map(|(key, value)| (key, value.to_owned()));
        let map: PMap<u8, String> = store.get_object("map")?;
        assert_eq!(map.range::<u8, _>(..)?, entries);
        let hash_map: PHashMap<u8, String> = store.get_object("hash map")?;
        assert_eq!(sorted(hash_map.drain()?), entries);

        let items = ['b', 'f', 'x', 'y'];
        let tree_set: PSet<char> = store.get_object("set")?;
        assert_eq!(tree_set.range::<char, _>(..)?, items);
        let hash_set: PHashSet<char> = store.get_object("hash set")?;
        assert_eq!(sorted(hash_set.drain()?), items);
    }
    Ok(())
}
