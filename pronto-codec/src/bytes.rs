//! Recognises byte containers inside generic serde code, so that they are copied whole, and
//! views bytes as text.
//!
//! Every test compares type ids, which an optimised build folds to a constant. The ids ignore
//! lifetimes, so each cast is either to a type with none or to a borrow no longer than its source.

#![allow(unsafe_code)]

use std::any::TypeId;
use std::fmt::{self, Display};
use std::mem::{ManuallyDrop, transmute_copy};
use std::ops::BitOr;

use serde::de::{self, Deserialize, Deserializer, Visitor};

use super::Error;

/// Whether `A` and `B` are the same type, lifetimes aside.
#[inline]
pub(super) fn same<A: ?Sized, B: ?Sized>() -> bool {
    typeid::of::<A>() == typeid::of::<B>()
}

/// The contents of `items`, if it is a `&[u8]` or a `&Vec<u8>`.
#[inline]
pub(super) fn as_slice<I>(items: &I) -> Option<&[u8]> {
    if same::<I, &[u8]>() {
        // SAFETY: `I` is `&'x [u8]`, and `'x` outlives the borrow of `items` that bounds the result.
        Some(unsafe { transmute_copy::<I, &[u8]>(items) })
    } else if same::<I, &Vec<u8>>() {
        // SAFETY: as above, with `I` being `&'x Vec<u8>`.
        Some(unsafe { transmute_copy::<I, &Vec<u8>>(items) })
    } else {
        None
    }
}

/// `value`, if it is a `u8`.
#[inline]
pub(super) fn as_byte<T: ?Sized>(value: &T) -> Option<u8> {
    // SAFETY: the read happens only if `T` is `u8`.
    same::<T, u8>().then(|| unsafe { *std::ptr::from_ref(value).cast::<u8>() })
}

/// A function that stands in for `V`, if `V` is serde's own visitor for `Vec<u8>`.
///
/// The type of the result would not be enough: a user's visitor may build its `Vec<u8>` differently.
#[inline]
pub(super) fn vec_shortcut<'de, V: Visitor<'de>>() -> Option<fn(Vec<u8>) -> V::Value> {
    let applies = same::<V::Value, Vec<u8>>()
        && Vec::<u8>::deserialize(Probe).is_err_and(|seen| seen.0 == Some(typeid::of::<V>()));
    applies.then_some(|bytes| {
        // SAFETY: this function is handed out only if `V::Value` is `Vec<u8>`, and the original is
        // not dropped.
        unsafe { transmute_copy::<Vec<u8>, V::Value>(&ManuallyDrop::new(bytes)) }
    })
}

/// `bytes` as text. For short ASCII, the usual case, this is much quicker than full validation.
#[inline]
pub(super) fn utf8(bytes: &[u8]) -> Result<&str, Error> {
    if is_ascii(bytes) {
        // SAFETY: ASCII is UTF-8.
        return Ok(unsafe { str::from_utf8_unchecked(bytes) });
    }
    str::from_utf8(bytes).map_err(Error::invalid)
}

/// Unlike std's, it covers a ragged end with one overlapping word, and not byte by byte.
#[inline]
fn is_ascii(bytes: &[u8]) -> bool {
    const HIGH_BITS: u128 = u128::from_ne_bytes([0x80; 16]);
    if let Some(last) = bytes.last_chunk() {
        let words = bytes.as_chunks().0.iter().copied().map(u128::from_ne_bytes);
        return words.fold(u128::from_ne_bytes(*last), BitOr::bitor) & HIGH_BITS == 0;
    }
    match bytes.first_chunk().zip(bytes.last_chunk()) {
        Some((first, last)) => {
            (u64::from_ne_bytes(*first) | u64::from_ne_bytes(*last)) & HIGH_BITS as u64 == 0
        }
        None => bytes.iter().all(u8::is_ascii),
    }
}

/// A deserializer that fails with the type of the visitor it is given.
struct Probe;

#[derive(Debug)]
struct Seen(Option<TypeId>);

impl<'de> Deserializer<'de> for Probe {
    type Error = Seen;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Seen> {
        Err(Seen(Some(typeid::of::<V>())))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the probe holds no value")
    }
}

impl std::error::Error for Seen {}

impl de::Error for Seen {
    fn custom<T: Display>(_: T) -> Self {
        Self(None)
    }
}

#[cfg(test)]
mod tests {
    use super::utf8;

    #[test]
    fn a_byte_that_is_not_text_is_found_at_every_place_of_every_length() {
        for len in 0..100 {
            assert!(utf8(&vec![0x7f; len]).is_ok());
            for place in 0..len {
                let mut bytes = vec![0; len];
                bytes[place] = 0x80;
                assert!(utf8(&bytes).is_err(), "{place} of {len}");
            }
        }
    }
}
