//! The one error type. Each message names the object, the file and the way out.

mod divergence;
mod problem;

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::divergence::Divergence;
pub use self::problem::Problem;

/// The result of a call on a `Store` or a handle.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong.
///
/// A call that returns an error has changed nothing, with one exception: after
/// [`SyncFailed`](Error::SyncFailed) it is either whole or absent.
#[derive(Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what each field is")]
// With a narrower tag, every `Result` is copied in pieces that stall the processor's store buffer.
#[repr(u64)]
pub enum Error {
    /// The operating system refused a file operation.
    #[error("cannot {action} {path:?}: {source}")]
    #[non_exhaustive]
    Io {
        action: &'static str,
        path: PathBuf,
        source: Arc<io::Error>,
    },

    /// The disk did not take the log, so the latest calls may not survive a power cut.
    #[error(
        "the log of {object:?} could not be synced ({source}); operations are refused until a \
         checkpoint can be written, which the next one tries"
    )]
    #[non_exhaustive]
    SyncFailed { object: String, source: Box<Error> },

    /// Another writer has the store open.
    #[error(
        "the store {path:?} is already open for writing, in this process or another; close that \
         one, or open with read_only(true)"
    )]
    #[non_exhaustive]
    Locked { path: PathBuf },

    /// The path is not a store and cannot become one.
    #[error("cannot use {path:?} as a store: {reason}")]
    #[non_exhaustive]
    NotAStore { path: PathBuf, reason: String },

    /// The store was written by a later release of Pronto.
    #[error(
        "{path:?} has format version {version}, which this release cannot read; upgrade Pronto"
    )]
    #[non_exhaustive]
    NewerFormat { path: PathBuf, version: u32 },

    /// An option, an object's name or an index is out of range.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidInput { reason: String },

    /// The store has no such object.
    #[error("the store has no object {object:?}; get_or_create makes one")]
    #[non_exhaustive]
    NotFound { object: String },

    /// The object is stored as another type.
    #[error(
        "{object:?} is stored as `{stored}`, not `{requested}`; open it as that type, keep the \
         stored name with #[persistent(name = \"..\")], or convert it with Store::migrate"
    )]
    #[non_exhaustive]
    WrongType {
        object: String,
        stored: String,
        requested: String,
    },

    /// The object holds another version of a type than this program has.
    #[error(
        "{object:?} holds version {stored} of `{type_name}` and this program has version \
         {requested}; {}",
        if stored > requested {
            "use the newer program that wrote it"
        } else {
            "convert it with #[persistent(from = ..)] on that type, or with Store::migrate"
        }
    )]
    #[non_exhaustive]
    WrongVersion {
        object: String,
        type_name: String,
        stored: u32,
        requested: u32,
    },

    /// The stored state does not fit this program's type, or the type would drop some of it.
    #[error(
        "the stored state of {object:?} does not fit this program's type: {reason}; give a new \
         field #[serde(default)], a renamed one #[serde(alias)], name a dropped one in \
         #[persistent(drop = \"..\")], or write a new version"
    )]
    #[non_exhaustive]
    Incompatible { object: String, reason: String },

    /// The log holds calls to a method that has since changed or gone.
    #[error(
        "the log of {object:?} holds {calls} call(s) to `{method}`, which {}; open the object and \
         close the store with the old build, or keep the old method, word for word, under #[op(name = {method:?})]{}",
        match new_argument {
            Some(name) => format!("has changed: it has a new argument, `{name}`"),
            None => if *removed { "this program does not have" } else { "has changed" }.to_owned(),
        },
        match new_argument {
            Some(_) => " and give the new one another logged name; replay_changed_ops(true) cannot supply an argument",
            None => if *removed { "" } else { ", or open with replay_changed_ops(true)" },
        }
    )]
    #[non_exhaustive]
    ChangedOperation {
        object: String,
        method: String,
        calls: u64,
        removed: bool,
        #[doc(hidden)]
        new_argument: Option<&'static str>,
    },

    /// The log holds calls of another build, which was stopped while it replayed them, or which is
    /// missing and required by `require_same_build`. No file was changed.
    #[error(
        "the build that logged the last {calls} call(s) of {object:?} did not replay them: {reason}; \
         try again, or open the object and close the store with that build, or have this one replay \
         them with replay_changed_ops(true)"
    )]
    #[non_exhaustive]
    OtherBuild {
        object: String,
        calls: u64,
        reason: String,
    },

    /// A logged call failed when it was run again, or gave a result that
    /// `ReplayCheck` does not let pass. No file was changed.
    #[error("call {call} of {object:?}, to `{method}`, cannot be replayed: {reason}; {advice}")]
    #[non_exhaustive]
    ReplayFailed {
        object: String,
        call: u64,
        method: String,
        reason: String,
        advice: &'static str,
    },

    /// A file is damaged beyond repair. No file was changed.
    #[error(
        "{path:?} {problem}, beyond repair: {object:?} is missing {missing}; restore a backup, or \
         copy out what is intact with `pronto salvage`"
    )]
    #[non_exhaustive]
    Damaged {
        object: String,
        path: PathBuf,
        problem: &'static str,
        missing: CallRange,
    },

    /// An argument or the state is nested deeper than the limit.
    #[error("a value of {object:?} cannot be stored: {reason}")]
    #[non_exhaustive]
    TooDeep { object: String, reason: String },

    /// The arguments of a call, or of a batch, are larger than the limit.
    #[error("a call on {object:?} cannot be logged: {reason}")]
    #[non_exhaustive]
    TooLarge { object: String, reason: String },

    /// An argument or the state fails to serialise, or would not come back exactly.
    #[error("a value of {object:?} cannot be stored: {reason}")]
    #[non_exhaustive]
    Unstorable { object: String, reason: String },

    /// The user's code panicked. An operation that panics is undone.
    #[error("`{method}` panicked on {object:?}: {message}")]
    #[non_exhaustive]
    Panicked {
        object: String,
        method: String,
        message: String,
    },

    /// A batch was given up, by [`Error::aborted`] or because a call in it failed.
    #[error("the batch was undone: {reason}")]
    #[non_exhaustive]
    Aborted { reason: String },

    /// An operation used a handle or a store, which its replay could not repeat.
    #[error(
        "an operation cannot use a handle or a store, as its replay could not; make the call \
         first and pass the result as an argument"
    )]
    #[non_exhaustive]
    NestedCall {},

    /// The call would wait for ever, for a guard or a batch.
    #[error("the call on {object:?} would wait for ever: {reason}")]
    #[non_exhaustive]
    Deadlock {
        object: String,
        reason: &'static str,
    },

    /// The store or the object was opened read-only.
    #[error("{path:?} was opened read-only")]
    #[non_exhaustive]
    ReadOnly { path: PathBuf },

    /// The store was closed, or the object removed.
    #[error("{path:?} was closed or removed; open it again")]
    #[non_exhaustive]
    Closed { path: PathBuf },

    /// The store was opened by the process that this one was forked from.
    #[error("{path:?} belongs to the parent process; open a store after fork(), not before")]
    #[non_exhaustive]
    Forked { path: PathBuf },

    /// Replaying the log gives another state than the live one.
    #[error(
        "replaying the log of {object:?} gives another state than the live one{}, so an operation \
         depends on more than its arguments (a clock in a helper, hash order, a global?); checkpoint() keeps the \
         live state",
        first.as_ref().map_or(String::new(), |it| format!(" (call {}, to `{}`, is the first whose result differs)", it.call, it.method))
    )]
    #[non_exhaustive]
    Diverged {
        object: String,
        first: Option<Box<Divergence>>,
    },

    /// The kept log does not reach the call that was asked for.
    #[error("{object:?} can be opened as of {kept}, not call {call}; keep_calls keeps more log")]
    #[non_exhaustive]
    NoSuchCall {
        object: String,
        call: u64,
        kept: CallRange,
    },
}

/// The message, since this is what `unwrap` and a `main` that returns the error print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error {
    /// The error to return from a batch to undo it.
    pub fn aborted(reason: impl fmt::Display) -> Self {
        Self::Aborted {
            reason: reason.to_string(),
        }
    }

    /// The error for an argument that a method added to a handle refuses.
    pub fn invalid_input(reason: impl Into<String>) -> Self {
        Self::InvalidInput {
            reason: reason.into(),
        }
    }

    /// The kind of the operating system's error, if that is the cause.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match self {
            Self::Io { source, .. } => Some(source.kind()),
            Self::SyncFailed { source, .. } => source.io_kind(),
            _ => None,
        }
    }

    #[doc(hidden)]
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self.io_kind(), Some(StorageFull | QuotaExceeded))
    }

    #[doc(hidden)]
    pub fn is_bad_block(&self) -> bool {
        matches!(self, Self::Io { source, .. } if crate::storage::is_bad_block(source))
    }

    #[doc(hidden)]
    pub fn is_missing_file(&self) -> bool {
        self.io_kind() == Some(io::ErrorKind::NotFound)
    }
}

/// A run of call numbers. An object's calls count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallRange {
    /// The first call. 0 stands for the state that the object was created with.
    pub first: u64,
    /// The last call, if it is known.
    pub last: Option<u64>,
}

impl CallRange {
    #[doc(hidden)]
    pub fn new(first: u64, last: Option<u64>) -> Self {
        Self { first, last }
    }
}

impl fmt::Display for CallRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last {
            Some(last) if last == self.first => write!(f, "call {last}"),
            Some(last) => write!(f, "calls {} to {last}", self.first),
            None => write!(f, "any calls from {} on", self.first),
        }
    }
}

/// Names the file in an I/O error.
pub trait IoContext<T> {
    /// Names what was being done, and to which file.
    /// `action` completes "cannot ...".
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io {
            action,
            path: path.to_owned(),
            source: Arc::new(source),
        })
    }
}
