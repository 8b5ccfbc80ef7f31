//! Random words for identities and seeds.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::SystemTime;

thread_local! {
    static SEED: Cell<Option<u128>> = const { Cell::new(None) };
}

/// A fresh random word. It does not allocate, so it is safe inside an operation.
///
/// std steps a thread's keys on every use, but a forked child inherits them. So what they hash is
/// a seed from the system, which each thread of each process fetches once.
pub fn word() -> u64 {
    RandomState::new().hash_one(SEED.get().unwrap_or_else(fetch_seed))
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
    SEED.set(is_forgotten_on_fork().then_some(seed));
    seed
}

fn is_forgotten_on_fork() -> bool {
    /// A child has only the thread that forked, and this runs on it.
    extern "C" fn forget() {
        SEED.set(None);
    }
    // Threads that race here each add the hook, which does no harm.
    static IS_HOOKED: AtomicBool = AtomicBool::new(false);
    // SAFETY: the hook only changes a thread-local that has no destructor.
    if !IS_HOOKED.load(Acquire) && unsafe { libc::pthread_atfork(None, None, Some(forget)) } == 0 {
        IS_HOOKED.store(true, Release);
    }
    IS_HOOKED.load(Acquire)
}
