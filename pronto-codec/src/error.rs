//! The codec's error: one pointer wide, with the path to the value at fault.

use std::fmt::{self, Display};
use std::io;

use super::{MAX_DEPTH, MAX_ENTRY};

/// How many of the innermost field names a message shows.
const PATH_SHOWN: usize = 8;

/// Why a value could not be encoded or decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The value is nested deeper than [`MAX_DEPTH`].
    TooDeep,
    /// The arguments take more than [`MAX_ENTRY`] bytes.
    TooLarge,
    /// The value would come back changed.
    Inexact,
    /// The type has no place for some of the stored data.
    WouldDrop,
    /// The underlying reader or writer failed.
    Io,
    /// The bytes are malformed or do not fit the type, or the type's own serde code failed.
    Invalid,
}

/// A failure to encode or decode a value.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    /// Field and variant names, innermost first.
    path: Vec<&'static str>,
    io: Option<io::Error>,
}

impl Error {
    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The error of the underlying reader or writer, if that is what failed.
    pub fn into_io(mut self) -> Result<io::Error, Self> {
        self.0.io.take().ok_or(self)
    }

    #[cold]
    pub(super) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.to_string(),
            path: Vec::new(),
            io: None,
        }))
    }

    #[cold]
    pub(super) fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    #[cold]
    pub(super) fn truncated() -> Self {
        Self::invalid("the data ends in the middle of a value")
    }

    #[cold]
    pub(super) fn too_deep() -> Self {
        let message = format_args!("the value is nested more than {MAX_DEPTH} levels deep");
        Self::new(ErrorKind::TooDeep, message)
    }

    #[cold]
    pub(super) fn too_large() -> Self {
        let message = format_args!("the arguments take more than {} MiB", MAX_ENTRY >> 20);
        Self::new(ErrorKind::TooLarge, message)
    }

    #[cold]
    pub(super) fn would_drop(what: impl Display) -> Self {
        let message = format_args!("the type has no place for {what}, which would be lost");
        Self::new(ErrorKind::WouldDrop, message)
    }

    /// Notes that the failure lies inside the field or variant `name`.
    #[cold]
    pub(super) fn within(mut self, name: &'static str) -> Self {
        if self.0.path.len() <= PATH_SHOWN && !name.is_empty() {
            self.0.path.push(name);
        }
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { message, path, .. } = &*self.0;
        f.write_str(message)?;
        if path.is_empty() {
            return Ok(());
        }
        let cut = if path.len() > PATH_SHOWN { "…" } else { "" };
        let shown: Vec<_> = path.iter().take(PATH_SHOWN).rev().copied().collect();
        write!(f, " (at `{cut}{}`)", shown.join("."))
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    #[cold]
    fn from(cause: io::Error) -> Self {
        let mut error = Self::new(ErrorKind::Io, &cause);
        error.0.io = Some(cause);
        error
    }
}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::invalid(message)
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::invalid(message)
    }
}
