//! The lock around an object's state.
//!
//! | Way in | Gets | Shares with |
//! |---|---|---|
//! | [`Gate::write`] | `&mut` | nobody |
//! | [`Gate::operate`] | `&` | other operators, glances |
//! | [`Gate::view`] | `&` | other views, glances |
//! | [`Gate::glance`] | `&` | all but a writer |
//!
//! A concurrent object has a stripe for each few threads, so that they share no cache line here.
//! Readers lock their stripe and a writer locks them all. An operator only counts itself in on its
//! stripe; writers and views raise `quiet`, then wait for those counts to drain.
//!
//! A [lease](Gate::lease) keeps the gate with one thread across calls, for a batch. That thread's
//! reads and writes then borrow from it, counted as in a `RefCell`.

#![allow(unsafe_code)]

mod guards;

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::time::{Duration, Instant};

use crossbeam_utils::{Backoff, CachePadded};
use parking_lot::RawRwLock;
use parking_lot::lock_api::{RawRwLock as _, RawRwLockRecursive as _, RawRwLockTimed as _};

pub use self::guards::{Glancing, Lease, Operating, Reading, Writing};
use super::deadlock::{self, Stuck};
use super::holds::{self, Hold, Resource};

struct Stripe {
    lock: RawRwLock,
    operators: AtomicUsize,
}

/// Guards a `D`.
pub struct Gate<D> {
    /// A power of two of them.
    stripes: Box<[CachePadded<Stripe>]>,
    concurrent: bool,
    /// How many writers and views keep operators out. Each of them has a stripe locked.
    quiet: AtomicUsize,
    /// The token of the thread that has the lease. Only that thread touches the next two.
    lessee: AtomicUsize,
    lease_is_open: AtomicBool,
    /// Reads borrowed from the lease, or -1 for a write.
    borrows: AtomicIsize,
    data: UnsafeCell<D>,
}

// SAFETY: as for any reader-writer lock: threads share `&D` and take turns at `&mut D`.
unsafe impl<D: Send + Sync> Sync for Gate<D> {}

impl<D> Gate<D> {
    /// Only a `concurrent` gate lets operators in.
    pub fn new(data: D, concurrent: bool) -> Self {
        let stripe = |_| {
            CachePadded::new(Stripe {
                lock: RawRwLock::INIT,
                operators: 0.into(),
            })
        };
        Self {
            stripes: (0..if concurrent { 8 } else { 1 }).map(stripe).collect(),
            concurrent,
            quiet: 0.into(),
            lessee: 0.into(),
            lease_is_open: false.into(),
            borrows: 0.into(),
            data: UnsafeCell::new(data),
        }
    }

    /// Whether this thread holds a read or the lease.
    pub fn is_held_here(&self) -> bool {
        self.is_leased_here() || holds::all().contains(&Resource::at(self))
    }

    /// Whether this thread has the lease.
    #[inline]
    pub fn is_leased_here(&self) -> bool {
        self.lessee.load(Relaxed) == super::token()
    }

    #[inline]
    fn stripe(&self) -> &Stripe {
        let index = if self.concurrent {
            super::token() & (self.stripes.len() - 1)
        } else {
            0
        };
        &self.stripes[index]
    }

    /// Excludes everyone.
    #[inline]
    pub fn write(&self) -> Result<Writing<'_, D>, Stuck> {
        if !self.concurrent && self.stripes[0].lock.try_lock_exclusive() {
            return Ok(Writing {
                gate: self,
                leased: false,
                not_send: PhantomData,
            });
        }
        self.write_slowly()
    }

    fn write_slowly(&self) -> Result<Writing<'_, D>, Stuck> {
        if !self.is_leased_here() {
            self.lock_all()?;
            return self.hush_for_write();
        }
        if self.borrows.load(Relaxed) != 0 {
            return Err(Stuck::OnItself);
        }
        self.borrows.store(-1, Relaxed);
        Ok(Writing {
            gate: self,
            leased: true,
            not_send: PhantomData,
        })
    }

    /// Excludes everyone, unless a reader or a lease stays for longer than `patience`.
    pub fn write_within(&self, patience: Duration) -> Option<Writing<'_, D>> {
        let is_locked = self.try_lock_all(patience);
        is_locked.then(|| self.hush_for_write().ok()).flatten()
    }

    /// The caller has all stripes locked.
    fn hush_for_write(&self) -> Result<Writing<'_, D>, Stuck> {
        // Made first, so that it undoes the locks and the hush on an error.
        let writing = Writing {
            gate: self,
            leased: false,
            not_send: PhantomData,
        };
        if self.concurrent {
            let _hold = Hold::new(Resource::at(self));
            self.hush()?;
        }
        Ok(writing)
    }

    /// Waits for something whose holder may be waiting for the gate, as if for the gate itself.
    pub fn wait_behind(&self, try_for: impl FnMut(Duration) -> bool) -> Result<(), Stuck> {
        deadlock::wait(Resource::at(self), holds::all(), try_for)
    }

    fn lock_all(&self) -> Result<(), Stuck> {
        self.wait_behind(|patience| self.try_lock_all(patience))
    }

    fn try_lock_all(&self, patience: Duration) -> bool {
        let lock = |stripe: &&CachePadded<Stripe>| stripe.lock.try_lock_exclusive_for(patience);
        let locked = self.stripes.iter().take_while(lock).count();
        if locked < self.stripes.len() {
            // SAFETY: they were locked just above.
            unsafe { unlock(&self.stripes[..locked]) };
        }
        locked == self.stripes.len()
    }

    /// What every operator holds, and a hush waits for.
    pub fn operators(&self) -> Resource {
        Resource::at(&self.stripes[0])
    }

    /// Raises `quiet`, even on an error, and waits for the operators inside. The caller has a
    /// stripe locked.
    #[inline]
    fn hush(&self) -> Result<(), Stuck> {
        self.quiet.fetch_add(1, SeqCst);
        let is_empty = |stripe: &CachePadded<Stripe>| stripe.operators.load(SeqCst) == 0;
        // An operator that comes later backs out, so a stripe that was empty once is done with.
        let mut busy = self.stripes.iter().skip_while(|it| is_empty(it)).peekable();
        if busy.peek().is_none() {
            return Ok(());
        }
        deadlock::wait(self.operators(), holds::all(), |patience| {
            poll_for(patience, || {
                while busy.next_if(|it| is_empty(it)).is_some() {}
                busy.peek().is_none()
            })
        })
    }

    /// # Safety
    ///
    /// This thread must have locked all stripes and hushed, and be done with the data.
    #[inline]
    unsafe fn end_write(&self) {
        if self.concurrent {
            self.quiet.fetch_sub(1, SeqCst);
        }
        // SAFETY: the caller's promise.
        unsafe { unlock(&self.stripes) };
    }

    /// Reads while concurrent operations may run. The lessee is refused: it must [view](Gate::view).
    #[inline(always)]
    pub fn glance(&self) -> Result<Glancing<'_, D>, Stuck> {
        let stripe = self.stripe();
        if !stripe.lock.try_lock_shared() {
            self.wait_to_read(stripe)?;
        }
        // A reader writes to the words of the state's locks.
        pronto_alloc::expect_faults();
        holds::add(Resource::at(self));
        Ok(Glancing {
            gate: self,
            stripe,
            not_send: PhantomData,
        })
    }

    #[cold]
    fn wait_to_read(&self, stripe: &Stripe) -> Result<(), Stuck> {
        if self.is_leased_here() {
            return Err(Stuck::OnItself);
        }
        // A thread that holds anything goes ahead of waiting writers, who may be waiting for it.
        let holds = holds::all();
        if !holds.is_empty() && stripe.lock.try_lock_shared_recursive() {
            return Ok(());
        }
        deadlock::wait(Resource::at(self), holds, |time| {
            stripe.lock.try_lock_shared_for(time)
        })
    }

    /// Reads while no operation runs.
    #[inline(always)]
    pub fn view(&self) -> Result<Reading<'_, D>, Stuck> {
        let stripe = match self.glance() {
            // The reading takes over its lock, and its place on the thread's list.
            Ok(glancing) => Some(ManuallyDrop::new(glancing).stripe),
            Err(stuck) => self.borrow_from_lease(stuck).map(|()| None)?,
        };
        // Made first, so that it undoes the hush on an error.
        let reading = Reading {
            gate: self,
            stripe,
            not_send: PhantomData,
        };
        if self.concurrent && stripe.is_some() {
            self.hush()?;
        }
        Ok(reading)
    }

    /// Lets the lessee read. Any other thread stays `stuck`.
    #[cold]
    fn borrow_from_lease(&self, stuck: Stuck) -> Result<(), Stuck> {
        if !self.is_leased_here() || self.borrows.load(Relaxed) < 0 {
            return Err(stuck);
        }
        self.borrows.store(self.borrows.load(Relaxed) + 1, Relaxed);
        pronto_alloc::expect_faults();
        holds::add(Resource::at(self));
        Ok(())
    }

    /// Enters for a concurrent operation. The lessee is refused: it must [write](Gate::write).
    #[inline]
    pub fn operate(&self) -> Result<Operating<'_, D>, Stuck> {
        assert!(self.concurrent);
        let operators = &self.stripe().operators;
        operators.fetch_add(1, SeqCst);
        if self.quiet.load(SeqCst) > 0 {
            operators.fetch_sub(1, Release);
            if self.is_leased_here() {
                return Err(Stuck::OnItself);
            }
            // Queueing as a writer waits out whoever wants quiet, fairly.
            self.lock_all()?;
            operators.fetch_add(1, SeqCst);
            // SAFETY: they were locked just above.
            unsafe { unlock(&self.stripes) };
        }
        Ok(Operating {
            gate: self,
            operators,
        })
    }

    /// Turns a write into a lease.
    pub fn lease(writing: Writing<'_, D>) -> Lease<'_, D> {
        assert!(!writing.leased, "the gate is leased already");
        let gate = writing.gate;
        std::mem::forget(writing);
        gate.lessee.store(super::token(), Relaxed);
        gate.lease_is_open.store(true, Relaxed);
        Lease {
            gate,
            _hold: Hold::new(Resource::at(gate)),
        }
    }

    /// Sets the lessee's borrows. A read may outlive the lease, so the last of them unlocks.
    #[inline(never)]
    fn settle_lease(&self, borrows: isize) {
        self.borrows.store(borrows, Relaxed);
        if borrows == 0 && !self.lease_is_open.load(Relaxed) {
            self.lessee.store(0, Relaxed);
            // SAFETY: the lease took over a write, and neither it nor any borrow is left.
            unsafe { self.end_write() };
        }
    }
}

/// Whether `is_done` became true in time. Polling spares operators a wake-up call as they leave.
fn poll_for(patience: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let (backoff, mut start) = (Backoff::new(), None);
    while !is_done() {
        if !backoff.is_completed() {
            backoff.snooze();
            continue;
        }
        let waited = start.get_or_insert_with(Instant::now).elapsed();
        if waited > patience {
            return false;
        }
        std::thread::sleep((waited / 8).min(Duration::from_millis(1)));
    }
    true
}

/// # Safety
///
/// This thread must have locked `stripes` exclusively.
#[inline]
unsafe fn unlock(stripes: &[CachePadded<Stripe>]) {
    for stripe in stripes.iter().rev() {
        // SAFETY: the caller's promise.
        unsafe { stripe.lock.unlock_exclusive() };
    }
}
