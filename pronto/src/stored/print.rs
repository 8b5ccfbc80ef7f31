//! What tells one state from another, and what keeps one from being stored at all.

use pronto_codec::{self as codec, Digest, ErrorKind};
use pronto_files::error::{Error, Problem, Result};

use crate::resident::guarded;
use crate::state::{self, Root};

/// The error for a value that the codec refused.
pub fn unstorable(object: &str, error: &codec::Error) -> Error {
    let (object, reason) = (object.to_owned(), error.to_string());
    match error.kind() {
        ErrorKind::TooDeep => Problem::TooDeep { object, reason }.into_error(),
        ErrorKind::TooLarge => Problem::TooLarge { object, reason }.into_error(),
        _ => Problem::Unstorable { object, reason }.into_error(),
    }
}

/// Equal for states that hold the same, whatever the order of their hash maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Print {
    digest: Digest,
    /// What serde cannot see: which variants of untagged enums are in use.
    variants: u64,
    sharing: state::Sharing,
}

/// Refuses a state whose sharing no checkpoint could bring back. A cycle would hang serde.
pub fn sharing<T: Root>(object: &str, state: &T) -> Result<state::Sharing> {
    state::sharing(state).map_err(|reason| {
        Problem::Unstorable {
            object: object.to_owned(),
            reason,
        }
        .into_error()
    })
}

impl Print {
    /// The print of `state`.
    pub fn of<T: Root>(object: &str, state: &T) -> Result<Self> {
        let sharing = sharing(object, state)?;
        let digest = guarded(object, "serialize", || codec::digest(state))?;
        let digest = digest.map_err(|error| unstorable(object, &error))?;
        Ok(Self {
            digest,
            variants: state::variant_tally(state),
            sharing,
        })
    }
}
