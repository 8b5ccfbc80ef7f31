//! Walks visitors through the items of sequences and maps, and makes sure that none is left behind
//! unless the user listed it as droppable.

use std::marker::PhantomData;

use serde::de::{self, DeserializeSeed, IgnoredAny, Visitor};

use super::reader::Reader;
use super::source::Source;
use super::{Droppable, Error, Result, bytes};

#[cold]
pub(super) fn check_droppable(droppable: &[Droppable], owner: &str, field: &str) -> Result<()> {
    if droppable
        .iter()
        .any(|it| it.owner == owner && it.field == field)
    {
        return Ok(());
    }
    let field = field.escape_debug();
    Err(Error::would_drop(format_args!(
        "the stored field `{field}` of `{owner}`"
    )))
}

#[inline]
pub(super) fn ignores<T>() -> bool {
    bytes::same::<T, PhantomData<IgnoredAny>>()
}

/// The elements of a sequence or the entries of a map.
pub(super) struct Items<'r, 'a, S> {
    pub(super) reader: &'r mut Reader<'a, S>,
    pub(super) left: Option<u32>,
    pub(super) taken: usize,
}

impl<'r, 'a, 'de, S: Source<'de>> Items<'r, 'a, S> {
    #[inline]
    pub(super) fn new(reader: &'r mut Reader<'a, S>, left: Option<u32>) -> Self {
        Self {
            reader,
            left,
            taken: 0,
        }
    }

    #[inline]
    pub(super) fn more(&mut self) -> Result<bool> {
        let more = self.reader.more(&mut self.left)?;
        self.taken += usize::from(more);
        Ok(more)
    }

    #[inline]
    fn next<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if !self.more()? {
            return Ok(None);
        }
        self.reader.arrive::<T::Value>()?;
        seed.deserialize(&mut *self.reader).map(Some)
    }

    #[inline]
    pub(super) fn drop_elements(&mut self, owner: &str) -> Result<()> {
        while self.more()? {
            let index = (self.taken - 1).to_string();
            match check_droppable(self.reader.droppable, owner, &index) {
                Ok(()) => self.reader.discard()?,
                Err(refusal) => self
                    .reader
                    .roll_back_value(owner, &index, false)
                    .ok_or(refusal)??,
            }
        }
        Ok(())
    }
}

impl<'de, S: Source<'de>> de::SeqAccess<'de> for Items<'_, '_, S> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        self.next(seed)
    }

    fn size_hint(&self) -> Option<usize> {
        self.left.map(|left| left as usize)
    }
}

impl<'de, S: Source<'de>> de::MapAccess<'de> for Items<'_, '_, S> {
    type Error = Error;

    #[inline]
    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        self.next(seed)
    }

    #[inline]
    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        if ignores::<T>() {
            // The census will name the entry, or let it go if it is droppable.
            self.reader.may_ignore = self.reader.findings.hid_keys;
        }
        self.reader.arrive::<T::Value>()?;
        seed.deserialize(&mut *self.reader)
    }

    fn size_hint(&self) -> Option<usize> {
        self.left.map(|left| left as usize)
    }
}

#[inline]
pub(super) fn visit_seq<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    left: Option<u32>,
    owner: &str,
    visitor: V,
) -> Result<V::Value> {
    reader.nested(|reader| {
        let mut items = Items::new(reader, left);
        let value = visitor.visit_seq(&mut items)?;
        items.drop_elements(owner)?;
        Ok(value)
    })
}

#[inline]
pub(super) fn visit_map<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    left: Option<u32>,
    visitor: V,
) -> Result<V::Value> {
    reader.nested(|reader| {
        let mut items = Items::new(reader, left);
        let value = visitor.visit_map(&mut items)?;
        if items.more()? {
            return Err(Error::would_drop("the last entries of a stored map"));
        }
        Ok(value)
    })
}

/// One packed byte, which reads as whatever an unpacked one would.
struct Byte {
    byte: u8,
    depth: u8,
}

impl Byte {
    /// A recursive type could ask for one more wrapper for ever.
    #[inline]
    fn inner(self) -> Result<Self> {
        match self.depth {
            32.. => Err(Error::invalid("a stored byte does not fit the type")),
            depth => Ok(Self {
                depth: depth + 1,
                ..self
            }),
        }
    }
}

impl<'de> de::Deserializer<'de> for Byte {
    type Error = Error;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u8(self.byte)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self.inner()?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self.inner()?)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// Packed bytes, seen as the sequence of `u8` that they stand for.
struct Packed<'a>(std::slice::Iter<'a, u8>);

impl<'de> de::SeqAccess<'de> for Packed<'_> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let byte = self.0.next();
        byte.map(|&byte| seed.deserialize(Byte { byte, depth: 0 }))
            .transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

#[inline]
pub(super) fn visit_packed<'de, V: Visitor<'de>>(
    bytes: &[u8],
    owner: &str,
    droppable: &[Droppable],
    visitor: V,
) -> Result<V::Value> {
    let mut packed = Packed(bytes.iter());
    let value = visitor.visit_seq(&mut packed)?;
    for index in bytes.len() - packed.0.len()..bytes.len() {
        check_droppable(droppable, owner, &index.to_string())?;
    }
    Ok(value)
}
