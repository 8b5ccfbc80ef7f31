//! The serializer: turns what serde sees into tokens for a [`Sink`].

mod compound;

use serde::ser::{self, Serialize};

use self::compound::{Items, Tuple, Variant};
use super::sink::Sink;
use super::wire::{Blob, Head};
use super::{Error, HUMAN_READABLE, MAX_DEPTH, Result, bytes, stack};

/// Sends the tokens of `value` to `sink`, and returns the sink.
#[inline]
pub(super) fn encode<S: Sink, T: Serialize + ?Sized>(value: &T, sink: S) -> Result<S> {
    let mut encoder = Encoder {
        sink,
        depth: 0,
        somes: 0,
    };
    value.serialize(&mut encoder)?;
    encoder.sink.make_room(0)?;
    Ok(encoder.sink)
}

struct Encoder<S> {
    sink: S,
    depth: usize,
    /// How many `Some`s wrap the value being written.
    somes: usize,
}

impl<S: Sink> Encoder<S> {
    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.depth += 1;
        let result = stack::descend(self.depth, MAX_DEPTH, || value.serialize(&mut *self));
        self.depth -= 1;
        result
    }

    #[inline]
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.somes = 0;
        self.nested(value)?;
        self.sink.make_room(0)
    }

    /// Writes a `None` or a unit: the only values that do not show by themselves that an option is
    /// filled.
    #[inline]
    fn empty(&mut self, head: Head) -> Result<()> {
        for _ in 0..self.somes {
            self.sink.head(Head::Some);
        }
        self.sink.head(head);
        Ok(())
    }

    #[inline]
    fn variant(&mut self, name: &str) -> Result<()> {
        self.sink.head(Head::Map(Some(1)));
        self.sink.blob(Blob::Str, name.as_bytes())
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $head:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<()> {
            self.sink.head(Head::$head(value.into()));
            Ok(())
        }
    )*};
}

impl<'a, S: Sink> ser::Serializer for &'a mut Encoder<S> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Items<'a, S>;
    type SerializeTuple = Tuple<'a, S>;
    type SerializeTupleStruct = Items<'a, S>;
    type SerializeTupleVariant = Variant<'a, S>;
    type SerializeMap = Items<'a, S>;
    type SerializeStruct = Items<'a, S>;
    type SerializeStructVariant = Variant<'a, S>;

    scalars! {
        serialize_bool(bool) => Bool,
        serialize_u8(u8) => Uint,
        serialize_u16(u16) => Uint,
        serialize_u32(u32) => Uint,
        serialize_u64(u64) => Uint,
        serialize_i8(i8) => Int,
        serialize_i16(i16) => Int,
        serialize_i32(i32) => Int,
        serialize_i64(i64) => Int,
        serialize_f32(f32) => F32,
        serialize_f64(f64) => F64,
    }

    fn serialize_u128(self, value: u128) -> Result<()> {
        match u64::try_from(value) {
            Ok(narrow) => self.serialize_u64(narrow),
            Err(_) => self.sink.blob(Blob::U128, &value.to_be_bytes()),
        }
    }

    fn serialize_i128(self, value: i128) -> Result<()> {
        match (u128::try_from(value), i64::try_from(value)) {
            (Ok(unsigned), _) => self.serialize_u128(unsigned),
            (_, Ok(narrow)) => self.serialize_i64(narrow),
            _ => self.sink.blob(Blob::I128, &value.to_be_bytes()),
        }
    }

    fn serialize_char(self, value: char) -> Result<()> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<()> {
        self.sink.blob(Blob::Str, value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result<()> {
        self.sink.blob(Blob::Bytes, value)
    }

    #[inline]
    fn serialize_none(self) -> Result<()> {
        self.empty(Head::None)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        self.somes += 1;
        self.nested(value)
    }

    #[inline]
    fn serialize_unit(self) -> Result<()> {
        self.empty(Head::Unit)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<()> {
        self.empty(Head::Unit)
    }

    #[inline]
    fn serialize_unit_variant(self, _: &'static str, _: u32, name: &'static str) -> Result<()> {
        self.serialize_str(name)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<()> {
        self.nested(value)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        value: &T,
    ) -> Result<()> {
        self.variant(name)?;
        self.item(value).map_err(|error| error.within(name))
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Items<'a, S>> {
        Items::open(self, Head::Seq, len)
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<()> {
        if let Some(bytes) = bytes::as_slice(&items) {
            return self.sink.blob(Blob::Packed, bytes);
        }
        let mut items = items.into_iter();
        let (least, most) = items.size_hint();
        let mut seq = Items::open(self, Head::Seq, most.filter(|&most| most == least))?;
        items.try_for_each(|item| seq.element(&item))?;
        seq.close()
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Tuple<'a, S>> {
        Tuple::open(self, len)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &'static str, len: usize) -> Result<Items<'a, S>> {
        Items::open(self, Head::Seq, Some(len))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Variant<'a, S>> {
        Variant::open(self, name, Head::Seq, len)
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Items<'a, S>> {
        Items::open(self, Head::Map, len)
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, len: usize) -> Result<Items<'a, S>> {
        Items::open(self, Head::Map, Some(len))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Variant<'a, S>> {
        Variant::open(self, name, Head::Map, len)
    }

    fn is_human_readable(&self) -> bool {
        HUMAN_READABLE
    }
}
