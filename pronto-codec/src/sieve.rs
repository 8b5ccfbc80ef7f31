//! Reads a state back and compares it with its source, without ever holding all of it.
//!
//! An [`Inventory`] is a digest in which the items of large containers are terms of one sum. So
//! the reader can decode such an item, add its term and drop it, and hand the container's visitor
//! only the first few. What is left of the state then gives the other terms.
//!
//! A reader knows that an item can be deserialized, but not that it can be serialized. Taking the
//! inventory notes a function for each type of item, and the reader finds it by the type's id.

#![allow(unsafe_code)]

use std::any::{TypeId, type_name};
use std::cell::{Cell, RefCell};
use std::io::Read;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::access::Items;
use super::digest::{self, Hasher};
use super::reader::Reader;
use super::source::{Source, Stream};
use super::{Error, Result, bytes, order, stack};

/// From this length on, the items of a container inside another are terms too.
pub(super) const LONG: usize = 1024;
/// Items of further types are kept, which costs only memory.
const MOST_TYPES: usize = 64;

/// Hashes the items of one type.
#[derive(Clone, Copy)]
struct Digester {
    of: TypeId,
    hash: unsafe fn(*const (), Hasher<'_>) -> Result<u64>,
}

/// What a state must come back as. It points only to code, so a forked child can hand one over.
#[derive(Clone, Copy)]
pub struct Inventory {
    digest: u64,
    digesters: [Option<Digester>; MOST_TYPES],
}

/// The sum of the terms so far.
pub(super) struct Terms {
    sum: Cell<u64>,
    digesters: RefCell<[Option<Digester>; MOST_TYPES]>,
}

impl Terms {
    #[inline]
    pub(super) fn add(&self, term: u64) {
        self.sum.set(self.sum.get().wrapping_add(term));
    }

    /// Notes how to hash a `T`.
    pub(super) fn learn<T: Serialize>(&self) {
        /// # Safety
        ///
        /// `item` points to a valid `T`.
        unsafe fn hash<T: Serialize>(item: *const (), hasher: Hasher<'_>) -> Result<u64> {
            // SAFETY: the caller's promise.
            hasher.item(unsafe { &*item.cast::<T>() })
        }
        let (of, mut digesters) = (typeid::of::<T>(), self.digesters.borrow_mut());
        let mut slots = digesters.iter_mut();
        if let Some(slot) = slots.find(|slot| slot.is_none_or(|known| known.of == of)) {
            let hash = hash::<T>;
            *slot = Some(Digester { of, hash });
        }
    }

    /// How to hash the items that `S` decodes, if it is the plain seed of a type that was noted.
    fn tool<'de, S: DeserializeSeed<'de>>(&self, seed: &S) -> Option<Tool<S>> {
        bytes::same::<S, PhantomData<S::Value>>().then_some(())?;
        let (of, digesters) = (typeid::of::<&S::Value>(), self.digesters.borrow());
        let digester = *digesters.iter().flatten().find(|known| known.of == of)?;
        // SAFETY: `S` is a `PhantomData`, which is `Copy`.
        let seed = unsafe { std::ptr::read(seed) };
        Some(Tool { digester, seed })
    }

    fn total<T: Serialize>(&self, state: &T) -> Result<u64> {
        let rest = Hasher::with_terms(self, false).item(state)?;
        Ok(rest.wrapping_add(self.sum.get()))
    }
}

/// Decodes and hashes items. `S` is the `PhantomData` of the type that `digester` takes references to.
struct Tool<S> {
    digester: Digester,
    seed: S,
}

impl<'de, S: DeserializeSeed<'de>> Tool<S> {
    fn seed(&self) -> S {
        // SAFETY: `S` is a `PhantomData`, which is `Copy`.
        unsafe { std::ptr::read(&self.seed) }
    }

    fn hash(&self, item: &S::Value, hasher: Hasher<'_>) -> Result<u64> {
        // SAFETY: the digester is that of `&S::Value`. Type ids ignore lifetimes, but the item of
        // a state borrows nothing, and the reference only has to last for the call.
        unsafe { (self.digester.hash)(std::ptr::from_ref(&item).cast(), hasher) }
    }
}

/// What is left of a state that was read back.
pub struct ReadBack<T> {
    /// The state, less the items that were dropped.
    pub rest: T,
    /// Whether it was the same as its source.
    pub is_same: bool,
}

impl Inventory {
    /// Takes the inventory of `state`.
    pub fn of<T: Serialize>(state: &T) -> Result<Self> {
        let terms = Terms {
            sum: 0.into(),
            digesters: [None; MOST_TYPES].into(),
        };
        Ok(Self {
            digest: terms.total(state)?,
            digesters: terms.digesters.into_inner(),
        })
    }

    /// Whether `state` is the same as the source.
    pub fn matches<T: Serialize>(&self, state: &T) -> Result<bool> {
        Ok(Self::of(state)?.digest == self.digest)
    }

    /// Reads the next `len` bytes of `input`, and drops the items of the containers for whose types
    /// `may_thin` holds. No code may see such a container that could take its length amiss.
    pub fn read_back<T: DeserializeOwned + Serialize>(
        &self,
        input: &mut dyn Read,
        len: u64,
        may_thin: &dyn Fn(TypeId) -> bool,
    ) -> Result<ReadBack<T>> {
        let sieve = Sieve {
            terms: Terms {
                sum: 0.into(),
                digesters: self.digesters.into(),
            },
            may_thin,
            open: 0.into(),
        };
        stack::with_room(len, |room| {
            let mut reader = Reader::new(Stream::new(input, len), &[], room);
            reader.sieve = Some(&sieve);
            let rest = T::deserialize(&mut reader)?;
            reader.source.finish()?;
            let is_same = sieve.terms.total(&rest)? == self.digest;
            Ok(ReadBack { rest, is_same })
        })
    }
}

/// A reader's part in it.
pub(super) struct Sieve<'a> {
    terms: Terms,
    may_thin: &'a dyn Fn(TypeId) -> bool,
    /// The containers around the value that is being read.
    open: Cell<usize>,
}

impl<'a> Sieve<'a> {
    /// Shows `visitor` a sequence of `count` items.
    pub(super) fn visit_seq<'de, S: Source<'de>, V: Visitor<'de>>(
        &'a self,
        reader: &mut Reader<'a, S>,
        count: Option<u32>,
        visitor: V,
    ) -> Result<V::Value> {
        let is_ordered = order::keeps_order(type_name::<V::Value>());
        self.visit(reader, count, is_ordered, |items| visitor.visit_seq(items))
    }

    /// Shows `visitor` a map of `count` entries.
    pub(super) fn visit_map<'de, S: Source<'de>, V: Visitor<'de>>(
        &'a self,
        reader: &mut Reader<'a, S>,
        count: Option<u32>,
        visitor: V,
    ) -> Result<V::Value> {
        let is_ordered = order::is_ordered_map(type_name::<V::Value>());
        self.visit(reader, count, is_ordered, |items| visitor.visit_map(items))
    }

    fn visit<'de, S: Source<'de>, C>(
        &'a self,
        reader: &mut Reader<'a, S>,
        count: Option<u32>,
        is_ordered: bool,
        visit: impl FnOnce(&mut Thinned<'_, 'a, S>) -> Result<C>,
    ) -> Result<C> {
        let outer = self.open.replace(self.open.get() + 1);
        // One item stays, for the sake of `skip_serializing_if = "is_empty"`.
        let kept = if outer == 0 { 1 } else { LONG };
        let is_long = count.is_none_or(|count| count as usize > kept);
        let kept = (is_long && (self.may_thin)(typeid::of::<C>())).then_some(kept);
        let container = reader.nested(|reader| {
            let mut items = Thinned {
                items: Items::new(reader, count),
                terms: &self.terms,
                kept,
                is_ordered,
                keys: (kept.is_some() && order::may_merge_keys(type_name::<C>())).then(Vec::new),
            };
            let container = visit(&mut items)?;
            match items.items.more()? || items.has_equal_keys() {
                true => Err(Error::would_drop("some stored items")),
                false => Ok(container),
            }
        });
        self.open.set(outer);
        container
    }
}

/// The items of a container, of which its visitor gets only the first.
struct Thinned<'r, 'a, S> {
    items: Items<'r, 'a, S>,
    terms: &'a Terms,
    /// How many the visitor gets, if not all.
    kept: Option<usize>,
    is_ordered: bool,
    /// The hashes of the keys, where two could come back equal and the container would merge them.
    keys: Option<Vec<u64>>,
}

impl<S> Thinned<'_, '_, S> {
    fn drops_next(&self) -> bool {
        self.kept.is_some_and(|kept| self.items.taken >= kept)
    }

    fn note_key<'de, K>(&mut self, tool: &Tool<K>, key: &K::Value) -> Result<()>
    where
        K: DeserializeSeed<'de>,
    {
        if let Some(keys) = &mut self.keys {
            keys.push(tool.hash(key, Hasher::EXACT)?);
        }
        Ok(())
    }

    fn has_equal_keys(&mut self) -> bool {
        let mut keys = self.keys.take().unwrap_or_default();
        keys.sort_unstable();
        keys.windows(2).any(|pair| pair[0] == pair[1])
    }

    fn add_term(&self, item: u64) {
        let place = self.is_ordered.then_some(self.items.taken - 1);
        self.terms.add(digest::term(place, item));
    }
}

impl<'de, S: Source<'de>> SeqAccess<'de> for Thinned<'_, '_, S> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some(tool) = self.kept.and_then(|_| self.terms.tool(&seed)) else {
            return self.items.next_element_seed(seed);
        };
        let (hasher, drops) = (Hasher::with_terms(self.terms, true), self.drops_next());
        while let Some(item) = self.items.next_element_seed(tool.seed())? {
            self.note_key(&tool, &item)?;
            if !drops {
                return Ok(Some(item));
            }
            self.add_term(tool.hash(&item, hasher)?);
        }
        Ok(None)
    }

    fn size_hint(&self) -> Option<usize> {
        self.kept.or(SeqAccess::size_hint(&self.items))
    }
}

impl<'de, S: Source<'de>> MapAccess<'de> for Thinned<'_, '_, S> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        self.items.next_key_seed(seed)
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        self.items.next_value_seed(seed)
    }

    fn next_entry_seed<K: DeserializeSeed<'de>, V: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>> {
        let tools = |_| self.terms.tool(&key).zip(self.terms.tool(&value));
        let Some((keys, values)) = self.kept.and_then(tools) else {
            return self.items.next_entry_seed(key, value);
        };
        let (hasher, drops) = (Hasher::with_terms(self.terms, true), self.drops_next());
        while let Some((key, value)) = self.items.next_entry_seed(keys.seed(), values.seed())? {
            self.note_key(&keys, &key)?;
            if !drops {
                return Ok(Some((key, value)));
            }
            let (key, value) = (keys.hash(&key, hasher)?, values.hash(&value, hasher)?);
            self.add_term(digest::chain(key, value));
        }
        Ok(None)
    }

    fn size_hint(&self) -> Option<usize> {
        self.kept.or(MapAccess::size_hint(&self.items))
    }
}
