//! What generated code needs to turn logged arguments back into a call.

use std::borrow::Borrow;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use pronto_codec::{ArgsReader, Error};
use serde::de::Error as _;
use serde::{Deserialize, Serialize};

use super::{Persistent, variant_tally};

/// Says what a `&Self` argument is decoded as. Unlike `ToOwned`, it does not need `Clone`.
#[diagnostic::on_unimplemented(
    message = "a `&{Self}` argument cannot be rebuilt from the log",
    note = "take an owned value, or a reference to a sized type"
)]
pub trait Lend {
    /// The value that the reference points into.
    type Owned: Borrow<Self>;
}

impl<T> Lend for T {
    type Owned = T;
}

impl<T> Lend for [T] {
    type Owned = Vec<T>;
}

impl Lend for str {
    type Owned = String;
}

impl Lend for Path {
    type Owned = PathBuf;
}

impl Lend for OsStr {
    type Owned = OsString;
}

impl Lend for CStr {
    type Owned = CString;
}

/// Decodes an argument of a private method, whose type need not be a serde type. The inherent `take`
/// is chosen when it is, and that of [`Undecodable`] when it is not.
pub struct Decoder<T>(PhantomData<fn() -> T>);

impl<T> Decoder<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<'de, T: Deserialize<'de> + Serialize> Decoder<T> {
    /// Decodes the next argument.
    #[inline]
    pub fn take(self, reader: &mut ArgsReader<'de>) -> Result<T, Error> {
        reader.take()
    }
}

/// The fallback of [`Decoder`]. This build cannot log such a call, but an earlier one may have.
pub trait Undecodable<T>: Sized {
    /// Refuses the argument.
    fn take(self, _reader: &mut ArgsReader<'_>) -> Result<T, Error> {
        Err(super::remote::not_serde(std::any::type_name::<T>()))
    }
}

impl<T> Undecodable<T> for Decoder<T> {}

/// Compares the untagged variants in two values of an argument. The inherent `agree` is chosen when
/// the type is [`Persistent`], and that of [`Unexamined`] when it is not.
pub struct Variants<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Variants<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<T: Persistent + ?Sized> Variants<T> {
    /// Whether both use the same variants.
    pub fn agree(self, given: &impl Borrow<T>, decoded: &impl Borrow<T>) -> bool {
        variant_tally(given.borrow()) == variant_tally(decoded.borrow())
    }
}

/// The fallback of [`Variants`], which leaves the check to what serde can see.
pub trait Unexamined: Sized {
    /// Finds no difference.
    fn agree<G, D>(self, _given: &G, _decoded: &D) -> bool {
        true
    }
}

impl<T: ?Sized> Unexamined for Variants<T> {}

/// The error for a method number that is not in the type's table.
#[cold]
pub fn unknown_method(method: u16) -> Error {
    Error::custom(format_args!("the type has no operation number {method}"))
}
