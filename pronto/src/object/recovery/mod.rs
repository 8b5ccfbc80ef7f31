//! Recovering: builds an object's state from its files, and keeps the two in agreement.
//!
//! A call changes the state first and commits second. If it cannot commit, the object is marked
//! [`Status::Tainted`], and whoever next gets the gate rebuilds the state from the files. Nobody
//! sees a tainted state.

mod convert;
mod divergence;
mod follow;
mod goal;
mod handover;
mod identity;
mod load;
mod open;
mod replay;
mod rollback;
mod serve;
mod summon;
mod verify;
mod walk;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use pronto_alloc::Heap;
use pronto_files::error::{Divergence, Error, Problem, Result};
use pronto_files::journal::{Folder, Log, Manifest};

pub use self::convert::migrate;
use self::follow::Position;
pub use self::goal::{Goal, Placement};
pub use self::identity::{build_mark, check_type, new_token};
pub use self::open::{Opened, create};
pub use self::walk::{Start, walk};
use crate::background::Lane;
use crate::locks::deadlock::Stuck;
use crate::locks::gate::{Gate, Reading, Writing};
use crate::report::{Recovery, say};
use crate::resident::Resident;
use crate::runtime::Runtime;
use crate::state::{self, Root};

/// The state, absent once the object is closed and while a rebuild fails.
pub type Slot<T> = Option<Resident<T>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ready,
    /// The state holds a change that the log does not.
    Tainted,
    Closed,
}

enum Backing {
    Writer(Box<Log>),
    Reader(Box<Mutex<Position>>),
}

/// The state of an open object behind its gate, and the files that it can be rebuilt from.
pub struct Memory<T> {
    /// What it holds is to be trusted only while the [`Status`] is `Ready`.
    pub gate: Gate<Slot<T>>,
    pub runtime: Arc<Runtime>,
    pub folder: Folder,
    /// How it was opened.
    pub recovery: Recovery,
    status: AtomicU8,
    /// How many calls have tainted it.
    taints: AtomicU64,
    backing: Backing,
    /// The state's heap, where it can be reached without the gate.
    heap: Mutex<Option<Arc<Heap>>>,
    doubts: AtomicU64,
    on_doubt: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// The files of a replay that went otherwise have yet to be copied.
    owes_copy: AtomicBool,
    divergence: Mutex<Option<Divergence>>,
    /// Why the object has no state, while it has none.
    rebuild_failure: Mutex<Option<Error>>,
    rollbacks: AtomicU64,
    trouble: Mutex<Option<Error>>,
}

/// Where an object stands, as far as that can be told without its gate.
pub struct Standing {
    pub manifest: Arc<Manifest>,
    pub calls: u64,
    pub rollbacks: u64,
    pub divergence: Option<Divergence>,
    pub trouble: Option<Error>,
}

impl<T: Root> Memory<T> {
    fn new(
        runtime: &Arc<Runtime>,
        folder: Folder,
        backing: Backing,
        resident: Resident<T>,
        recovery: Recovery,
    ) -> Self {
        let (object, bytes) = (&folder.object, recovery.trimmed_bytes);
        tracing::info!(object, ?recovery, "opened");
        if bytes > 0 && matches!(backing, Backing::Writer(_)) {
            tracing::warn!(object, bytes, "trimmed the log's tail");
        }
        Self {
            heap: resident.heap.clone().into(),
            gate: Gate::new(Some(resident), state::is_concurrent::<T>()),
            runtime: runtime.clone(),
            folder,
            status: (Status::Ready as u8).into(),
            taints: 0.into(),
            backing,
            doubts: 0.into(),
            on_doubt: OnceLock::new(),
            owes_copy: false.into(),
            divergence: recovery.divergence.clone().into(),
            rebuild_failure: None.into(),
            rollbacks: 0.into(),
            trouble: None.into(),
            recovery,
        }
    }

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
    pub fn status(&self) -> Status {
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

    /// Only a holder of the gate may call it.
    pub fn taint(&self) {
        self.set_status(Status::Tainted);
        self.taints.fetch_add(1, Release);
    }

    #[inline]
    pub fn taints(&self) -> u64 {
        self.taints.load(Acquire)
    }

    /// Takes the gate for reading, with the state ready and no operation running.
    #[inline(always)]
    pub fn view(&self) -> Result<Reading<'_, Slot<T>>> {
        loop {
            let reading = self.gate.view().map_err(|stuck| self.stuck(stuck))?;
            if self.status() == Status::Ready {
                return Ok(reading);
            }
            drop(reading);
            self.wait_until_ready()?;
        }
    }

    #[cold]
    #[inline(never)]
    fn wait_until_ready(&self) -> Result<()> {
        self.write().map(drop)
    }

    /// Takes the gate for writing, with the state ready.
    #[inline]
    pub fn write(&self) -> Result<Writing<'_, Slot<T>>> {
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
            Status::Tainted if writing.is_leased() => return Err(batch_failed()),
            Status::Tainted => {}
        }
        // The old heap goes first: an image needs its address, and a large state its memory.
        self.install(writing, None);
        self.rebuild(writing).inspect_err(|error| {
            *self.rebuild_failure.lock() = Some(error.clone());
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
        self.rollbacks.fetch_add(1, Relaxed);
        *self.rebuild_failure.lock() = None;
        self.set_status(Status::Ready);
        tracing::debug!(object = self.folder.object, "rebuilt from its files");
        Ok(())
    }

    /// Rebuilds now, so that the call that failed pays for it. If that fails, the next call tries.
    pub fn roll_back(&self) {
        if self.status() == Status::Tainted
            && !self.gate.is_held_here()
            && let Err(error) = self.write()
        {
            tracing::error!(object = self.folder.object, %error, "could not rebuild");
            if matches!(error, Error::ReplayFailed { .. }) {
                say(&format_args!("a call could not be undone: {error}"));
            }
        }
    }

    /// Whether it has no state because a rebuild failed.
    pub fn is_lost(&self) -> bool {
        self.rebuild_failure.lock().is_some()
    }

    /// Notes that the files might not give the state again, so that a checkpoint is owed.
    pub fn doubt(&self) {
        self.doubts.fetch_add(1, Relaxed);
        self.on_doubt.get().inspect(|tell| tell());
    }

    /// Has `tell` called after each doubt from now on. Even a read can be the one to rebuild.
    pub fn tell_doubts(&self, tell: impl Fn() + Send + Sync + 'static) {
        _ = self.on_doubt.set(Box::new(tell));
    }

    /// How often that has been noted.
    pub fn doubts(&self) -> u64 {
        self.doubts.load(Relaxed)
    }

    pub fn heap(&self) -> Option<Arc<Heap>> {
        self.heap.lock().clone()
    }

    /// The bytes in use in the heap, if that holds the whole state.
    pub fn heap_bytes(&self) -> Option<u64> {
        let heap = self.heap.lock();
        Some(heap.as_ref().filter(|heap| !heap.spilled())?.stats().used)
    }

    /// Keeps a failure for `stats()` and for the next `sync()` or `close()`.
    pub fn note(&self, outcome: Result<()>) {
        match outcome {
            Ok(()) | Err(Error::Closed { .. }) => {}
            Err(error) => {
                tracing::error!(object = self.folder.object, %error, "background work failed");
                self.trouble.lock().get_or_insert(error);
            }
        }
    }

    /// The failure that is on record, once, or else `outcome`.
    pub fn with_trouble(&self, outcome: Result<()>) -> Result<()> {
        self.trouble.lock().take().map_or(outcome, Err)
    }

    pub fn standing(&self) -> Standing {
        let (manifest, calls) = match &self.backing {
            Backing::Writer(log) => (log.catalog.manifest(), log.committed()),
            Backing::Reader(position) => {
                let position = position.lock();
                (position.manifest.clone().into(), position.start.calls)
            }
        };
        Standing {
            manifest,
            calls,
            rollbacks: self.rollbacks.load(Relaxed),
            divergence: self.divergence.lock().clone(),
            trouble: self.trouble.lock().clone(),
        }
    }

    /// Has `worker` run `job` in the background, unless the object has closed by then. A queue keeps
    /// nothing alive.
    #[cold]
    pub fn submit<W>(&self, worker: &Weak<W>, lane: Lane, delay: Duration, job: fn(&W))
    where
        W: AsRef<Self> + Send + Sync + 'static,
    {
        let worker = worker.clone();
        self.runtime.background.submit(lane, delay, move || {
            let is_open = |it: &Arc<W>| W::as_ref(it).status() != Status::Closed;
            worker.upgrade().filter(is_open).inspect(|it| job(it));
        });
    }

    /// Frees the state for good. With `last_snapshots`, a writer first leaves its files clean.
    pub fn close(
        &self,
        last_snapshots: Option<impl FnOnce(&Log, &mut Slot<T>) -> Result<()>>,
    ) -> Result<()> {
        let mut writing = self.gate.write().map_err(|stuck| self.stuck(stuck))?;
        let status = self.status();
        let mut slot = writing.take().filter(|_| status == Status::Ready);
        let mut outcome = Ok(());
        if let Ok(log) = self.log() {
            if let Some(take) = last_snapshots.filter(|_| status != Status::Closed) {
                outcome = self.leave_clean(log, || take(log, &mut slot));
            }
            log.release(self.closed());
        }
        self.set_status(Status::Closed);
        self.install(&mut slot, None);
        self.with_trouble(outcome)
    }

    fn leave_clean(&self, log: &Log, take_snapshots: impl FnOnce() -> Result<()>) -> Result<()> {
        if let Some(failure) = self.rebuild_failure.lock().take() {
            // Memory is gone, so the files stay as a crash would have left them.
            return log.shut().and(Err(failure));
        }
        // If the sync fails the checkpoint stands in for it, and `log.failure` tells whether it did.
        _ = log.shut();
        let snapshots = take_snapshots();
        if let Some(failure) = log.failure() {
            return Err(failure);
        }
        let marked = log.update(|manifest| manifest.clean = true);
        snapshots
            .and(marked)
            .and_then(|()| log.protect())
            .and_then(|()| log.catalog.sweep())
    }

    /// Fills or empties the slot. The caller has the gate to itself.
    pub fn install(&self, slot: &mut Slot<T>, resident: Slot<T>) {
        *self.heap.lock() = resident.as_ref().and_then(|resident| resident.heap.clone());
        *slot = resident;
    }

    pub fn closed(&self) -> Error {
        Problem::Closed {
            path: self.folder.path.clone(),
        }
        .into_error()
    }

    #[cold]
    pub fn stuck(&self, stuck: Stuck) -> Error {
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
pub fn ready<R>(slot: Option<R>) -> R {
    slot.expect("a ready object has a state")
}

/// The error of every call in a batch after one has failed.
pub fn batch_failed() -> Error {
    Error::aborted("a call in it failed")
}
