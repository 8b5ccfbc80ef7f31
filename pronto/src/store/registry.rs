//! The objects that a store has open, and the shutdown that follows its last handle.
//!
//! Each name has a lock of its own, so different objects recover in parallel.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::scrub::Scrubber;
use super::tenants::Objects;
use crate::error::{Error, Problem, Result};
use crate::journal::log::Log;
use crate::layout::Layout;
use crate::object::{Closing, Core, Runtime, Sacrifice};
use crate::scrub::Live;
use crate::state::Root;
use crate::storage::{Disk, FolderLock};
use crate::thread::deadlock;
use crate::thread::frame::{self, Frame, Mode};
use crate::thread::holds::{self, Hold, Resource};

/// An open object of any type.
pub trait Open: Any + Live + Send + Sync {
    fn log(&self) -> Option<&Log>;
    fn sync(&self) -> Result<()>;
    fn note(&self, failure: Error);
    fn verify(&self) -> Result<()>;
    fn can_close(&self) -> Result<()>;
    fn give_room(&self, sacrifice: Sacrifice) -> Result<()>;
    fn announce_close(&self);
    fn close(&self, closing: Closing) -> Result<()>;
}

impl<T: Root> Open for Core<T> {
    fn log(&self) -> Option<&Log> {
        self.log().ok()
    }

    fn sync(&self) -> Result<()> {
        self.sync()
    }

    fn note(&self, failure: Error) {
        self.note(Err(failure));
    }

    fn verify(&self) -> Result<()> {
        self.verify_unattended()
    }

    fn can_close(&self) -> Result<()> {
        self.can_close()
    }

    fn give_room(&self, sacrifice: Sacrifice) -> Result<()> {
        self.give_room(sacrifice)
    }

    fn announce_close(&self) {
        self.announce_close();
    }

    fn close(&self, closing: Closing) -> Result<()> {
        self.close(closing)
    }
}

/// What is known under one name.
#[derive(Default)]
pub struct Seat {
    /// Held while the object's files are created, recovered, converted, copied or removed.
    turn: Mutex<()>,
    object: Mutex<Option<Arc<dyn Open>>>,
}

impl Seat {
    pub fn get(&self) -> Option<Arc<dyn Open>> {
        self.object.lock().clone()
    }

    pub fn set(&self, object: Arc<dyn Open>) {
        *self.object.lock() = Some(object);
    }

    /// Closes the object, if it is open. Its handles return errors from then on.
    pub fn close(&self, closing: Closing) -> Result<()> {
        let Some(object) = self.get() else {
            return Ok(());
        };
        object.can_close()?;
        let outcome = object.close(closing);
        // A close that would have waited for ever has left the object open.
        if !matches!(outcome, Err(Error::Deadlock { .. })) {
            self.object.lock().take();
        }
        outcome
    }
}

/// The seats of a store, by name. Clones share them.
#[derive(Clone, Default)]
pub struct Seats(Arc<Mutex<BTreeMap<String, Arc<Seat>>>>);

impl Seats {
    /// Runs `work` while no other thread opens, closes or removes the object `name`.
    pub fn with<R>(&self, name: &str, work: impl FnOnce(&Seat) -> Result<R>) -> Result<R> {
        self.visit(name, |seat| take_turn(seat, name, || work(seat)))
    }

    /// As [`Seats::with`], unless the object is open or another thread is at it.
    pub fn if_vacant<R>(&self, name: &str, work: impl FnOnce() -> R) -> Option<R> {
        self.visit(name, |seat| {
            let _turn = seat.turn.try_lock()?;
            seat.get().is_none().then(work)
        })
    }

    fn visit<R>(&self, name: &str, work: impl FnOnce(&Seat) -> R) -> R {
        let seat = self.0.lock().entry(name.to_owned()).or_default().clone();
        let outcome = work(&seat);
        let mut seats = self.0.lock();
        if Arc::strong_count(&seat) == 2 && seat.get().is_none() {
            seats.remove(name);
        }
        outcome
    }

    pub fn names(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }

    /// The object `name`, if it is open.
    pub fn object(&self, name: &str) -> Option<Arc<dyn Open>> {
        self.0.lock().get(name)?.get()
    }
}

/// What a store and its handles share.
pub struct Registry {
    pub layout: Layout,
    pub runtime: Arc<Runtime>,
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
        let (seats, closed): (Seats, _) = Default::default();
        _ = runtime.volume.tenants.set(Box::new(Objects {
            layout: layout.clone(),
            seats: seats.clone(),
            parity_percent: runtime.options.parity_percent,
        }));
        Self {
            scrubber: Scrubber::new(layout.clone(), seats.clone(), runtime.options.clone()),
            layout,
            runtime: Arc::new(runtime),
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
        self.seats
            .0
            .lock()
            .values()
            .filter_map(|seat| seat.get())
            .collect()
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
        self.runtime.keeper.announce_close();
        self.scrubber.stop();
        let seats = self.seats.0.lock().clone();
        let close =
            |(name, seat): (&String, &Arc<Seat>)| take_turn(seat, name, || seat.close(closing));
        let outcome = seats.iter().map(close).fold(Ok(()), Result::and);
        if self.open_objects().is_empty() {
            self.runtime.background.stop();
            self.runtime.loggers.stop();
            self.runtime.keeper.close();
            *lock = None;
            self.layout.disk.leave();
        }
        outcome.and(self.scrubber.take_trouble())
    }
}

fn take_turn<R>(seat: &Seat, name: &str, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let (resource, mut turn) = (Resource::at(seat), None);
    let try_for = |patience| {
        turn = seat.turn.try_lock_for(patience);
        turn.is_some()
    };
    deadlock::wait(resource, holds::all(), try_for).map_err(|_| {
        Problem::Deadlock {
            object: name.to_owned(),
            reason: "its own constructor or conversion asks the store for it",
        }
        .into_error()
    })?;
    let _hold = Hold::new(resource);
    work()
}

impl Drop for Registry {
    fn drop(&mut self) {
        // An operation of another store's object may be what drops the last handle.
        let _outside = pronto_alloc::outside();
        if self.runtime.opener.check(&self.layout.path).is_err() {
            // A forked child has none of the threads, and they may have held any lock.
            let shared = (self.runtime.clone(), self.scrubber.clone());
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
