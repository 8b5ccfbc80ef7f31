//! Turns serde values into MessagePack and back, exactly or not at all.
//!
//! Arguments go through [`ArgsWriter`] and [`ArgsReader`], state through [`write_state`] and
//! [`read_state`]. Fields and variants are stored by name, and the bytes can be read without the
//! user's types ([`write_json`], [`split_args`]). `docs/internals/encoding.md` gives the format.
//!
//! Readers return errors on any input: they never panic, and allocate only what the input backs.
//! Nothing is cached between calls, since decoding may allocate in an object's heap.
//!
//! This crate is a part of `pronto`, and may change in any release.

#![deny(unsafe_code)]

mod access;
mod adapt;
mod args;
mod bytes;
mod census;
mod decode;
mod digest;
mod encode;
mod error;
mod json;
mod named;
mod order;
mod reader;
mod rollback;
mod sieve;
mod sink;
mod source;
mod stack;
mod state;
mod summary;
#[cfg(test)]
mod tests;
mod wire;

pub use adapt::{Adapter, Step, WRAPPERS};
pub use args::{ArgsReader, ArgsWriter, split_args};
pub use digest::{Digest, digest};
pub use error::{Error, ErrorKind};
pub use json::{steers_terminal, write_json};
pub use rollback::{Alias, Edit, Extent, Misfits, Rollback};
pub use sieve::{Inventory, ReadBack};
pub use state::{read_state, write_state};
pub use summary::{ByteSum, summary};

/// The most bytes that the encoded arguments of one call may take.
pub const MAX_ENTRY: usize = 256 << 20;

/// The deepest nesting of a value. Each struct, collection, variant, newtype and `Some` is a level.
pub const MAX_DEPTH: usize = 10_000;

/// A stored field that the user has agreed to lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Droppable {
    /// The serde name of the struct or variant.
    pub owner: &'static str,
    /// The stored name of the field, or its index in a tuple struct or tuple variant.
    pub field: &'static str,
}

type Result<T, E = Error> = std::result::Result<T, E>;

/// How much of a stream is buffered between calls to its reader or writer.
const BLOCK: usize = 128 << 10;

/// What every serializer and deserializer here answers to `is_human_readable`. Serde's buffer for
/// flattened and tagged types always says yes, so no other answer reads back through it.
const HUMAN_READABLE: bool = true;
