//! Images: an object's heap on disk, page for page. `docs/internals/heap.md` has the format.
//!
//! An image is a cache. Any doubt about one is an [`Error`], and the caller recovers without it.
//! Files are written once and never changed, so writing an image cannot harm an earlier one. An
//! image is an index, which names a page in some pack for each address, and shares the packs of
//! earlier images for the pages that have not changed.
//!
//! Calls that change one folder must not overlap. No descriptor is held between calls.

mod build_id;
mod elsewhere;
mod error;
mod folder;
mod index;
mod read;
mod watch;
mod write;

pub use build_id::BuildId;
pub use elsewhere::Mappings;
pub use error::Error;
pub use folder::{keep_only, survived};
pub use index::{Index, Malformed};
pub use read::{Loaded, load, verify};
pub use watch::leaving_no_trace;
pub use write::{Begun, Written, begin};

/// Names one image. It is random, so files left by another image or store never match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);
