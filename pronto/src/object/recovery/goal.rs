//! What a recovery is asked to build.

use std::sync::atomic::AtomicBool;

use pronto_codec::Adapter;

use crate::stored::Print;

/// Where the state is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In a heap of its own, from the image, as far as the object can have those.
    Heap,
    /// In ordinary memory, from a checkpoint.
    Plain,
}

/// What to build.
#[derive(Clone, Copy, Debug)]
pub struct Goal<'a> {
    pub(super) placement: Placement,
    pub(super) until: Option<u64>,
    /// Whether call `until` is known to have been made.
    pub(super) is_certain: bool,
    /// The most calls that the snapshot to start from may hold.
    pub(super) from: u64,
    pub(super) goes_on: bool,
    pub(super) reports_progress: bool,
    pub(super) cancel: Option<&'a AtomicBool>,
    pub(super) adapter: Option<&'a Adapter>,
    /// A state that the replay has to pass through.
    pub(super) via: Option<Waypoint>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Waypoint {
    pub(super) calls: u64,
    pub(super) print: Print,
}

impl<'a> Goal<'a> {
    /// The state at the end of the log.
    pub fn new(placement: Placement) -> Self {
        Self {
            placement,
            until: None,
            is_certain: false,
            from: u64::MAX,
            goes_on: false,
            reports_progress: false,
            cancel: None,
            adapter: None,
            via: None,
        }
    }

    /// The state after call `calls`. It is damage if the log ends before.
    pub fn until(self, calls: u64) -> Self {
        Self {
            is_certain: true,
            ..self.as_of(calls)
        }
    }

    /// The state after call `calls`, which may never have been made.
    pub fn as_of(self, calls: u64) -> Self {
        Self {
            until: Some(calls),
            ..self
        }
    }

    /// The last call that is wanted, unless all are.
    pub fn last_call(self) -> Option<u64> {
        self.until
    }

    /// Starts from a snapshot of no more than `calls`.
    pub fn from(self, calls: u64) -> Self {
        Self {
            from: calls,
            ..self
        }
    }

    /// Only notes a result that would stop a recovery.
    pub fn going_on(self) -> Self {
        Self {
            goes_on: true,
            ..self
        }
    }

    /// Tells the user's callback how the replay is going.
    pub fn reporting_progress(self) -> Self {
        Self {
            reports_progress: true,
            ..self
        }
    }

    /// Reads what another version of the program stored. An image is of no use for that.
    pub fn through(self, adapter: &'a Adapter) -> Self {
        Self {
            adapter: Some(adapter),
            ..self
        }
    }

    /// Gives up with [`Error::Closed`](crate::Error::Closed) once `flag` is set.
    pub fn cancelled_by(self, flag: &'a AtomicBool) -> Self {
        Self {
            cancel: Some(flag),
            ..self
        }
    }
}
