//! Random words for identities and seeds.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use crate::forks::Generation;

thread_local! {
    static SEED: Cell<Option<(Generation, u128)>> = const { Cell::new(None) };
}

/// A fresh random word. It does not allocate, so it is safe inside an operation.
///
/// std steps a thread's keys on every use, but a forked child inherits them. So what they hash is
/// a seed from the system, which each thread of each process fetches once.
pub fn word() -> u64 {
    let kept = SEED.get().filter(|(generation, _)| generation.is_current());
    RandomState::new().hash_one(kept.map_or_else(fetch_seed, |(_, seed)| seed))
}

#[cold]
fn fetch_seed() -> u128 {
    let mut bytes = [0; 16];
    let seed = match getrandom::fill(&mut bytes) {
        Ok(()) => u128::from_ne_bytes(bytes),
        // These still tell one child from another.
        Err(_) => {
            let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            time.as_nanos() << 32 | u128::from(std::process::id())
        }
    };
    SEED.set(Generation::current().ok().map(|it| (it, seed)));
    seed
}
