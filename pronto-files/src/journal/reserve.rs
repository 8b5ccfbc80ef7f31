//! The free space that a store's logs leave alone, so that any of its checkpoints can be written.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// Kept beyond any checkpoint: for manifests, and to log a call that shrinks a state.
pub const FLOOR: u64 = 256 << 10;

/// The most that a data file of `bytes` and its sidecar take.
pub fn with_parity(bytes: u64, percent: u8) -> u64 {
    // A sidecar has headers, and two slots for a stripe that is not full.
    let covered = bytes + 2 * bytes.min(1 << 20);
    bytes + covered / 100 * (u64::from(percent) + 1) + (64 << 10)
}

/// What the next checkpoint of each open object needs.
///
/// Only the largest claim is kept free: a checkpoint frees its predecessor, so they can take turns.
#[derive(Debug, Default)]
pub struct Reserve(Mutex<Claims>);

#[derive(Debug, Default)]
struct Claims {
    by_object: HashMap<String, u64>,
    largest: u64,
    total: u64,
    promised: u64,
}

/// Room that stays free, beside the largest claim, until this is dropped.
#[derive(Debug)]
pub struct Promise {
    reserve: Arc<Reserve>,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.reserve.0.lock().promised -= self.bytes;
    }
}

impl Claims {
    fn recount(&mut self) {
        self.largest = self.by_object.values().copied().max().unwrap_or(0);
        self.total = self.by_object.values().sum();
    }
}

impl Reserve {
    /// Replaces the claim of `object`.
    pub fn claim(&self, object: &str, bytes: u64) {
        let mut claims = self.0.lock();
        let old = match bytes {
            0 => claims.by_object.remove(object),
            _ => claims.by_object.insert(object.to_owned(), bytes),
        };
        claims.total = claims.total + bytes - old.unwrap_or(0);
        if bytes >= claims.largest {
            claims.largest = bytes;
        } else if old == Some(claims.largest) {
            claims.recount();
        }
    }

    /// Keeps room for the parity of a segment of `size` bytes, which is written after its entries.
    pub fn promise_parity(self: &Arc<Self>, size: u64, percent: u8) -> Promise {
        let (reserve, bytes) = (self.clone(), with_parity(size, percent) - size);
        self.0.lock().promised += bytes;
        Promise { reserve, bytes }
    }

    /// The bytes that must stay free.
    pub fn kept(&self) -> u64 {
        let claims = self.0.lock();
        claims.largest + claims.promised + FLOOR
    }

    /// What all the checkpoints would need if they were written at once.
    pub fn total(&self) -> u64 {
        self.0.lock().total
    }

    /// Drops the claims that `free` bytes cannot meet. Holding logs back would not help them.
    pub fn forgive(&self, free: u64) {
        let mut claims = self.0.lock();
        claims.by_object.retain(|_, bytes| *bytes <= free);
        claims.recount();
    }
}
