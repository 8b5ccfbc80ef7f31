//! Exit codes, and the library's errors in an operator's words.

use pronto_files::Error;

/// How a command ended. Of several, the highest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done = 0,
    Repairable = 1,
    Usage = 2,
    Lost = 3,
    Locked = 4,
    Failed = 5,
}

/// Why a command stopped.
#[derive(Clone, Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn usage(message: String) -> Self {
        let exit = Exit::Usage;
        Self { exit, message }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error {
            Error::Damaged { .. } => Exit::Lost,
            Error::Locked { .. } => Exit::Locked,
            Error::NotAStore { .. }
            | Error::InvalidInput { .. }
            | Error::NotFound { .. }
            | Error::NoSuchCall { .. } => Exit::Usage,
            _ => Exit::Failed,
        };
        // The library's own advice is for programmers.
        let message = match error {
            Error::Locked { path, .. } => format!(
                "{path:?} is open for writing; stop that program first, or let it call Store::scrub()"
            ),
            Error::NotFound { object, .. } => {
                format!("the store has no object {object:?}; `pronto info` lists them")
            }
            Error::NoSuchCall {
                object, call, kept, ..
            } => format!(
                "a checkpoint has replaced call {call} of {object:?}; its log now starts at call {}",
                kept.first
            ),
            other => other.to_string(),
        };
        Self { exit, message }
    }
}
