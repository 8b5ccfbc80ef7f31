//! What `pronto-raft` builds its state machine from, so that a replica loads, replays and checkpoints
//! a state as a store does. It may change in any release.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pronto_files::error::{Error, Result};
use pronto_files::journal::entry::Facts;
use pronto_files::journal::{CheckpointRef, Entry, Folder, Manifest};

pub use crate::object::recovery::check_type;
use crate::object::recovery::{Goal, Placement, Start, walk};
use crate::operation::frame::{Frame, Mode};
pub use crate::resident::Resident;
use crate::state::Root;
pub use crate::stored::{Forks, Look, Storable, Subject, capture, write_whole};
use crate::{resident, stored};

/// What the macros tell of a type. With a shorter path, the compiler would name this one to users.
pub mod types {
    pub use crate::state::{Callee, Caller, Dispatched, Keys, Method, Remote, Root, identity};
}

/// The state in `checkpoint`.
pub fn load<T: Root>(folder: &Folder, checkpoint: CheckpointRef) -> Result<Resident<T>> {
    Ok(stored::read(folder, checkpoint, None)?.resident)
}

/// Hands `apply` the entries that take a state with `calls.start` of them to one with `calls.end`.
pub fn replay<E: From<Error>>(
    folder: &Folder,
    manifest: &Manifest,
    calls: Range<u64>,
    apply: impl FnMut(Entry<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let goal = Goal::new(Placement::Plain).until(calls.end.max(calls.start));
    walk(
        folder,
        manifest,
        goal,
        Start::after(calls.start),
        None,
        apply,
    )
    .map(drop)
}

/// Runs the user's code: an operation with its logged `facts`, or else a read. The error is the text
/// of a panic.
pub fn run<R>(facts: Option<Facts>, code: impl FnOnce() -> R) -> Result<R, String> {
    let _frame = facts.map(|facts| Frame::enter(Mode::Replaying, Some(facts)));
    catch_unwind(AssertUnwindSafe(code)).map_err(|payload| resident::message(&*payload))
}
