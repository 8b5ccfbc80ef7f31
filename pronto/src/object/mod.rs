//! An open object, in three parts that each own their state. Each uses only those after it.
//!
//! | Folder | Type | Job |
//! |---|---|---|
//! | `calls` | [`Runner`] | Runs methods and logs them |
//! | `snapshots` | [`Snapshotter`] | Takes checkpoints and images, within the room on the disk |
//! | `recovery` | [`Memory`] | Holds the state, and builds it from the files |
//!
//! Locks, outermost first: the snapshots' turn, the gate, the user's `Lock`s, the log's.

mod calls;
mod life;
pub mod recovery;
mod snapshots;
mod stats;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use pronto_codec::{self as codec, ArgsReader, ArgsWriter};
use pronto_files::error::Result;

pub use self::calls::{Pending, ReadGuard};
use self::calls::{Ran, Runner};
pub use self::life::Open;
use self::recovery::Memory;
use self::snapshots::Snapshotter;
pub use self::snapshots::{Closing, Commons, Sacrifice, Tenants};
use crate::state::Root;

/// One open object.
pub struct Core<T> {
    pub calls: Runner<T>,
    pub snapshots: Arc<Snapshotter<T>>,
    pub memory: Arc<Memory<T>>,
}

/// What a handle holds: the object, and the store that it keeps open.
pub struct Object<T> {
    pub(crate) core: Arc<Core<T>>,
    pub(crate) store: Arc<dyn Send + Sync>,
}

impl<T> Clone for Object<T> {
    fn clone(&self) -> Self {
        Self {
            core: self.core.clone(),
            store: self.store.clone(),
        }
    }
}

impl<T> fmt::Debug for Object<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.core.memory.folder.object, f)
    }
}

// A panic never leaves a half-made change where a later call can see it.
impl<T> UnwindSafe for Object<T> {}
impl<T> RefUnwindSafe for Object<T> {}

impl<T: Root> Object<T> {
    /// Runs and logs a `&mut self` method.
    #[inline]
    pub fn call<R: Clone>(
        &self,
        method: u16,
        encode: impl FnOnce(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
        run: impl FnOnce(&mut T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        self.core.calls.encode_and_call(method, encode, run)
    }

    /// Runs and logs an `#[op]` method on `&self`. `run` is called again if another call's failure
    /// or a deadlock made it give up.
    #[inline]
    pub fn call_shared<R: Clone>(
        &self,
        method: u16,
        encode: impl FnOnce(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
        run: impl Fn(&T, ArgsReader<'_>) -> Ran<R>,
    ) -> Result<R> {
        self.core.calls.call_shared(method, encode, run)
    }

    /// Runs a `&self` method while no operation does.
    #[inline]
    pub fn query<R>(&self, read: impl FnOnce(&T) -> R) -> Result<R> {
        self.core.calls.query(read)
    }

    /// Runs `&self` method number `method`, which can be run twice.
    #[inline(always)]
    pub fn query_repeatable<R>(&self, method: usize, read: impl Fn(&T) -> R) -> Result<R> {
        self.core.calls.query_repeatable(method, read)
    }
}
