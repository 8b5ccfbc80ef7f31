//! One object's files, without its type: manifest, checkpoints and log.
//!
//! The manifest is the root. A file counts only once a durable manifest names it, and is deleted
//! only after a durable manifest has stopped naming it. So a crash at any point leaves either the
//! old set of files or the new one, and a file that is named but absent is damage.

pub(crate) mod catalog;
pub mod checkpoint;
pub mod copy;
mod create;
pub mod entry;
pub(crate) mod folder;
pub mod held;
mod identity;
pub(crate) mod log;
pub(crate) mod manifest;
pub(crate) mod mend;
mod outcome;
pub(crate) mod reader;
pub(crate) mod reserve;
pub(crate) mod segment;
pub(crate) mod settle;
pub mod slots;

pub use catalog::{Catalog, Draft, Pin};
pub use create::create;
pub use folder::{FileId, Folder, Kind};
pub use identity::Identity;
pub use log::{Chores, Committed, Log, Stager};
pub use manifest::{Author, CheckpointRef, ImageRef, Manifest, SegmentRef, Span};
pub use mend::{Repair, Source, coverage, rebuild_sidecar};
pub use outcome::{Outcome, Verdict};
pub use reader::{Bookmark, Entry, LogReader, Survey};
pub use reserve::{FLOOR, Reserve, with_parity};
pub use segment::{Header, LoggedMethod, MethodTable};

/// The version of the format that is written. It only adds to the first, so one reader serves both.
pub const FORMAT: u32 = 2;

/// The little-endian word at `at`.
fn word_at(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The little-endian half word at `at`.
fn half_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}
