//! How a concurrent operation with locks of its own commits in time.

use super::word::{Concurrent, abandon_unless_unwinding, with_concurrent};
use crate::operation::frame::{facts, is_in_operation, passed_commit, with_trace};

/// Commits the running `#[op]` method now, and not when it returns.
///
/// A concurrent operation that takes locks of its own calls this before it releases the first, so
/// that calls enter the log in the order they took effect. With [`Lock`](crate::Lock) it is never
/// needed. Anywhere else, and when called again, it does nothing.
///
/// The locks must be poisoned by a panic, as std's are, so that no other call builds on half of
/// one. What the method does after committing is not undone if it panics, and must not take a
/// `Lock`. If the entry cannot be logged, this unwinds and the call returns the error.
///
/// ```
/// use pronto::prelude::*;
/// use std::sync::Mutex;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Queue(Mutex<Vec<String>>);
///
/// #[persistent]
/// impl Queue {
///     #[op]
///     fn join(&self, name: String) -> usize {
///         let mut names = self.0.lock().unwrap();
///         names.push(name);
///         pronto::op_commit(); // while `names` is still locked
///         names.len()
///     }
/// }
///
/// let queue: PQueue = Store::in_memory()?.get_or_create("queue")?;
/// assert_eq!(queue.join("Ada".into())?, 1);
/// # Ok::<(), pronto::Error>(())
/// ```
pub fn op_commit() {
    if !is_in_operation() || passed_commit() {
        return;
    }
    // A call that was abandoned will run again, so it must not commit even if it caught that. The
    // facts are drawn now: the entry cannot take them later.
    let commit =
        |call: &dyn Concurrent| !with_trace(|trace| trace.abandoned) && call.commit(facts());
    if with_concurrent(commit) == Some(false) {
        return abandon_unless_unwinding();
    }
    with_trace(|trace| trace.passed_commit = true);
}
