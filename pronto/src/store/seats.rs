//! The objects that a store has open.
//!
//! Each name has a lock of its own, so different objects recover in parallel.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pronto_files::error::{Error, Problem, Result};
use pronto_files::scrub::{Finding, Live, OpenObjects};

use crate::locks::deadlock;
use crate::locks::holds::{self, Hold, Resource};
use crate::object::{Closing, Open};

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

    /// Those that are open.
    pub fn objects(&self) -> Vec<Arc<dyn Open>> {
        self.0
            .lock()
            .values()
            .filter_map(|seat| seat.get())
            .collect()
    }

    /// Closes each object, and returns the first failure.
    pub fn close(&self, closing: Closing) -> Result<()> {
        let seats = self.0.lock().clone();
        let close =
            |(name, seat): (&String, &Arc<Seat>)| take_turn(seat, name, || seat.close(closing));
        seats.iter().map(close).fold(Ok(()), Result::and)
    }

    /// The object `name`, if it is open.
    pub fn object(&self, name: &str) -> Option<Arc<dyn Open>> {
        self.0.lock().get(name)?.get()
    }
}

impl OpenObjects for Seats {
    fn names(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }

    fn live(&self, name: &str) -> Option<Arc<dyn Live>> {
        Some(self.object(name)?)
    }

    fn hold(&self, name: &str, mend: &dyn Fn() -> Result<Vec<Finding>>) -> Result<Vec<Finding>> {
        self.with(name, |_| mend())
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
