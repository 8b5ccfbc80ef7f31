//! A state in its checkpoint, for stores and replicas alike.
//!
//! A checkpoint is always of the live state, and never of what a replay made of the log. It is read
//! back and compared with its source before a manifest names it.

mod capture;
mod print;
mod proof;
mod read;
mod write;

pub use capture::{Forks, Look, Subject, capture};
pub use print::{Print, sharing, unstorable};
pub use read::{Read, is_as_stored, read, read_through};
pub use write::{Storable, Written, write, write_whole, write_within};
