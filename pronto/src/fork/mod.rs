//! Tells a process from its forked children, with no system call.
//!
//! A child shares the mapped log with its parent, but not the position in it. Whatever it wrote,
//! even by closing, would destroy calls that the parent has acknowledged.

#![allow(unsafe_code)]

mod child;
mod headroom;

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use pronto_files::error::{Problem, Result};

#[allow(unused_imports, reason = "some systems keep no builds")]
pub use self::child::cpu_time;
pub use self::child::{Child, Heritable, Message};
pub use self::headroom::has_memory_for_a_copy;

static GENERATION: AtomicU32 = AtomicU32::new(0);

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
}

/// The process that opened a store.
#[derive(Clone, Copy, Debug)]
pub struct Opener(u32);

impl Opener {
    /// This process.
    pub fn current() -> io::Result<Self> {
        // Threads that race here each add the hook, which does no harm.
        static IS_HOOKED: AtomicBool = AtomicBool::new(false);
        if !IS_HOOKED.load(Acquire) {
            // SAFETY: the hook only changes an atomic, which any child may do.
            match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
                0 => IS_HOOKED.store(true, Release),
                code => return Err(io::Error::from_raw_os_error(code)),
            }
        }
        Ok(Self(GENERATION.load(Relaxed)))
    }

    /// Refuses a forked child the use of `path`.
    #[inline]
    pub fn check(self, path: &Path) -> Result<()> {
        match self.0 == GENERATION.load(Relaxed) {
            true => Ok(()),
            false => Err(Problem::Forked { path: path.into() }.into_error()),
        }
    }
}
