//! An open object: its state behind a gate, and the log that the state always agrees with.
//!
//! A call changes the state first and commits second. If it cannot commit, the object is marked
//! [`Status::Tainted`], and whoever next gets the gate rebuilds the state from the files. Nobody
//! sees a tainted state.
//!
//! Locks, outermost first: `upkeep.snapshotting`, the gate, the user's `Lock`s, the log's.

mod batch;
mod brake;
mod call;
mod checkpoint;
mod close;
mod concurrent;
mod divergence;
mod flush;
mod follow;
mod handover;
pub mod load;
mod nested;
pub mod open;
mod pending;
mod policy;
mod proof;
mod read;
mod relief;
pub mod replay;
pub mod resident;
mod rollback;
mod room;
mod schedule;
mod scrub;
mod serve;
mod snapshot;
mod stats;
pub mod stored;
mod summon;
mod trial;
mod upkeep;
mod verify;
mod vetting;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use self::close::Closing;
use self::follow::Position;
use self::load::{Goal, Placement};
pub use self::pending::Pending;
use self::policy::Allowance;
pub use self::read::ReadGuard;
pub use self::relief::{Sacrifice, Tenants};
use self::resident::Resident;
pub use self::room::Volume;
use self::upkeep::Upkeep;
use crate::background::Background;
use crate::error::{Error, Problem, Result};
use crate::failure::Waits;
use crate::fork::Opener;
use crate::journal::folder::Folder;
use crate::journal::log::Log;
use crate::kept::Keeper;
use crate::logger::Loggers;
use crate::options::Options;
use crate::report::Recovery;
use crate::state::Root;
use crate::thread::deadlock::Stuck;
use crate::thread::gate::{Gate, Writing};

/// What the objects of one store share.
pub struct Runtime {
    /// How the store was opened.
    pub options: Options,
    /// Who opened it.
    pub opener: Opener,
    /// Its kept builds.
    pub keeper: Keeper,
    /// Its logger threads.
    pub loggers: Loggers,
    /// Its background threads.
    pub background: Background,
    /// What the cheap checkpoints of its small objects may cost, and those of its large ones.
    pub allowances: [Mutex<Allowance>; 2],
    /// The room on its disk.
    pub volume: Volume,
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
        fmt::Debug::fmt(&self.core.folder.object, f)
    }
}

// A panic never leaves a half-made change where a later call can see it.
impl<T> UnwindSafe for Object<T> {}
impl<T> RefUnwindSafe for Object<T> {}

/// The state, absent once the object is closed and while a rebuild fails.
type Slot<T> = Option<Resident<T>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Ready,
    /// The state holds a change that the log does not.
    Tainted,
    Closed,
}

enum Backing {
    Writer(Box<Log>),
    Reader(Box<Mutex<Position>>),
}

/// One open object.
pub struct Core<T> {
    gate: Gate<Slot<T>>,
    status: AtomicU8,
    /// How many calls have tainted it.
    taints: AtomicU64,
    hushing_reads: read::HushingReads,
    turns: Option<concurrent::Turns>,
    /// Whether a result could lead to a lock of the state's.
    shares_locks: bool,
    /// The stack that a replay of its calls will get.
    stack: AtomicUsize,
    /// Whether results wait for the disk.
    waits_for_disk: Waits,
    backing: Backing,
    runtime: Arc<Runtime>,
    folder: Folder,
    /// The calls of the open batch. Only the gate's lessee uses it.
    batch: Mutex<Vec<u8>>,
    recovery: Recovery,
    upkeep: Upkeep,
    this: Weak<Self>,
}

impl<T: Root> Core<T> {
    const CONCURRENT: bool = {
        let mut rest = T::METHODS;
        loop {
            match rest {
                [method, others @ ..] if !method.concurrent => rest = others,
                _ => break !rest.is_empty(),
            }
        }
    };

    /// The log, unless the object is read-only or this is a forked child.
    #[inline]
    pub fn log(&self) -> Result<&Log> {
        self.runtime.opener.check(&self.folder.path)?;
        match &self.backing {
            Backing::Writer(log) => Ok(log),
            Backing::Reader(_) => Err(Problem::ReadOnly {
                path: self.folder.path.clone(),
            }
            .into_error()),
        }
    }

    #[inline]
    fn status(&self) -> Status {
        match self.status.load(Acquire) {
            0 => Status::Ready,
            1 => Status::Tainted,
            _ => Status::Closed,
        }
    }

    /// Only a holder of the gate may call it.
    fn set_status(&self, status: Status) {
        self.status.store(status as u8, Release);
    }

    fn taint(&self) {
        self.set_status(Status::Tainted);
        self.taints.fetch_add(1, Release);
    }

    /// Takes the gate for writing, with the state ready.
    #[inline]
    fn write(&self) -> Result<Writing<'_, Slot<T>>> {
        let mut writing = self.gate.write().map_err(|stuck| self.stuck(stuck))?;
        if self.status() != Status::Ready {
            self.make_ready(&mut writing)?;
        }
        Ok(writing)
    }

    /// Undoes what tainted the state, by building it again from the files.
    #[cold]
    fn make_ready(&self, writing: &mut Writing<'_, Slot<T>>) -> Result<()> {
        match self.status() {
            Status::Ready => return Ok(()),
            Status::Closed => return Err(self.closed()),
            Status::Tainted if writing.is_leased() => return Err(batch::failed()),
            Status::Tainted => {}
        }
        // The old heap goes first: an image needs its address, and a large state its memory.
        self.install(writing, None);
        self.rebuild(writing).inspect_err(|error| {
            *self.upkeep.rebuild_failure.lock() = Some(error.clone());
        })
    }

    fn rebuild(&self, writing: &mut Writing<'_, Slot<T>>) -> Result<()> {
        let resident = match &self.backing {
            Backing::Reader(position) => self.reload(&mut position.lock())?,
            Backing::Writer(log) => {
                let goal = Goal::new(Placement::Heap).until(log.committed());
                let pinned = log.catalog.pin();
                let loaded =
                    handover::load(&self.folder, &pinned, &self.runtime.options, goal)?.loaded;
                if let Some(divergence) = loaded.replay.findings.divergence {
                    self.diverged(divergence);
                }
                loaded.resident
            }
        };
        self.install(writing, Some(resident));
        self.upkeep.rollbacks.fetch_add(1, Relaxed);
        *self.upkeep.rebuild_failure.lock() = None;
        self.set_status(Status::Ready);
        tracing::debug!(object = self.folder.object, "rebuilt from its files");
        Ok(())
    }

    /// Rebuilds now, so that the call that failed pays for it. If that fails, the next call tries.
    fn roll_back(&self) {
        if self.status() == Status::Tainted
            && !self.gate.is_held_here()
            && let Err(error) = self.write()
        {
            tracing::error!(object = self.folder.object, %error, "could not rebuild");
            if matches!(error, Error::ReplayFailed { .. }) {
                divergence::say(&format_args!("a call could not be undone: {error}"));
            }
        }
        self.note(self.pay_checkpoint());
    }

    fn install(&self, slot: &mut Slot<T>, resident: Slot<T>) {
        *self.upkeep.heap.lock() = resident.as_ref().and_then(|resident| resident.heap.clone());
        *slot = resident;
    }

    fn closed(&self) -> Error {
        Problem::Closed {
            path: self.folder.path.clone(),
        }
        .into_error()
    }

    #[cold]
    fn stuck(&self, stuck: Stuck) -> Error {
        let reason = match stuck {
            Stuck::OnItself => {
                "this thread is reading the object or is in a batch on it; drop the guard from \
                 read(), or end the batch, first"
            }
            Stuck::InCycle => {
                "this thread and another each hold a read() guard or a batch that the other waits \
                 for; use objects in one order"
            }
        };
        Problem::Deadlock {
            object: self.folder.object.clone(),
            reason,
        }
        .into_error()
    }
}

/// The state in a slot that the gate has shown to be ready.
#[inline]
fn ready<R>(slot: Option<R>) -> R {
    slot.expect("a ready object has a state")
}
