//! The one error type. For a call, each variant says whether the call took effect.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The message, since this is what `unwrap` and a `main` that returns the error print.
impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

/// What can go wrong with a node or a call.
#[derive(Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what each field is")]
pub enum Error {
    /// The node's folder could not be opened or written.
    #[error(transparent)]
    Store(pronto::Error),

    /// The node's files are damaged beyond what their parity mends.
    #[error(
        "{reason}. On a node there is a better way: delete its folder, start it again and add it to \
         the cluster"
    )]
    #[non_exhaustive]
    Damaged { reason: String },

    /// The node's log holds calls that another build made.
    #[error(
        "the node's log holds calls from a build whose methods differ ({difference}); run that build \
         with its cluster and shut it down, or delete the folder and add the node again"
    )]
    #[non_exhaustive]
    ChangedMethods { difference: String },

    /// The system refused a socket or a thread.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Io {
        action: String,
        source: Arc<io::Error>,
    },

    /// A setting, an address, a certificate or an argument is not usable. Nothing was changed.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidInput { reason: String },

    /// A node will not talk to this program, or will not make this change to the cluster.
    #[error("{reason}")]
    #[non_exhaustive]
    Refused { reason: String },

    /// No answer came in time. The call changed nothing.
    #[error("the cluster is unavailable: {reason}")]
    #[non_exhaustive]
    Unavailable { reason: String },

    /// The call was sent and its fate is not known. It takes effect once or not at all.
    #[error("the call may or may not take effect: {reason}")]
    #[non_exhaustive]
    InDoubt { reason: String },

    /// The method panicked, and what it had changed was undone.
    #[error("`{method}` panicked: {message}")]
    #[non_exhaustive]
    Panicked { method: String, message: String },

    /// The call took effect, but its result cannot be delivered.
    #[error("`{method}` ran, but its result is lost: {reason}")]
    #[non_exhaustive]
    ResultLost { method: String, reason: String },

    /// The node stopped by itself.
    #[error("the node has stopped: {reason}")]
    #[non_exhaustive]
    Stopped { reason: String },
}

impl Error {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::InvalidInput {
            reason: reason.into(),
        }
    }

    pub(crate) fn stopped(reason: impl ToString) -> Self {
        Self::Stopped {
            reason: reason.to_string(),
        }
    }

    pub(crate) fn io(action: impl Into<String>, source: io::Error) -> Self {
        Self::Io {
            action: action.into(),
            source: Arc::new(source),
        }
    }

    /// For bytes that passed their checksum and still make no sense.
    pub(crate) fn malformed(what: impl std::fmt::Display) -> Self {
        Self::Damaged {
            reason: format!("{what} is malformed"),
        }
    }
}

impl From<pronto::Error> for Error {
    fn from(error: pronto::Error) -> Self {
        match error {
            pronto::Error::Damaged { .. } => Self::Damaged {
                reason: error.to_string(),
            },
            other => Self::Store(other),
        }
    }
}

/// What a node answers to a request: an encoded result, or why there is none.
pub type Outcome = Result<Vec<u8>, Failure>;

/// An error as it is sent and stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    Arguments(String),
    Panicked(String),
    ResultLost(String),
    Refused(String),
    /// The call was not run, as the cluster no longer knows whether it has been.
    Expired,
}

impl Failure {
    /// The bytes of text that it holds.
    pub fn len(&self) -> usize {
        match self {
            Self::Arguments(text)
            | Self::Panicked(text)
            | Self::ResultLost(text)
            | Self::Refused(text) => text.len(),
            Self::Expired => 0,
        }
    }

    pub fn into_error(self, method: &str) -> Error {
        let method = method.to_owned();
        match self {
            Self::Arguments(reason) => Error::invalid(format!(
                "the arguments of `{method}` cannot be sent: {reason}"
            )),
            Self::Panicked(message) => Error::Panicked { method, message },
            Self::ResultLost(reason) => Error::ResultLost { method, reason },
            Self::Refused(reason) => Error::Refused { reason },
            Self::Expired => Error::InDoubt {
                reason: "it was retried after the cluster had forgotten this client".to_owned(),
            },
        }
    }
}
