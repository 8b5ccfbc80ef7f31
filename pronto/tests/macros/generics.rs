//! Handles of generic types.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use pronto::prelude::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::replayed;

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Map<K: Ord, V>(BTreeMap<K, V>);

#[persistent]
impl<V, K> Map<K, V>
where
    K: Ord,
{
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.insert(key, value)
    }

    pub fn remove(&mut self, keys: &[K], last: Option<&K>) {
        for key in keys.iter().chain(last) {
            self.forget(key);
        }
    }

    fn forget(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.0.get(key).cloned()
    }
}

#[test]
fn an_impl_needs_only_the_bounds_its_own_code_does() {
    replayed(|map: &PMap<String, u8>| {
        map.append(Map(["a", "b", "c"].map(|key| (key.to_owned(), 1)).into()))?;
        assert_eq!(map.insert("a".into(), 2)?, Some(1));
        map.remove(&["b".into()], Some(&"c".into()))?;
        assert_eq!((map.get("a")?, map.read()?.0.len()), (Some(2), 1));
        Ok(())
    });
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Ring<T, const N: usize>(Vec<T>);

#[persistent(handle = Recent)]
impl<T: Persistent + Clone + Serialize + DeserializeOwned + Send + Sync, const N: usize>
    Ring<T, N>
{
    fn push(&mut self, value: &T) -> Option<T> {
        self.0.push(value.clone());
        (self.0.len() > N).then(|| self.0.remove(0))
    }
}

#[test]
fn const_parameters_and_spelled_out_bounds_work() {
    replayed(|ring: &Recent<char, 1>| {
        assert_eq!((ring.push(&'a')?, ring.push(&'b')?), (None, Some('a')));
        Ok(())
    });
}

#[derive(Default, Serialize, Deserialize, Persistent)]
enum Slot<T> {
    #[default]
    Empty,
    Full(T),
}

#[persistent]
impl Slot<u8> {
    pub fn fill(&mut self, value: u8) -> bool {
        matches!(std::mem::replace(self, Self::Full(value)), Self::Empty)
    }
}

#[test]
fn one_instance_of_a_generic_enum_can_be_a_root() {
    replayed(|slot: &PSlot| {
        assert_eq!((slot.fill(1)?, slot.fill(2)?), (true, false));
        Ok(())
    });
}
