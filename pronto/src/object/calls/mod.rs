//! Calling: runs an object's methods, logs the operations, and says when a result may be seen.

mod batch;
mod concurrent;
mod exclusive;
mod pending;
mod read;
mod syncer;
mod trial;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use pronto_files::error::{Error, Result};

use self::concurrent::Turns;
pub use self::exclusive::Ran;
pub use self::pending::Pending;
use self::read::HushingReads;
pub use self::read::ReadGuard;
use self::syncer::Syncer;
use self::trial::Refused;
use crate::failure::Waits;
use crate::object::recovery::Memory;
use crate::object::snapshots::Snapshotter;
use crate::stack;
use crate::state::{self, Returned, Root};

/// Runs the calls of one object.
pub struct Runner<T> {
    memory: Arc<Memory<T>>,
    snapshots: Arc<Snapshotter<T>>,
    syncer: Arc<Syncer<T>>,
    /// Whether results wait for the disk.
    waits_for_disk: Waits,
    hushing_reads: HushingReads,
    turns: Option<Turns>,
    /// Whether a result could lead to a lock of the state's.
    shares_locks: bool,
    /// The largest stack of a caller that a replay is sure to match.
    stack: AtomicUsize,
    /// The calls of the open batch. Only the gate's lessee uses it.
    batch: Mutex<Vec<u8>>,
    /// By method.
    refused: Mutex<BTreeMap<u16, Refused>>,
}

impl<T: Root> Runner<T> {
    pub fn new(memory: Arc<Memory<T>>, snapshots: Arc<Snapshotter<T>>) -> Self {
        let recorded = usize::try_from(memory.standing().manifest.writer.stack);
        Self {
            syncer: Syncer::new(memory.clone(), snapshots.clone()),
            waits_for_disk: Waits::new(&memory.runtime.options, memory.log().is_ok()),
            hushing_reads: HushingReads::of::<T>(),
            turns: Turns::of::<T>(),
            shares_locks: state::shares_locks::<T>(),
            stack: (recorded.unwrap_or(usize::MAX).max(stack::USUAL) / 9 * 8).into(),
            batch: Mutex::default(),
            refused: Mutex::default(),
            memory,
            snapshots,
        }
    }

    /// The manifest says "open" by now, so dying in the handler is one more unclean stop.
    pub fn run_restart_handler(&self) -> Result<()> {
        let Some(method) = T::ON_RESTART.filter(|_| self.memory.recovery.crashed) else {
            return Ok(());
        };
        self.call(method, &[], |state, args| {
            let outcome = state.replay(method, args)?;
            Ok(Returned { outcome, value: () })
        })
    }

    /// Whether results wait for the disk.
    pub fn waits_for_disk(&self) -> bool {
        self.waits_for_disk.get()
    }

    /// Call it once the object has closed.
    pub fn close(&self) {
        self.syncer.wake_all();
    }

    /// Undoes a call that has failed, if there is one, and secures what comes of that.
    fn roll_back(&self) {
        self.memory.roll_back();
        self.memory.note(self.snapshots.pay_checkpoint());
    }
}

/// Whether `error` is a want of room, and not of a sync that has already failed.
fn lacks_room(error: &Error) -> bool {
    matches!(error, Error::Io { .. }) && error.is_disk_full()
}
