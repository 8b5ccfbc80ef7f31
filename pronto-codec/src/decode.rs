//! The deserializer: hands tokens to serde's visitors.
//!
//! It refuses to round a number or to ignore stored data, and notes in [`Findings`] when the type
//! takes a route on which it cannot tell.
//!
//! [`Findings`]: super::reader::Findings

use serde::de::{Deserializer, Error as _, Expected, Unexpected, Visitor};

use super::access;
use super::bytes::utf8;
use super::named::{self, Name, Variant};
use super::reader::{Reader, stray_end};
use super::source::{Chunk, Source};
use super::wire::{self, Blob, Head, quick};
use super::{Error, ErrorKind, HUMAN_READABLE, Result, bytes};

/// Stands for the owner of elements that belong to no named type.
const SEQUENCE: &str = "(tuple)";

impl<'de, S: Source<'de>> Reader<'_, S> {
    #[inline(never)]
    fn visit_next<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let head = self.head()?;
        self.visit(head, false, visitor)
    }

    /// Shows `visitor` the value that starts with `head`, as whatever it was stored as.
    fn visit<V: Visitor<'de>>(&mut self, head: Head, hidden: bool, visitor: V) -> Result<V::Value> {
        match head {
            Head::None => visitor.visit_none(),
            Head::Unit => visitor.visit_unit(),
            Head::Some => self.nested(|reader| visitor.visit_some(reader)),
            Head::End => Err(stray_end()),
            Head::Bool(value) => visitor.visit_bool(value),
            Head::Uint(value) => visitor.visit_u64(value),
            Head::Int(value) => visitor.visit_i64(value),
            Head::F32(value) => visitor.visit_f32(value),
            Head::F64(value) => visitor.visit_f64(value),
            Head::Seq(count) => access::visit_seq(self, count, SEQUENCE, visitor),
            Head::Map(count) => access::visit_map(self, count, visitor),
            Head::Blob(kind, len) => {
                let droppable = self.droppable;
                let chunk = self.blob(kind, len, hidden)?;
                match kind {
                    Blob::Str => visit_str(chunk, visitor),
                    Blob::Bytes => visit_bytes(chunk, visitor),
                    Blob::Packed => access::visit_packed(&chunk, SEQUENCE, droppable, visitor),
                    Blob::U128 => visitor.visit_u128(wire::wide(&chunk)?),
                    Blob::I128 => visitor.visit_i128(wire::wide(&chunk)? as i128),
                }
            }
        }
    }

    #[inline]
    pub(super) fn sequence<V: Visitor<'de>>(
        &mut self,
        owner: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        let len = match self.quick(quick::packed_len)? {
            Some(len) => len,
            None => match self.head()? {
                Head::Seq(count) => return access::visit_seq(self, count, owner, visitor),
                Head::Blob(Blob::Packed | Blob::Bytes, len) => len,
                // The `time` crate writes text or tuples, as a feature decides, and can read both.
                text @ Head::Blob(Blob::Str, _) => return self.visit(text, false, visitor),
                other => return Err(mismatch(other, &visitor)),
            },
        };
        if self.is_adapting() && bytes::vec_shortcut::<V>().is_none() {
            self.unpack(len)?;
            return access::visit_seq(self, None, owner, visitor);
        }
        let droppable = self.droppable;
        let chunk = self.blob(Blob::Packed, len, false)?;
        match bytes::vec_shortcut::<V>() {
            Some(convert) => Ok(convert(chunk.into_vec())),
            None => access::visit_packed(&chunk, owner, droppable, visitor),
        }
    }

    /// The next head, unless it is a number that `round` would change.
    fn float_head(&mut self, round: impl Fn(f64) -> f64) -> Result<Head> {
        let head = self.head()?;
        let whole = |n: i128| round(n as f64) as i128 == n;
        let exact = match head {
            Head::F64(value) => round(value).to_bits() == value.to_bits(),
            Head::Uint(value) => whole(value.into()),
            Head::Int(value) => whole(value.into()),
            _ => true,
        };
        if exact {
            return Ok(head);
        }
        let message = format_args!("the stored {} would be rounded", describe(head));
        Err(Error::new(ErrorKind::Inexact, message))
    }
}

#[inline]
fn visit_str<'de, V: Visitor<'de>>(chunk: Chunk<'de, '_>, visitor: V) -> Result<V::Value> {
    match chunk {
        Chunk::Borrowed(bytes) => visitor.visit_borrowed_str(utf8(bytes)?),
        Chunk::Buffered(bytes) => visitor.visit_str(utf8(bytes)?),
        Chunk::Owned(bytes) => {
            visitor.visit_string(String::from_utf8(bytes).map_err(Error::invalid)?)
        }
    }
}

#[inline]
fn visit_bytes<'de, V: Visitor<'de>>(chunk: Chunk<'de, '_>, visitor: V) -> Result<V::Value> {
    match chunk {
        Chunk::Borrowed(bytes) => visitor.visit_borrowed_bytes(bytes),
        Chunk::Buffered(bytes) => visitor.visit_bytes(bytes),
        Chunk::Owned(bytes) => visitor.visit_byte_buf(bytes),
    }
}

fn describe(head: Head) -> Unexpected<'static> {
    match head {
        Head::None | Head::Some => Unexpected::Option,
        Head::Unit => Unexpected::Unit,
        Head::End => Unexpected::Other("end mark"),
        Head::Bool(value) => Unexpected::Bool(value),
        Head::Uint(value) => Unexpected::Unsigned(value),
        Head::Int(value) => Unexpected::Signed(value),
        Head::F32(value) => Unexpected::Float(value.into()),
        Head::F64(value) => Unexpected::Float(value),
        Head::Seq(_) => Unexpected::Seq,
        Head::Map(_) => Unexpected::Map,
        Head::Blob(Blob::Str, _) => Unexpected::Other("string"),
        Head::Blob(Blob::Bytes | Blob::Packed, _) => Unexpected::Other("bytes"),
        Head::Blob(Blob::U128 | Blob::I128, _) => Unexpected::Other("128-bit integer"),
    }
}

#[cold]
pub(super) fn mismatch(found: Head, expected: &dyn Expected) -> Error {
    Error::invalid_type(describe(found), expected)
}

/// Methods that expect one kind of token, and leave it to the visitor to take or refuse another.
macro_rules! expecting {
    ($($method:ident)+ => $body:ident) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            $body(self, visitor)
        }
    )+};
}

#[inline]
fn scalar<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    visitor: V,
) -> Result<V::Value> {
    let Some(value) = reader.quick(quick::uint)? else {
        return reader.visit_next(visitor);
    };
    reader.count(Head::Uint(value));
    visitor.visit_u64(value)
}

#[inline]
fn text<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    visitor: V,
) -> Result<V::Value> {
    match reader.quick(quick::str_len)? {
        Some(len) => visit_str(reader.blob(Blob::Str, len, false)?, visitor),
        None => reader.visit_next(visitor),
    }
}

#[inline]
fn binary<'de, S: Source<'de>, V: Visitor<'de>>(
    reader: &mut Reader<'_, S>,
    visitor: V,
) -> Result<V::Value> {
    match reader.head()? {
        Head::Blob(kind @ (Blob::Bytes | Blob::Packed), len) => {
            visit_bytes(reader.blob(kind, len, false)?, visitor)
        }
        other => reader.visit(other, false, visitor),
    }
}

impl<'de, S: Source<'de>> Deserializer<'de> for &mut Reader<'_, S> {
    type Error = Error;

    expecting!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 => scalar);
    expecting!(deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 => scalar);
    expecting!(deserialize_u128 deserialize_i128 deserialize_bool deserialize_unit => scalar);
    expecting!(deserialize_char deserialize_str deserialize_string => text);
    expecting!(deserialize_bytes deserialize_byte_buf => binary);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.findings.lossy = true;
        if self.depth > self.room {
            self.findings.out_of_room = true;
            if self.depth <= super::MAX_DEPTH {
                let message = "too little address space is left to read a value nested this deep";
                return Err(Error::new(ErrorKind::TooDeep, message));
            }
            return Err(Error::too_deep());
        }
        let head = self.head()?;
        self.findings.hid_keys |= matches!(head, Head::Map(_));
        self.visit(head, true, visitor)
    }

    /// Structs and enums read their own names, so this is the key of a flattened or tagged type.
    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.findings.hid_keys = true;
        self.deserialize_any(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if !std::mem::take(&mut self.may_ignore) {
            return Err(Error::would_drop("a stored value that it ignores"));
        }
        self.skip()?;
        visitor.visit_unit()
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let head = self.float_head(|value| f64::from(value as f32))?;
        self.visit(head, false, visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let head = self.float_head(|value| value)?;
        self.visit(head, false, visitor)
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.eat(wire::NONE, Head::None)? {
            return visitor.visit_none();
        }
        self.eat(wire::SOME, Head::Some)?;
        self.arrive_in_option::<V::Value>()?;
        self.nested(|reader| visitor.visit_some(reader))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        named::drop_contents(self, name)?;
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        self.nested(|reader| visitor.visit_newtype_struct(reader))
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if S::STREAMED
            && let Some(sieve) = self.sieve
            && let Ok(Head::Seq(count)) = wire::parse(&mut self.source.window()?)
        {
            self.head()?;
            return sieve.visit_seq(self, count, visitor);
        }
        self.sequence(SEQUENCE, visitor)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.sequence(SEQUENCE, visitor)
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        self.sequence(name, visitor)
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        match self.head()? {
            Head::Map(count) => {
                // A struct with a flattened field has no count, and may have omitted every field.
                self.findings.lossy |= count.is_none();
                if S::STREAMED
                    && let Some(sieve) = self.sieve
                {
                    return sieve.visit_map(self, count, visitor);
                }
                access::visit_map(self, count, visitor)
            }
            other => Err(mismatch(other, &visitor)),
        }
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        let head = self.head()?;
        named::visit_struct(self, head, name, fields, visitor)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        owner: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.arrive::<V::Value>()?;
        let mut head = self.head()?;
        let has_contents = matches!(head, Head::Map(Some(1)));
        if has_contents {
            head = self.head()?;
        }
        let Head::Blob(Blob::Str, len) = head else {
            return Err(mismatch(head, &visitor));
        };
        let mut name = Name::read(self, len, variants, 0)?;
        name.roll_back(self.rollback(), owner, variants);
        self.nested(|reader| {
            visitor.visit_enum(Variant {
                reader,
                name,
                has_contents,
                owner,
                known: variants,
            })
        })
    }

    fn is_human_readable(&self) -> bool {
        HUMAN_READABLE
    }
}
