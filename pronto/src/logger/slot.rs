//! The hand-off: one cache line through which a worker lends a job to a logger.
//!
//! `state` says who may touch `job` and `panic`: the worker while it is `EMPTY`, nobody while it is
//! `POSTED`, the logger while it is `RUNNING`. Both sides leave `POSTED` by compare-and-swap, so
//! exactly one runs the job. [`Poster::beside`] neither returns nor unwinds until the state is
//! `EMPTY` again, so the logger never holds the job beyond its borrow.

#![allow(unsafe_code)]

use super::primitives::{AtomicU8, UnsafeCell, pause};
use std::any::Any;
use std::cell::Cell;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const EMPTY: u8 = 0;
const POSTED: u8 = 1;
const RUNNING: u8 = 2;

type Job<'a> = dyn Fn() + Sync + 'a;
type Panic = Box<dyn Any + Send>;

/// Aligned to two lines, because CPUs fetch them in pairs.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Slot {
    state: AtomicU8,
    job: UnsafeCell<Option<*const Job<'static>>>,
    panic: UnsafeCell<Option<Panic>>,
}

// SAFETY: the job is `Sync` and the panic is `Send`, so either may be reached from any thread.
unsafe impl Send for Slot {}
// SAFETY: `state` gives the cells to one thread at a time.
unsafe impl Sync for Slot {}

impl Slot {
    /// Runs the posted job, if there is one, and says whether there was.
    pub(super) fn serve(&self) -> bool {
        // Looking first leaves the line shared while there is nothing to do.
        if self.state.load(Relaxed) != POSTED
            || self
                .state
                .compare_exchange(POSTED, RUNNING, Acquire, Relaxed)
                .is_err()
        {
            return false;
        }
        // SAFETY: `RUNNING` gives this thread the cells, and keeps the worker inside `beside`,
        // where the job is still borrowed.
        unsafe {
            if let Some(job) = self.job.with_mut(|job| *job)
                && let Err(panic) = catch_unwind(AssertUnwindSafe(&*job))
            {
                self.panic.with_mut(|cell| *cell = Some(panic));
            }
        }
        self.state.store(EMPTY, Release);
        true
    }

    /// Sees the posted `job` to its end, on whichever thread, and leaves the slot empty.
    ///
    /// # Safety
    ///
    /// Only the holder of the [`Poster`] may call this.
    unsafe fn settle(&self, job: &Job<'_>) -> Result<(), Panic> {
        if self.state.load(Relaxed) == POSTED
            && self
                .state
                .compare_exchange(POSTED, EMPTY, Relaxed, Relaxed)
                .is_ok()
        {
            return catch_unwind(AssertUnwindSafe(job));
        }
        let mut pauses = 0;
        while self.state.load(Acquire) != EMPTY {
            pause(pauses);
            pauses = pauses.saturating_add(1);
        }
        // SAFETY: `EMPTY` gives the cells to the worker.
        let panic = self.panic.with_mut(|cell| unsafe { (*cell).take() });
        panic.map_or(Ok(()), Err)
    }
}

/// The worker's end of a slot. There is only one, and the slot is empty whenever it is not in use.
#[derive(Default)]
pub(super) struct Poster(Arc<Slot>);

impl Poster {
    /// The logger's end.
    pub(super) fn slot(&self) -> Arc<Slot> {
        self.0.clone()
    }

    /// Offers `job` to the logger, runs `work`, and sees the job to its end.
    #[inline]
    pub(super) fn beside<R>(&mut self, job: &Job<'_>, work: impl FnOnce(&Ticket<'_>) -> R) -> R {
        let slot = &*self.0;
        // SAFETY: only the lifetime changes. The ticket below, which `work` can only borrow and so
        // cannot leak, ends every use of the pointer before this function is left.
        let erased = unsafe { mem::transmute::<*const Job<'_>, *const Job<'static>>(job) };
        // SAFETY: the slot is empty, which gives the cells to the worker.
        slot.job.with_mut(|cell| unsafe { *cell = Some(erased) });
        slot.state.store(POSTED, Release);
        let ticket = Ticket(Cell::new(Progress::Offered(slot, job)));
        let result = work(&ticket);
        ticket.wait();
        result
    }
}

/// Runs `job` and then `work`, for a thread with no logger.
pub(super) fn inline<R>(job: &Job<'_>, work: impl FnOnce(&Ticket<'_>) -> R) -> R {
    job();
    work(&Ticket(Cell::new(Progress::Done)))
}

#[derive(Clone, Copy)]
enum Progress<'a> {
    Offered(&'a Slot, &'a Job<'a>),
    Done,
    Panicked,
}

/// A worker's claim on the job that it has handed off.
pub struct Ticket<'a>(Cell<Progress<'a>>);

impl Ticket<'_> {
    /// Returns once the job is done and its writes are visible. A job that the logger has not
    /// started is taken back and run here. This may be called again, and allocates nothing.
    ///
    /// # Panics
    ///
    /// Every time, if the job panicked: an entry that was not written must never be committed.
    #[inline]
    pub fn wait(&self) {
        if let Err(panic) = self.settle() {
            resume_unwind(panic);
        }
        let panicked = matches!(self.0.get(), Progress::Panicked);
        assert!(!panicked, "the logger's job panicked");
    }

    #[inline]
    fn settle(&self) -> Result<(), Panic> {
        let Progress::Offered(slot, job) = self.0.get() else {
            return Ok(());
        };
        self.0.set(Progress::Panicked);
        // SAFETY: the ticket lives in the poster's call and cannot leave its thread.
        unsafe { slot.settle(job) }?;
        self.0.set(Progress::Done);
        Ok(())
    }
}

impl Drop for Ticket<'_> {
    #[inline]
    fn drop(&mut self) {
        // The job is still on offer only if `work` is unwinding, and that panic came first.
        drop(self.settle());
    }
}
