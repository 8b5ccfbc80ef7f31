//! One object's files, without its type: manifest, checkpoints and log.
//!
//! The manifest is the root. A file counts only once a durable manifest names it, and is deleted
//! only after a durable manifest has stopped naming it. So a crash at any point leaves either the
//! old set of files or the new one, and a file that is named but absent is damage.

pub mod catalog;
pub mod checkpoint;
pub mod copy;
pub mod entry;
pub mod folder;
pub mod held;
mod identity;
pub mod log;
pub mod manifest;
pub mod mend;
mod outcome;
pub mod reader;
pub mod reserve;
pub mod segment;
pub mod settle;
pub mod slots;

pub use identity::Identity;
pub use outcome::{Outcome, Verdict};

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

/// Encodes one of our own records.
fn encode(record: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    pronto_codec::write_state(record, &mut bytes).expect("our records are shallow and plain");
    bytes
}

/// Decodes one of our own records.
fn decode<T: serde::de::DeserializeOwned + serde::Serialize>(mut bytes: &[u8]) -> Option<T> {
    let len = bytes.len() as u64;
    pronto_codec::read_state(&mut bytes, len, &[]).ok()
}
