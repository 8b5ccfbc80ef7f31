//! The report of a replay that went otherwise than the calls had.

use std::fmt;
use std::path::PathBuf;

use super::Error;

/// A replay in which a call did not give the result that it gave when it was made. The state may
/// then not be the one that was acknowledged. `ReplayCheck` says when a replay
/// goes on past one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Divergence {
    /// The object's name.
    pub object: String,
    /// The number of the first such call.
    pub call: u64,
    /// Its method.
    pub method: String,
    /// How it differed.
    pub reason: String,
    /// How many calls differed in all.
    pub calls: u64,
    /// A store with a copy of the files that were replayed, which is yours to delete. A reader
    /// makes none, and a writer with no room for one deletes no file until it has.
    pub kept: Option<PathBuf>,
}

impl Divergence {
    #[doc(hidden)]
    pub fn new(object: &str, call: u64, method: &str, reason: &str) -> Self {
        Self {
            object: object.to_owned(),
            call,
            method: method.to_owned(),
            reason: reason.to_owned(),
            calls: 1,
            kept: None,
        }
    }

    #[doc(hidden)]
    pub fn counting(self, calls: u64) -> Self {
        Self { calls, ..self }
    }

    #[doc(hidden)]
    pub fn into_error(self, advice: &'static str) -> Error {
        Error::ReplayFailed {
            object: self.object,
            call: self.call,
            method: self.method,
            reason: self.reason,
            advice,
        }
    }
}

impl fmt::Display for Divergence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (call, object, method) = (self.call, &self.object, &self.method);
        write!(
            f,
            "call {call} of {object:?}, to `{method}`, went otherwise when it was replayed: "
        )?;
        f.write_str(&self.reason)?;
        if self.calls > 1 {
            write!(f, " ({} calls differed in all)", self.calls)?;
        }
        f.write_str(". Check the state, which may not be the one that was acknowledged")?;
        if let Some(kept) = &self.kept {
            write!(
                f,
                "; the files that were replayed are kept in the store {kept:?}"
            )?;
        }
        f.write_str(
            ". An operation must depend only on the state and its arguments, and not on hash order, \
             a global, or a clock or a random source in a helper. If only its result varies, mark it \
             #[op(allow_nondeterminism)]",
        )
    }
}
