//! Random words for identities and seeds.

use std::hash::{BuildHasher, RandomState};

/// A fresh random word. std seeds each thread's keys from the system and steps them on every use.
/// It does not allocate, so it is safe inside an operation.
pub fn word() -> u64 {
    RandomState::new().hash_one(0u8)
}
