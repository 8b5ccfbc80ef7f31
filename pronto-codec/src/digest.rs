//! A structural hash of what serde sees of a value: shapes, names, and scalars with their types.
//!
//! It ignores the order of collections whose order is an accident of hashing or of history. Those
//! are known by their type's name, so digests mean nothing outside the process that made them.

use std::any::type_name;

use serde::ser::{self, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::order::{is_ordered_map, is_unordered_seq};
use super::sieve::{LONG, Terms};
use super::{Error, HUMAN_READABLE, MAX_DEPTH, Result, bytes, stack};

/// The hash of a value, to be compared with others made by the same process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(u64);

/// Hashes `value` as serde sees it, blind to the order of hash maps, hash sets and binary heaps.
pub fn digest<T: Serialize + ?Sized>(value: &T) -> Result<Digest> {
    Hasher::EXACT.item(value).map(Digest)
}

/// Scatters the bits of `word`. It is one-to-one, and keeps zero.
#[inline]
pub(super) fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word ^ (word >> 32)
}

/// Extends `hash` with `word`, in a way that depends on order.
#[inline]
pub(super) fn chain(hash: u64, word: u64) -> u64 {
    mix(hash.wrapping_mul(0x94d0_49bb_1331_11eb).wrapping_add(word) ^ 0x2545_f491_4f6c_dd1d)
}

/// What an item adds to an [inventory](super::Inventory), given its place if that counts.
#[inline]
pub(super) fn term(place: Option<usize>, item: u64) -> u64 {
    chain(place.map_or(0, |place| mix(place as u64 + 1)), item)
}

#[derive(Clone, Copy)]
enum Tag {
    Bool,
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
    Str,
    Bytes,
    Packed,
    None,
    Some,
    Unit,
    Newtype,
    Seq,
    Map,
    Struct,
    Variant,
}

impl Tag {
    #[inline]
    fn with(self, word: u64) -> u64 {
        chain(mix(self as u64 + 1), word)
    }

    #[inline]
    fn with_text(self, text: &str) -> u64 {
        self.with(xxh3_64(text.as_bytes()))
    }
}

fn variant(owner: &str, name: &str) -> u64 {
    chain(Tag::Variant.with_text(owner), xxh3_64(name.as_bytes()))
}

#[derive(Clone, Copy)]
pub(super) struct Hasher<'a> {
    depth: usize,
    /// The type of the value being hashed.
    name: &'static str,
    /// Takes the items of the outermost and the long containers, which then hash as empty.
    terms: Option<&'a Terms>,
    is_in_container: bool,
}

impl<'a> Hasher<'a> {
    pub(super) const EXACT: Self = Self {
        depth: 0,
        name: "",
        terms: None,
        is_in_container: false,
    };

    pub(super) fn with_terms(terms: &'a Terms, is_in_container: bool) -> Self {
        Self {
            terms: Some(terms),
            is_in_container,
            ..Self::EXACT
        }
    }

    /// Hashes a value at this depth.
    #[inline]
    pub(super) fn item<T: Serialize + ?Sized>(self, value: &T) -> Result<u64> {
        let name = type_name::<T>();
        stack::descend(self.depth, MAX_DEPTH, || {
            value.serialize(Self { name, ..self })
        })
    }

    #[inline]
    fn inner<T: Serialize + ?Sized>(self, value: &T) -> Result<u64> {
        let depth = self.depth + 1;
        Self { depth, ..self }.item(value)
    }

    #[inline]
    fn wrap<T: Serialize + ?Sized>(self, outer: u64, value: &T) -> Result<u64> {
        Ok(chain(outer, self.inner(value)?))
    }

    #[inline]
    fn open(self, start: u64, ordered: bool) -> Result<Items<'a>> {
        Ok(Items {
            hasher: self,
            ordered,
            hash: start,
            key: 0,
        })
    }

    /// Hashes a container, given how to hash an item and how to show [`Terms`] the types of one.
    #[inline]
    fn container<I: Iterator>(
        self,
        mut whole: Items<'a>,
        items: I,
        learn: impl FnOnce(&Terms),
        hash: impl Fn(Self, I::Item) -> Result<u64>,
    ) -> Result<u64> {
        let is_long = || items.size_hint().0 >= LONG;
        let terms = self.terms.filter(|_| !self.is_in_container || is_long());
        terms.map(learn);
        let inside = Self {
            is_in_container: true,
            ..self
        };
        for (place, item) in items.enumerate() {
            let item = hash(inside, item)?;
            match terms {
                Some(terms) => terms.add(term(whole.ordered.then_some(place), item)),
                None => whole.push(chain(0, item)),
            }
        }
        whole.finish()
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $tag:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<u64> {
            Ok(Tag::$tag.with(value as u64))
        }
    )*};
}

impl<'a> ser::Serializer for Hasher<'a> {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Items<'a>;
    type SerializeTuple = Items<'a>;
    type SerializeTupleStruct = Items<'a>;
    type SerializeTupleVariant = Items<'a>;
    type SerializeMap = Items<'a>;
    type SerializeStruct = Items<'a>;
    type SerializeStructVariant = Items<'a>;

    scalars! {
        serialize_bool(bool) => Bool,
        serialize_u8(u8) => U8,
        serialize_u16(u16) => U16,
        serialize_u32(u32) => U32,
        serialize_u64(u64) => U64,
        serialize_i8(i8) => I8,
        serialize_i16(i16) => I16,
        serialize_i32(i32) => I32,
        serialize_i64(i64) => I64,
        serialize_char(char) => Char,
    }

    fn serialize_u128(self, value: u128) -> Result<u64> {
        Ok(Tag::U128.with(xxh3_64(&value.to_le_bytes())))
    }

    fn serialize_i128(self, value: i128) -> Result<u64> {
        Ok(Tag::I128.with(xxh3_64(&value.to_le_bytes())))
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Result<u64> {
        Ok(Tag::F32.with(value.to_bits().into()))
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Result<u64> {
        Ok(Tag::F64.with(value.to_bits()))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<u64> {
        Ok(Tag::Str.with_text(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<u64> {
        Ok(Tag::Bytes.with(xxh3_64(value)))
    }

    #[inline]
    fn serialize_none(self) -> Result<u64> {
        Ok(Tag::None.with(0))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64> {
        self.wrap(Tag::Some.with(0), value)
    }

    fn serialize_unit(self) -> Result<u64> {
        Ok(Tag::Unit.with(0))
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<u64> {
        Ok(Tag::Unit.with_text(name))
    }

    fn serialize_unit_variant(
        self,
        owner: &'static str,
        _: u32,
        name: &'static str,
    ) -> Result<u64> {
        Ok(variant(owner, name))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<u64> {
        self.wrap(Tag::Newtype.with_text(name), value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: &'static str,
        _: u32,
        name: &'static str,
        value: &T,
    ) -> Result<u64> {
        self.wrap(variant(owner, name), value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Items<'a>> {
        self.open(Tag::Seq.with(0), !is_unordered_seq(self.name))
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<u64> {
        if let Some(bytes) = bytes::as_slice(&items) {
            return Ok(Tag::Packed.with(xxh3_64(bytes)));
        }
        let seq = self.open(Tag::Seq.with(0), !is_unordered_seq(type_name::<I>()))?;
        let hash = |inside: Self, item| inside.inner(&item);
        self.container(seq, items.into_iter(), Terms::learn::<I::Item>, hash)
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Items<'a>> {
        self.open(Tag::Seq.with(1), true)
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Result<Items<'a>> {
        self.open(Tag::Seq.with_text(name), true)
    }

    fn serialize_tuple_variant(
        self,
        owner: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Items<'a>> {
        self.open(variant(owner, name), true)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Items<'a>> {
        self.open(Tag::Map.with(0), false)
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Result<u64> {
        let map = self.open(Tag::Map.with(0), is_ordered_map(type_name::<I>()))?;
        let learn = |terms: &Terms| {
            terms.learn::<K>();
            terms.learn::<V>();
        };
        let hash = |inside: Self, (key, value)| inside.wrap(inside.inner(&key)?, &value);
        self.container(map, entries.into_iter(), learn, hash)
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Items<'a>> {
        self.open(Tag::Struct.with_text(name), true)
    }

    fn serialize_struct_variant(
        self,
        owner: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Items<'a>> {
        self.open(variant(owner, name), true)
    }

    fn is_human_readable(&self) -> bool {
        HUMAN_READABLE
    }
}

/// The hash of a container's items so far.
pub(super) struct Items<'a> {
    hasher: Hasher<'a>,
    ordered: bool,
    hash: u64,
    /// The hash of the key whose value comes next.
    key: u64,
}

impl Items<'_> {
    #[inline]
    fn add<T: Serialize + ?Sized>(&mut self, key: u64, value: &T) -> Result<()> {
        self.push(self.hasher.wrap(key, value)?);
        Ok(())
    }

    #[inline]
    fn push(&mut self, item: u64) {
        self.hash = match self.ordered {
            true => chain(self.hash, item),
            false => self.hash.wrapping_add(item),
        };
    }

    #[inline]
    fn finish(self) -> Result<u64> {
        Ok(mix(self.hash))
    }
}

macro_rules! compound {
    ($trait:ident, $method:ident($($name:ident)?)) => {
        impl ser::$trait for Items<'_> {
            type Ok = u64;
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<()> {
                self.add(0 $(^ xxh3_64($name.as_bytes()))?, value)
                    $(.map_err(|error| error.within($name)))?
            }

            #[inline]
            fn end(self) -> Result<u64> {
                self.finish()
            }
        }
    };
}

compound!(SerializeSeq, serialize_element());
compound!(SerializeTuple, serialize_element());
compound!(SerializeTupleStruct, serialize_field());
compound!(SerializeTupleVariant, serialize_field());
compound!(SerializeStruct, serialize_field(name));
compound!(SerializeStructVariant, serialize_field(name));

impl ser::SerializeMap for Items<'_> {
    type Ok = u64;
    type Error = Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.key = self.hasher.inner(key)?;
        Ok(())
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.push(chain(0, self.hasher.wrap(self.key, value)?));
        Ok(())
    }

    fn end(self) -> Result<u64> {
        self.finish()
    }
}
