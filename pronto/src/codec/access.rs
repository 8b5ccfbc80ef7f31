//! Walks visitors through the items of sequences, maps, structs and variants, and makes sure that
//! none is left behind unless the user listed it as droppable.

use std::marker::PhantomData;

use serde::de::value::{StrDeserializer, U8Deserializer};
use serde::de::{self, DeserializeSeed, IgnoredAny, Visitor};

use super::decode::mismatch;
use super::reader::{Reader, utf8};
use super::source::Source;
use super::wire::{Blob, Head};
use super::{Droppable, Error, Result, bytes};

#[cold]
fn check_droppable(droppable: &[Droppable], owner: &str, field: &str) -> Result<()> {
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
fn ignores<T>() -> bool {
    bytes::same::<T, PhantomData<IgnoredAny>>()
}

/// The stored name of a field or variant.
pub(super) enum Name {
    Known(&'static str),
    Unknown(Box<str>),
}

impl Name {
    /// Reads a name of `len` bytes, which is most likely `known[guess]`.
    pub(super) fn read<'de, S: Source<'de>>(
        reader: &mut Reader<'_, S>,
        len: u64,
        known: &'static [&'static str],
        guess: usize,
    ) -> Result<Self> {
        let stored = reader.blob(Blob::Str, len, false)?;
        let matches = |name: &&&str| name.as_bytes() == &*stored;
        match known
            .get(guess)
            .filter(matches)
            .or_else(|| known.iter().find(matches))
        {
            Some(name) => Ok(Self::Known(name)),
            None => Ok(Self::Unknown(utf8(&stored)?.into())),
        }
    }

    #[inline]
    fn as_str(&self) -> &str {
        match self {
            Self::Known(name) => name,
            Self::Unknown(name) => name,
        }
    }

    #[inline]
    fn known(&self) -> &'static str {
        match self {
            Self::Known(name) => name,
            Self::Unknown(_) => "",
        }
    }
}

/// The elements of a sequence or the entries of a map.
struct Items<'r, 'a, S> {
    reader: &'r mut Reader<'a, S>,
    left: Option<u32>,
    taken: usize,
}

impl<'de, S: Source<'de>> Items<'_, '_, S> {
    #[inline]
    fn more(&mut self) -> Result<bool> {
        let more = self.reader.more(&mut self.left)?;
        self.taken += usize::from(more);
        Ok(more)
    }

    #[inline]
    fn next<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if !self.more()? {
            return Ok(None);
        }
        seed.deserialize(&mut *self.reader).map(Some)
    }

    #[inline]
    fn drop_elements(&mut self, owner: &str) -> Result<()> {
        while self.more()? {
            check_droppable(self.reader.droppable, owner, &(self.taken - 1).to_string())?;
            self.reader.skip()?;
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
        let mut items = Items {
            reader,
            left,
            taken: 0,
        };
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
        let mut items = Items {
            reader,
            left,
            taken: 0,
        };
        let value = visitor.visit_map(&mut items)?;
        if items.more()? {
            return Err(Error::would_drop("the last entries of a stored map"));
        }
        Ok(value)
    })
}

/// Packed bytes, seen as the sequence of `u8` that they stand for.
struct Packed<'a>(std::slice::Iter<'a, u8>);

impl<'de> de::SeqAccess<'de> for Packed<'_> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let byte = self.0.next();
        byte.map(|&byte| seed.deserialize(U8Deserializer::new(byte)))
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

/// The fields of a struct or struct variant.
struct Fields<'r, 'a, S> {
    items: Items<'r, 'a, S>,
    owner: &'static str,
    known: &'static [&'static str],
    current: Name,
}

impl<'r, 'a, 'de, S: Source<'de>> Fields<'r, 'a, S> {
    #[inline]
    fn new(
        reader: &'r mut Reader<'a, S>,
        left: Option<u32>,
        owner: &'static str,
        known: &'static [&'static str],
    ) -> Self {
        let items = Items {
            reader,
            left,
            taken: 0,
        };
        Self {
            items,
            owner,
            known,
            current: Name::Known(""),
        }
    }

    /// Moves to the next field, if there is one.
    fn advance(&mut self) -> Result<bool> {
        let index = self.items.taken;
        if !self.items.more()? {
            return Ok(false);
        }
        self.current = match self.items.reader.head()? {
            Head::Blob(Blob::Str, len) => Name::read(self.items.reader, len, self.known, index)?,
            other => return Err(mismatch(other, &"the name of a field")),
        };
        Ok(true)
    }

    /// Consumes the value of a field that the type does not want.
    #[cold]
    fn drop_value(&mut self) -> Result<()> {
        let reader = &mut *self.items.reader;
        let Err(refusal) = check_droppable(reader.droppable, self.owner, self.current.as_str())
        else {
            return reader.skip();
        };
        // `serde(tag)` on a struct writes its name as a first field, and never reads it.
        if self.items.taken == 1
            && let Head::Blob(Blob::Str, len) = reader.outlined_head()?
            && *reader.blob(Blob::Str, len, false)? == *self.owner.as_bytes()
        {
            return Ok(());
        }
        Err(refusal)
    }

    #[inline]
    fn drop_rest(&mut self) -> Result<()> {
        while self.items.left != Some(0) && self.advance()? {
            self.drop_value()?;
        }
        Ok(())
    }
}

impl<'de, S: Source<'de>> de::MapAccess<'de> for Fields<'_, '_, S> {
    type Error = Error;

    #[inline]
    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if !self.advance()? {
            return Ok(None);
        }
        seed.deserialize(StrDeserializer::new(self.current.as_str()))
            .map(Some)
    }

    #[inline]
    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        if ignores::<T>() {
            self.drop_value()?;
            return seed.deserialize(de::value::UnitDeserializer::new());
        }
        let value = seed.deserialize(&mut *self.items.reader);
        value.map_err(|error| error.within(self.current.known()))
    }

    fn size_hint(&self) -> Option<usize> {
        self.items.left.map(|left| left as usize)
    }
}

#[inline]
pub(super) fn visit_struct<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    head: Head,
    owner: &'static str,
    known: &'static [&'static str],
    visitor: V,
) -> Result<V::Value> {
    let count = match head {
        Head::Map(count) => count,
        // It had no fields when it was stored.
        Head::Unit => Some(0),
        other => return Err(mismatch(other, &visitor)),
    };
    reader.nested(|reader| {
        let mut fields = Fields::new(reader, count, owner, known);
        let value = visitor.visit_map(&mut fields)?;
        fields.drop_rest()?;
        fields.items.reader.findings.lossy |= fields.items.taken != known.len();
        Ok(value)
    })
}

/// Consumes what was stored for a struct or variant that has no fields now.
pub(super) fn drop_contents<'de, S: Source<'de>>(
    reader: &mut Reader<'_, S>,
    owner: &'static str,
) -> Result<()> {
    match reader.outlined_head()? {
        Head::Unit => Ok(()),
        Head::Map(left) => Fields::new(reader, left, owner, &[]).drop_rest(),
        Head::Seq(left) => Items {
            reader,
            left,
            taken: 0,
        }
        .drop_elements(owner),
        head => {
            check_droppable(reader.droppable, owner, "0")?;
            reader.skip_after(head)
        }
    }
}

/// A variant whose name has been read.
pub(super) struct Variant<'r, 'a, S> {
    pub(super) reader: &'r mut Reader<'a, S>,
    pub(super) name: Name,
    pub(super) has_contents: bool,
}

impl<'r, 'a, S> Variant<'r, 'a, S> {
    #[inline]
    fn contents<R>(
        self,
        read: impl FnOnce(&'r mut Reader<'a, S>, &'static str) -> Result<R>,
    ) -> Result<R> {
        let name = self.name.known();
        let value = match self.has_contents {
            true => read(self.reader, name),
            false => Err(Error::invalid("the variant was stored with no contents")),
        };
        value.map_err(|error| error.within(name))
    }
}

impl<'de, S: Source<'de>> de::EnumAccess<'de> for Variant<'_, '_, S> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self)> {
        let which = seed.deserialize(StrDeserializer::<Error>::new(self.name.as_str()))?;
        // Only a catch-all such as `serde(other)` takes a name that it does not list.
        self.reader.findings.lossy |= matches!(self.name, Name::Unknown(_));
        Ok((which, self))
    }
}

impl<'de, S: Source<'de>> de::VariantAccess<'de> for Variant<'_, '_, S> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result<()> {
        if !self.has_contents {
            return Ok(());
        }
        self.contents(drop_contents)
    }

    #[inline]
    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        self.contents(|reader, _| seed.deserialize(reader))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.contents(|reader, name| reader.sequence(name, visitor))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(
        self,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let name = self.name.known();
        let head = match self.has_contents {
            true => self.reader.outlined_head()?,
            false => Head::Unit,
        };
        visit_struct(self.reader, head, name, known, visitor).map_err(|error| error.within(name))
    }
}
