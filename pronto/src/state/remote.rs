//! The contract between a `#[persistent]` impl and code that calls it from another process.
//!
//! Every impl gets one, replicated or not, so it must compile whatever the methods' types are. A
//! type that serde does not know is found by method resolution, and is an error only when it is sent.

use std::any::type_name;
use std::marker::PhantomData;

use pronto_codec::{ArgsReader, ArgsWriter, Error};
use serde::de::Error as _;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Lend, Root};

/// A method that changes nothing.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    /// Its name.
    pub name: &'static str,
    /// A hash of its parameters and result.
    pub fingerprint: u64,
}

/// Which method is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    /// An index into [`Root::METHODS`].
    Operation(u16),
    /// An index into [`Remote::READS`].
    Read(u16),
}

/// The outer error says that the method did not run, and the inner that its result was not written.
pub type Dispatched = Result<Result<(), Error>, Error>;

/// A state whose methods can be called with encoded arguments, for an encoded result.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be replicated",
    note = "it needs a `#[persistent]` impl, whose type parameters are serde types if its methods take or return them"
)]
pub trait Remote: Root {
    /// Has the type's methods, and hands each call to a `C`.
    type Client<C>;

    /// The reads that a client has.
    const READS: &'static [Query];

    /// The number of each block's first read, where the type has [parts](super::Part).
    const READ_STARTS: &'static [u16] = &[0];

    /// The client that calls through `caller`.
    fn client<C>(caller: C) -> Self::Client<C>;

    /// Runs any operation.
    fn run(&mut self, method: u16, args: ArgsReader<'_>, out: &mut ArgsWriter<'_>) -> Dispatched;

    /// Runs a read or a concurrent operation.
    fn run_shared(
        &self,
        callee: Callee,
        args: ArgsReader<'_>,
        out: &mut ArgsWriter<'_>,
    ) -> Dispatched;

    /// Adds the keys of a call. Returns `false` if its operation declares none.
    fn keys(method: u16, args: ArgsReader<'_>, keys: &mut Keys) -> Result<bool, Error>;
}

/// Takes the calls of a [`Remote::Client`] to where the state is.
pub trait Caller {
    /// What a call to a method that returns `R` gives.
    type Reply<R>;

    /// `encode` writes the arguments, and `check` shows that they read back as they were.
    fn call<R>(
        &self,
        callee: Callee,
        encode: &dyn Fn(&mut ArgsWriter<'_>) -> Result<(), Error>,
        check: &dyn Fn(ArgsReader<'_>) -> Result<(), Error>,
    ) -> Self::Reply<R>;
}

/// The hashes of the keys that a call touches.
#[derive(Debug, Default)]
pub struct Keys {
    /// Equal keys give equal hashes.
    pub hashes: Vec<u64>,
    encoded: Vec<u8>,
}

impl Keys {
    /// Adds a key. Its encoding is hashed, which unlike `Hash` is the same for `1u32` and `1u64`.
    pub fn add<K: Serialize + ?Sized>(&mut self, key: &K) -> Result<(), Error> {
        self.encoded.clear();
        ArgsWriter::new(&mut self.encoded).push(key)?;
        self.hashes.push(xxh3_64(&self.encoded));
        Ok(())
    }
}

/// Moves a `T` between processes. The inherent methods are chosen where serde knows the type, and
/// those of [`Unsendable`] where it does not.
pub struct Wire<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Wire<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<T: Serialize + ?Sized> Wire<T> {
    /// Encodes a value.
    #[inline]
    pub fn put(self, writer: &mut ArgsWriter<'_>, value: &T) -> Result<(), Error> {
        writer.push(value)
    }
}

impl<'de, T: Lend<Owned: Deserialize<'de> + Serialize> + ?Sized> Wire<T> {
    /// Decodes what a `&T` argument points into.
    #[inline]
    pub fn lend(self, reader: &mut ArgsReader<'de>) -> Result<T::Owned, Error> {
        reader.take()
    }
}

impl<'de, T: Deserialize<'de> + Serialize, O: Serialize> Wire<(T, O)> {
    /// Checks that the next argument, written from `original`, decodes to the same value.
    #[inline]
    pub fn check(
        self,
        reader: &mut ArgsReader<'de>,
        original: &O,
        agrees: impl FnOnce(&T) -> bool,
    ) -> Result<(), Error> {
        reader.take_alike::<T, O>(original, agrees).map(drop)
    }
}

/// The fallbacks of [`Wire`], which refuse the value.
pub trait Unsendable<T: ?Sized>: Sized {
    /// See [`Wire::put`].
    fn put(self, _: &mut ArgsWriter<'_>, _: &T) -> Result<(), Error> {
        Err(not_serde(type_name::<T>()))
    }

    /// See [`Wire::lend`].
    fn lend(self, _: &mut ArgsReader<'_>) -> Result<Box<T>, Error> {
        Err(not_serde(type_name::<T>()))
    }
}

impl<T: ?Sized> Unsendable<T> for Wire<T> {}

/// The fallback of [`Wire::check`].
pub trait Unchecked<T, O>: Sized {
    /// Refuses the value.
    fn check(self, _: &mut ArgsReader<'_>, _: &O, _: impl FnOnce(&T) -> bool) -> Result<(), Error> {
        Err(not_serde(type_name::<O>()))
    }
}

impl<T, O> Unchecked<T, O> for Wire<(T, O)> {}

/// The error for a type that cannot be encoded or decoded.
#[cold]
pub(super) fn not_serde(name: &str) -> Error {
    Error::custom(format_args!("`{name}` is not a serde type"))
}
