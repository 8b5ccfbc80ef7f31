//! Walks visitors through fields and variants, which are stored by name, and makes sure that no
//! field is left behind unless the user listed it as droppable.

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Visitor};

use super::access::{Items, check_droppable, ignores};
use super::bytes::utf8;
use super::decode::mismatch;
use super::reader::Reader;
use super::rollback::Rollback;
use super::source::Source;
use super::wire::{Blob, Head, quick};
use super::{Error, Result};

/// The stored name of a field or variant.
pub(super) enum Name {
    Known(&'static str),
    Unknown(Box<str>),
}

impl Name {
    /// Reads a name of `len` bytes, which is most likely `known[guess]`.
    #[cfg_attr(not(debug_assertions), inline(always))]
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

    /// Takes an unknown name for the known one that a rollback gives it.
    #[inline]
    pub(super) fn roll_back(
        &mut self,
        rollback: Option<&Rollback>,
        owner: &str,
        known: &'static [&'static str],
    ) {
        if let (Self::Unknown(name), Some(rollback)) = (&self, rollback)
            && let Some(name) = rollback.rename(owner, name, known)
        {
            *self = Self::Known(name);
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
        let items = Items::new(reader, left);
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
        let reader = &mut *self.items.reader;
        let len = match reader.quick(quick::str_len)? {
            Some(len) => len,
            None => match reader.head()? {
                Head::Blob(Blob::Str, len) => len,
                other => return Err(mismatch(other, &"the name of a field")),
            },
        };
        self.current = Name::read(reader, len, self.known, index)?;
        self.current
            .roll_back(reader.rollback(), self.owner, self.known);
        Ok(true)
    }

    /// Consumes the value of a field that the type does not want.
    #[cold]
    fn drop_value(&mut self) -> Result<()> {
        let reader = &mut *self.items.reader;
        let Err(refusal) = check_droppable(reader.droppable, self.owner, self.current.as_str())
        else {
            return reader.discard();
        };
        // `serde(tag)` on a struct writes its name as a first field, and never reads it.
        let is_first = self.items.taken == 1;
        if let Some(dropped) = reader.roll_back_value(self.owner, self.current.as_str(), is_first) {
            return dropped;
        }
        if is_first
            && let Head::Blob(Blob::Str, len) = reader.head()?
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
        // With `deny_unknown_fields`, the visitor must not see a name that a rollback drops.
        while self.items.reader.rollback().is_some()
            && matches!(self.current, Name::Unknown(_))
            && !self.known.is_empty()
        {
            self.drop_value()?;
            if !self.advance()? {
                return Ok(None);
            }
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
        let within = |error: Error| error.within(self.current.known());
        self.items.reader.arrive::<T::Value>().map_err(within)?;
        seed.deserialize(&mut *self.items.reader).map_err(within)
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
    match reader.head()? {
        Head::Unit => Ok(()),
        Head::Map(left) => Fields::new(reader, left, owner, &[]).drop_rest(),
        Head::Seq(left) => Items::new(reader, left).drop_elements(owner),
        head => {
            if let Err(refusal) = check_droppable(reader.droppable, owner, "0") {
                reader
                    .rollback()
                    .ok_or(refusal)?
                    .note_drop(owner, "0", head);
            }
            reader.skip_after(head)
        }
    }
}

/// A variant whose name has been read.
pub(super) struct Variant<'r, 'a, S> {
    pub(super) reader: &'r mut Reader<'a, S>,
    pub(super) name: Name,
    pub(super) has_contents: bool,
    /// The enum's name and variants.
    pub(super) owner: &'static str,
    pub(super) known: &'static [&'static str],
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
        let which = seed.deserialize(StrDeserializer::<Error>::new(self.name.as_str()));
        if let (Err(_), Some(rollback)) = (&which, self.reader.rollback()) {
            rollback.note_variant(self.owner, self.name.as_str(), self.known);
        }
        // Only a catch-all such as `serde(other)` takes a name that it does not list.
        self.reader.findings.lossy |= matches!(self.name, Name::Unknown(_));
        Ok((which?, self))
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
        self.contents(|reader, _| {
            reader.arrive::<T::Value>()?;
            seed.deserialize(reader)
        })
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
            true => self.reader.head()?,
            false => Head::Unit,
        };
        visit_struct(self.reader, head, name, known, visitor).map_err(|error| error.within(name))
    }
}
