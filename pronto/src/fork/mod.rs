//! Forked children: those that work for Pronto, and the program's own, which must keep off its stores.
//!
//! A child shares the mapped log with its parent, but not the position in it. Whatever it wrote,
//! even by closing, would destroy calls that the parent has acknowledged.

mod child;
mod headroom;

use std::io;
use std::path::Path;

use pronto_files::error::{Problem, Result};
use pronto_files::forks::Generation;

#[allow(unused_imports, reason = "some systems keep no builds")]
pub use self::child::cpu_time;
pub use self::child::{Child, Heritable, Message};
pub use self::headroom::has_memory_for_a_copy;

/// The process that opened a store.
#[derive(Clone, Copy, Debug)]
pub struct Opener(Generation);

impl Opener {
    /// This process.
    pub fn current() -> io::Result<Self> {
        Generation::current().map(Self)
    }

    /// Refuses a forked child the use of `path`.
    #[inline]
    pub fn check(self, path: &Path) -> Result<()> {
        match self.0.is_current() {
            true => Ok(()),
            false => Err(Problem::Forked { path: path.into() }.into_error()),
        }
    }
}
