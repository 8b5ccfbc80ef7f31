//! Writes the items of sequences, tuples, maps, structs and variants.
//!
//! A count that is written is checked against the items that follow, so a faulty `Serialize`
//! impl gives an error and never bytes that mean something else.

use serde::ser::{self, Serialize};

use super::Encoder;
use crate::sink::Sink;
use crate::wire::{Blob, Head};
use crate::{Error, Result, bytes};

/// The longest tuple of `u8` that is packed. Serde's arrays end here too.
const LONGEST_PACKED_TUPLE: usize = 32;

/// An open sequence or map.
pub(super) struct Items<'a, S> {
    encoder: &'a mut Encoder<S>,
    promised: Option<u32>,
    written: usize,
    awaits_value: bool,
}

impl<'a, S: Sink> Items<'a, S> {
    #[inline]
    pub(super) fn open(
        encoder: &'a mut Encoder<S>,
        head: impl Fn(Option<u32>) -> Head,
        len: Option<usize>,
    ) -> Result<Self> {
        encoder.sink.make_room(len.unwrap_or(0))?;
        let promised = len.and_then(|len| u32::try_from(len).ok());
        encoder.sink.head(head(promised));
        Ok(Self {
            encoder,
            promised,
            written: 0,
            awaits_value: false,
        })
    }

    #[inline]
    pub(super) fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.encoder.item(value)?;
        self.written += 1;
        Ok(())
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<()> {
        self.encoder.sink.blob(Blob::Str, name.as_bytes())?;
        self.element(value).map_err(|error| error.within(name))
    }

    /// Checks that a map's keys and values take turns.
    #[inline]
    fn turn(&mut self, is_value: bool) -> Result<()> {
        if self.awaits_value != is_value {
            return Err(Error::invalid("a map's keys and values do not alternate"));
        }
        self.awaits_value = !is_value;
        Ok(())
    }

    #[inline]
    pub(super) fn close(mut self) -> Result<()> {
        self.turn(false)?;
        match self.promised {
            Some(promised) => check_count(promised as usize, self.written),
            None => {
                self.encoder.sink.head(Head::End);
                Ok(())
            }
        }
    }
}

#[inline]
fn check_count(promised: usize, written: usize) -> Result<()> {
    if promised == written {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "a `Serialize` impl announced {promised} items and wrote {written}"
    )))
}

macro_rules! compound {
    ($trait:ident for $type:ident, $method:ident($($name:ident)?) => $target:ident) => {
        impl<S: Sink> ser::$trait for $type<'_, S> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result<()> {
                self.$target($($name,)? value)
            }

            #[inline]
            fn end(self) -> Result<()> {
                self.close()
            }
        }
    };
}

compound!(SerializeSeq for Items, serialize_element() => element);
compound!(SerializeTupleStruct for Items, serialize_field() => element);
compound!(SerializeStruct for Items, serialize_field(name) => field);
compound!(SerializeTupleVariant for Variant, serialize_field() => element);
compound!(SerializeStructVariant for Variant, serialize_field(name) => field);
compound!(SerializeTuple for Tuple, serialize_element() => element);

impl<S: Sink> ser::SerializeMap for Items<'_, S> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.turn(false)?;
        self.encoder.item(key)
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.turn(true)?;
        self.element(value)
    }

    #[inline]
    fn end(self) -> Result<()> {
        self.close()
    }
}

/// The fields of a tuple or struct variant. They lie two levels down: in a map, under its name.
pub(super) struct Variant<'a, S> {
    name: &'static str,
    items: Items<'a, S>,
}

impl<'a, S: Sink> Variant<'a, S> {
    #[inline]
    pub(super) fn open(
        encoder: &'a mut Encoder<S>,
        name: &'static str,
        head: impl Fn(Option<u32>) -> Head,
        len: usize,
    ) -> Result<Self> {
        encoder.variant(name)?;
        encoder.depth += 1;
        let items = Items::open(encoder, head, Some(len))?;
        Ok(Self { name, items })
    }

    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.items
            .element(value)
            .map_err(|error| error.within(self.name))
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<()> {
        self.items
            .field(name, value)
            .map_err(|error| error.within(self.name))
    }

    #[inline]
    fn close(self) -> Result<()> {
        self.items.encoder.depth -= 1;
        self.items.close()
    }
}

/// A tuple or array. Serde does not say that it is a `[u8; N]`, so its elements are held back for
/// as long as they are all bytes.
pub(super) struct Tuple<'a, S> {
    encoder: &'a mut Encoder<S>,
    len: usize,
    written: usize,
    packing: bool,
    held: [u8; LONGEST_PACKED_TUPLE],
}

impl<'a, S: Sink> Tuple<'a, S> {
    #[inline]
    pub(super) fn open(encoder: &'a mut Encoder<S>, len: usize) -> Result<Self> {
        let packing = (1..=LONGEST_PACKED_TUPLE).contains(&len);
        if !packing {
            let len = u32::try_from(len).map_err(Error::invalid)?;
            encoder.sink.head(Head::Seq(Some(len)));
        }
        Ok(Self {
            encoder,
            len,
            written: 0,
            packing,
            held: [0; _],
        })
    }

    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        match bytes::as_byte(value) {
            // Too many elements wrap around here, and are refused by `close`.
            Some(byte) if self.packing => self.held[self.written % LONGEST_PACKED_TUPLE] = byte,
            _ => {
                self.stop_packing();
                self.encoder.item(value)?;
            }
        }
        self.written += 1;
        Ok(())
    }

    #[inline]
    fn stop_packing(&mut self) {
        if std::mem::take(&mut self.packing) {
            self.encoder.sink.head(Head::Seq(Some(self.len as u32)));
            for &byte in self.held.iter().take(self.written) {
                self.encoder.sink.head(Head::Uint(byte.into()));
            }
        }
    }

    #[inline]
    fn close(self) -> Result<()> {
        check_count(self.len, self.written)?;
        if self.packing {
            self.encoder
                .sink
                .blob(Blob::Packed, &self.held[..self.len])?;
        }
        Ok(())
    }
}
