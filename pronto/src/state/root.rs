//! The contract between a `#[persistent]` impl and the runtime.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Outcome, Persistent};
use crate::codec::{self, ArgsReader};

/// One operation, as the log knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Method {
    /// The logged name.
    pub name: &'static str,
    /// A hash of the parameters and body, or of the author's `revision`.
    pub fingerprint: u64,
    /// The names of the parameters, without `self`.
    pub params: &'static [&'static str],
    /// Whether it takes `&self` and so runs beside other operations.
    pub concurrent: bool,
}

/// The whole state of an object: a type with a `#[persistent]` impl.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the state of an object",
    note = "put `#[persistent]` on an `impl` block of the type; an empty one will do"
)]
pub trait Root: Persistent + Serialize + DeserializeOwned + Send + Sync {
    /// The operations. A method's number is its index here.
    const METHODS: &'static [Method];

    /// The operation to run after an unclean stop.
    const ON_RESTART: Option<u16>;

    /// Runs a logged call. All arguments are decoded first, so an error means that nothing changed.
    fn replay(&mut self, method: u16, args: ArgsReader<'_>) -> Result<Outcome, codec::Error>;
}

/// Receives the step from an older version of a root type to the next.
pub trait Upgrader {
    /// `New` follows `Old`, and `convert` turns one into the other.
    fn step<Old: Root, New: Root>(&mut self, convert: fn(Old) -> New);
}
