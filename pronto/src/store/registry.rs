//! What a store and its handles share, and the shutdown that follows the last of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use pronto_files::error::{Problem, Result};
use pronto_files::layout::Layout;
use pronto_files::scrub::{Plan, Scrubber};
use pronto_files::storage::{Disk, FolderLock};

use super::seats::{Seat, Seats};
use super::tenants::Objects;
use crate::kept::Keeper;
use crate::object::{Closing, Commons, Open};
use crate::operation::frame::{self, Frame, Mode};
use crate::runtime::Runtime;

/// What a store and its handles share.
pub struct Registry {
    pub layout: Layout,
    pub runtime: Arc<Runtime>,
    pub commons: Arc<Commons>,
    pub keeper: Arc<Keeper>,
    /// Where backups go: the real disk, also for a store in memory.
    pub backup_disk: Arc<dyn Disk>,
    pub scrubber: Arc<Scrubber>,
    seats: Seats,
    closed: AtomicBool,
    /// Held while closing, so that a second `close` returns only once the first has.
    lock: Mutex<Option<FolderLock>>,
}

impl Registry {
    pub fn new(
        layout: Layout,
        runtime: Runtime,
        backup_disk: Arc<dyn Disk>,
        lock: Option<FolderLock>,
    ) -> Self {
        let (seats, commons, closed): (Seats, Arc<Commons>, _) = Default::default();
        let runtime = Arc::new(runtime);
        let (keeper, options) = (Keeper::new(&runtime, &layout), &runtime.options);
        _ = commons.tenants.set(Box::new(Objects {
            layout: layout.clone(),
            seats: seats.clone(),
            keeper: keeper.clone(),
            parity_percent: options.parity_percent,
        }));
        let plan = Plan {
            every: options.scrub_every,
            verifies: options.scrub_verifies,
            rate: options.scrub_rate,
            parity_percent: options.parity_percent,
        };
        Self {
            scrubber: Scrubber::new(layout.clone(), Box::new(seats.clone()), plan),
            layout,
            runtime,
            commons,
            keeper,
            backup_disk,
            seats,
            closed,
            lock: Mutex::new(lock),
        }
    }

    /// Refuses a call on a closed store, from inside an operation, or in a forked child.
    pub fn check(&self) -> Result<()> {
        frame::refuse_nested()?;
        self.runtime.opener.check(&self.layout.path)?;
        match self.closed.load(Ordering::SeqCst) {
            true => Err(Problem::Closed {
                path: self.layout.path.clone(),
            }
            .into_error()),
            false => Ok(()),
        }
    }

    /// Refuses a change to a read-only store.
    pub fn check_writable(&self) -> Result<()> {
        match self.runtime.options.read_only {
            true => Err(Problem::ReadOnly {
                path: self.layout.path.clone(),
            }
            .into_error()),
            false => Ok(()),
        }
    }

    /// Runs `work` while no other thread opens, closes or removes the object `name`.
    pub fn with_seat<R>(&self, name: &str, work: impl FnOnce(&Seat) -> Result<R>) -> Result<R> {
        self.check()?;
        self.seats
            .with(name, |seat| self.check().and_then(|()| work(seat)))
    }

    pub fn open_objects(&self) -> Vec<Arc<dyn Open>> {
        self.seats.objects()
    }

    /// Closes every object, ends the threads and unlocks the folder. Returns the first failure.
    pub fn close(&self, closing: Closing) -> Result<()> {
        self.runtime.opener.check(&self.layout.path)?;
        self.open_objects()
            .iter()
            .try_for_each(|object| object.can_close())?;
        let mut lock = self.lock.lock();
        self.closed.store(true, Ordering::SeqCst);
        self.open_objects()
            .iter()
            .for_each(|object| object.announce_close());
        self.keeper.announce_close();
        self.scrubber.stop();
        let outcome = self.seats.close(closing);
        if self.open_objects().is_empty() {
            self.runtime.background.stop();
            self.runtime.loggers.stop();
            self.keeper.close();
            // Another thread may still be looking for room, in the files of objects that have closed.
            self.layout.disk.leave();
            *lock = None;
        }
        outcome.and(self.scrubber.take_trouble())
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        // An operation of another store's object may be what drops the last handle.
        let _outside = pronto_alloc::outside();
        if self.runtime.opener.check(&self.layout.path).is_err() {
            // A forked child has none of the threads, and they may have held any lock.
            let shared = (
                self.runtime.clone(),
                self.commons.clone(),
                self.scrubber.clone(),
            );
            return std::mem::forget((shared, self.seats.clone()));
        }
        let _frame = Frame::enter(Mode::Free, None);
        if let Err(error) = self.close(Closing::Dropped) {
            tracing::error!(path = ?self.layout.path, %error, "could not close the store cleanly");
        }
        // Only a leaked guard keeps an object from closing. Its log is still whole.
        self.runtime.background.stop();
        self.scrubber.stop();
    }
}
