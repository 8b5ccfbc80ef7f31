//! Which logger serves which worker.
//!
//! A worker's first hand-off gets it a seat, which it keeps in a thread-local and gives up when it
//! ends. The crew owns the loggers, so it can end them while their workers live on.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::slot::{Poster, Slot, Ticket};
use super::thread::{Bell, Logger};
use super::topology::Cpus;

thread_local! {
    /// One for each store through which this thread has handed off.
    static MEMBERSHIPS: RefCell<Vec<Membership>> = const { RefCell::new(Vec::new()) };
}

/// The loggers of one store.
pub(super) struct Crew {
    cpus: Cpus,
    limit: usize,
    /// Each has a worker. They are joined under this lock, which they never take themselves.
    loggers: Mutex<Vec<Logger>>,
}

/// A worker's place at a logger.
pub(super) struct Seat {
    poster: Poster,
    bell: Bell,
}

impl Seat {
    #[inline]
    pub(super) fn beside<R>(
        &mut self,
        job: &(dyn Fn() + Sync),
        work: impl FnOnce(&Ticket<'_>) -> R,
    ) -> R {
        self.poster.beside(job, |ticket| {
            self.bell.ring();
            work(ticket)
        })
    }
}

struct Membership {
    /// Also keeps the address from being reused, so that it identifies the crew.
    crew: Weak<Crew>,
    /// `None` if no thread could be started. That is not tried again on every call.
    seat: Option<Seat>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let (Some(crew), Some(seat)) = (self.crew.upgrade(), &self.seat) {
            crew.release(&seat.poster.slot());
        }
    }
}

impl Crew {
    /// A crew of at most `limit` loggers.
    pub(super) fn new(cpus: Cpus, limit: usize) -> Self {
        let loggers = Mutex::default();
        Self {
            cpus,
            limit,
            loggers,
        }
    }

    pub(super) fn cpus(&self) -> &Cpus {
        &self.cpus
    }

    /// Calls `call` with this thread's seat, unless it can have none or is using one already.
    #[inline]
    pub(super) fn with_seat<R>(self: &Arc<Self>, call: impl FnOnce(Option<&mut Seat>) -> R) -> R {
        let mut call = Some(call);
        let mut once = |seat: Option<&mut Seat>| call.take().map(|call| call(seat));
        let seated = MEMBERSHIPS.try_with(|memberships| {
            let mut memberships = memberships.try_borrow_mut().ok()?;
            let is_ours = |member: &Membership| member.crew.as_ptr() == Arc::as_ptr(self);
            let index = memberships.iter().position(is_ours);
            let index = index.unwrap_or_else(|| self.enrol(&mut memberships));
            once(memberships[index].seat.as_mut())
        });
        let result = seated.ok().flatten().or_else(|| once(None));
        result.expect("one of the two ways made the call")
    }

    #[cold]
    fn enrol(self: &Arc<Self>, memberships: &mut Vec<Membership>) -> usize {
        memberships.retain(|member| member.crew.strong_count() > 0);
        let (crew, seat) = (Arc::downgrade(self), self.find_seat());
        memberships.push(Membership { crew, seat });
        memberships.len() - 1
    }

    /// Starts a logger if the limit allows, and otherwise joins the least busy one.
    fn find_seat(&self) -> Option<Seat> {
        let poster = Poster::default();
        let mut loggers = self.loggers.lock();
        if loggers.len() < self.limit {
            match Logger::start(self.cpus.clone(), poster.slot(), without_seats) {
                Ok(logger) => {
                    let bell = logger.bell();
                    loggers.push(logger);
                    return Some(Seat { poster, bell });
                }
                Err(error) => tracing::warn!(%error, "could not start a logger thread"),
            }
        }
        let logger = loggers.iter().min_by_key(|logger| logger.workers())?;
        logger.edit_roster(|slots| slots.push(poster.slot()));
        let bell = logger.bell();
        Some(Seat { poster, bell })
    }

    fn release(&self, slot: &Arc<Slot>) {
        let mut loggers = self.loggers.lock();
        let Some(index) = loggers.iter().position(|logger| logger.serves(slot)) else {
            return;
        };
        match loggers[index].workers() {
            1 => drop(loggers.swap_remove(index)),
            _ => loggers[index].edit_roster(|slots| slots.retain(|held| !Arc::ptr_eq(held, slot))),
        }
    }

    /// Ends every logger and waits for it.
    pub(super) fn dismiss(&self) {
        self.loggers.lock().clear();
    }

    #[cfg(test)]
    pub(super) fn size(&self) -> usize {
        self.loggers.lock().len()
    }
}

/// Runs `body` on a thread that must get no seat. A logger with a seat would need the crew's lock
/// to end, while whoever ends it holds that lock.
fn without_seats(body: &dyn Fn()) {
    MEMBERSHIPS.with_borrow(|_| body());
}
