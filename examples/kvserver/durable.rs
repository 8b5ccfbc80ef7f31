//! All that durability takes, beside the derives and the clock in `keyspace`.

use std::path::Path;

use pronto::prelude::*;
use pronto::{Durability, Result};

use super::keyspace::{Keyspace, Write};
use super::reply::Reply;
use super::server::Backend;

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

#[persistent]
impl Keyspace {
    /// The only operation. Raise the revision whenever a write comes to do something else.
    #[op(revision = 1)]
    fn log(&mut self, write: Write<'_>) -> Reply {
        self.apply(write)
    }
}

/// Opens the keyspace that is stored in `dir`, or a new one.
pub fn open(dir: &Path, durability: Durability) -> Result<PKeyspace> {
    let options = Store::options().durability(durability);
    let store = options.flush_on_failure(true).open(dir)?;
    store.get_or_create("keyspace")
}

impl Backend for PKeyspace {
    fn change(&mut self, write: Write<'_>) -> Result<Reply> {
        self.log(write)
    }

    fn view<R>(&self, read: impl FnOnce(&Keyspace) -> R) -> Result<R> {
        Ok(read(&*self.read()?))
    }

    fn save(&self) -> Result<()> {
        self.snapshot()
    }

    fn round(&mut self, work: impl FnOnce(&mut Self)) -> Result<()> {
        let work = |_: &Self| {
            work(&mut self.clone());
            Ok(())
        };
        self.defer(work).wait()
    }
}
