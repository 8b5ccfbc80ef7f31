//! The contract between a `#[persistent]` impl and the runtime.

use pronto_codec::{self as codec, ArgsReader};
use pronto_files::journal::{LoggedMethod, MethodTable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Outcome, Persistent};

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

impl Method {
    /// What a segment says of it, given the fingerprint of its `callees`.
    pub fn logged(&self, callees: Option<u64>) -> LoggedMethod {
        LoggedMethod {
            name: self.name.to_owned(),
            fingerprint: self.fingerprint,
            params: self.params.iter().map(|&it| it.to_owned()).collect(),
            callees,
        }
    }
}

/// The table of a type's operations.
pub fn method_table<T: Root>() -> MethodTable {
    let methods = T::METHODS.iter().zip(super::callee_fingerprints::<T>());
    MethodTable::new(&Vec::from_iter(
        methods.map(|(it, callees)| it.logged(callees)),
    ))
}

/// The whole state of an object: a type with a `#[persistent]` impl.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the state of an object",
    note = "put `#[persistent]` on an `impl` block of the type; an empty one will do"
)]
pub trait Root: Persistent + Serialize + DeserializeOwned + Send + Sync {
    /// The operations. A method's number is its index here.
    const METHODS: &'static [Method];

    /// The number of each block's first operation, where the type has [parts](super::Part).
    const STARTS: &'static [u16] = &[0];

    /// The functions and constants of each block.
    const FUNCTIONS: &'static [&'static [super::Function]];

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

/// A parameter of the operation `name` for which calls with the `logged` parameters have no value.
#[cold]
pub fn added_parameter<T: Root>(name: &str, logged: &[String]) -> Option<&'static str> {
    let params = T::METHODS.iter().find(|it| it.name == name)?.params;
    let first_extra = params.get(logged.len())?;
    let is_new = |param: &&&str| !logged.iter().any(|old| old == *param);
    Some(params.iter().find(is_new).unwrap_or(first_extra))
}

/// Whether any operation of `T` runs beside others.
pub const fn is_concurrent<T: Root>() -> bool {
    let mut rest = T::METHODS;
    loop {
        match rest {
            [method, others @ ..] if !method.concurrent => rest = others,
            _ => break !rest.is_empty(),
        }
    }
}
