//! The words in which tests speak of a simulated disk's steps.

use std::panic::Location;
use std::{fmt, io};

/// One call on the disk, a file, a mapping or a pager.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Counted from 0.
    pub number: u64,
    /// What the call is.
    pub action: Action,
}

/// A kind of step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Opening an existing file.
    Open,
    /// Creating or emptying a file.
    Create,
    /// Listing a folder.
    List,
    /// Creating a folder.
    CreateDir,
    /// Renaming a file or a folder.
    Rename,
    /// Removing one name. A folder takes a step for each name in it, and one for itself.
    Remove,
    /// Syncing a folder.
    SyncDir,
    /// Locking a folder.
    Lock,
    /// Reading a file's bytes or length.
    Read,
    /// Writing to a file.
    Write,
    /// Cutting a file.
    Truncate,
    /// Growing a file.
    Allocate,
    /// Syncing a file, or a range of it through a pager.
    Sync,
    /// Writing a part of a file back, ahead of its sync.
    WriteBack,
    /// Mapping a file.
    Map,
    /// Writing through a mapping.
    Store,
    /// Storing a mark.
    Mark,
    /// Fencing a mapping.
    Fence,
}

impl Action {
    /// Whether the step can change what a crash leaves. Crashing before any other finds nothing new.
    pub fn changes_disk(self) -> bool {
        !matches!(
            self,
            Self::Open | Self::List | Self::Lock | Self::Read | Self::Map
        )
    }
}

/// An error that a step can be made to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// `EIO`.
    Io,
    /// `ENOSPC`.
    NoSpace,
    /// `EMFILE`.
    TooManyFiles,
    /// `EXDEV`, as overlayfs gives for a folder from a lower layer.
    CrossDevice,
}

impl Fault {
    /// Whether a real `action` can fail in this way. Stores, marks and fences never fail.
    pub fn can_strike(self, action: Action) -> bool {
        use Action::*;
        match self {
            Self::Io => !matches!(action, Store | Mark | Fence),
            Self::NoSpace => {
                matches!(
                    action,
                    Create | CreateDir | Rename | SyncDir | Write | Allocate | Sync | WriteBack
                )
            }
            Self::TooManyFiles => matches!(action, Open | Create | List | SyncDir | Lock),
            Self::CrossDevice => action == Rename,
        }
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::from_raw_os_error(match fault {
            Fault::Io => libc::EIO,
            Fault::NoSpace => libc::ENOSPC,
            Fault::TooManyFiles => libc::EMFILE,
            Fault::CrossDevice => libc::EXDEV,
        })
    }
}

/// A place in the source that syncs or fences. Mark a wrapper around such a call
/// `#[track_caller]`, and each of its callers becomes a site of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Site {
    /// Where the call is.
    pub location: &'static Location<'static>,
    /// [`Action::Sync`], [`Action::SyncDir`] or [`Action::Fence`].
    pub action: Action,
}

impl Site {
    #[track_caller]
    pub(super) fn of_caller(action: Action) -> Self {
        let location = Location::caller();
        Self { location, action }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {}", self.action, self.location)
    }
}
