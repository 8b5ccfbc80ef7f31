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

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::time::{Duration, Instant};

use crossbeam_utils::{Backoff, CachePadded};
use parking_lot::RawRwLock;
use parking_lot::lock_api::{RawRwLock as _, RawRwLockRecursive as _, RawRwLockTimed as _};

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

    /// Reads while concurrent operations may run.
    #[inline]
    pub fn glance(&self) -> Result<Reading<'_, D>, Stuck> {
        let stripe = self.stripe();
        let way = if stripe.lock.try_lock_shared() {
            Way::Glance(stripe)
        } else {
            self.read_slowly(stripe)?
        };
        Ok(Reading {
            gate: self,
            way,
            _hold: Hold::new(Resource::at(self)),
        })
    }

    fn read_slowly<'a>(&self, stripe: &'a Stripe) -> Result<Way<'a>, Stuck> {
        if self.is_leased_here() {
            let borrows = self.borrows.load(Relaxed);
            if borrows < 0 {
                return Err(Stuck::OnItself);
            }
            self.borrows.store(borrows + 1, Relaxed);
            return Ok(Way::Leased);
        }
        // A thread that holds anything goes ahead of waiting writers, who may be waiting for it.
        let holds = holds::all();
        if holds.is_empty() || !stripe.lock.try_lock_shared_recursive() {
            deadlock::wait(Resource::at(self), holds, |time| {
                stripe.lock.try_lock_shared_for(time)
            })?;
        }
        Ok(Way::Glance(stripe))
    }

    /// Reads while no operation runs.
    #[inline]
    pub fn view(&self) -> Result<Reading<'_, D>, Stuck> {
        let mut reading = self.glance()?;
        if let (true, Way::Glance(stripe)) = (self.concurrent, reading.way) {
            reading.way = Way::View(stripe);
            self.hush()?;
        }
        Ok(reading)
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

/// Exclusive access.
pub struct Writing<'a, D> {
    gate: &'a Gate<D>,
    /// Whether it is borrowed from this thread's lease.
    leased: bool,
    not_send: PhantomData<*const ()>,
}

impl<D> Writing<'_, D> {
    /// Whether it is part of a batch.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.leased
    }
}

impl<D> Deref for Writing<'_, D> {
    type Target = D;

    #[inline]
    fn deref(&self) -> &D {
        // SAFETY: every other thread is shut out, and this one has no other borrow.
        unsafe { &*self.gate.data.get() }
    }
}

impl<D> DerefMut for Writing<'_, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut D {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.gate.data.get() }
    }
}

impl<D> Drop for Writing<'_, D> {
    #[inline]
    fn drop(&mut self) {
        if self.leased {
            self.gate.settle_lease(0);
        } else {
            // SAFETY: the guard stands for just that, and never leaves its thread.
            unsafe { self.gate.end_write() };
        }
    }
}

#[derive(Clone, Copy)]
enum Way<'a> {
    Glance(&'a Stripe),
    View(&'a Stripe),
    Leased,
}

/// Shared access for a read.
pub struct Reading<'a, D> {
    gate: &'a Gate<D>,
    way: Way<'a>,
    _hold: Hold,
}

impl<D> Reading<'_, D> {
    /// Whether it is part of a batch.
    #[inline]
    pub fn is_leased(&self) -> bool {
        matches!(self.way, Way::Leased)
    }
}

impl<D> Deref for Reading<'_, D> {
    type Target = D;

    #[inline]
    fn deref(&self) -> &D {
        // SAFETY: a write needs this guard's stripe or, under a lease, no borrows.
        unsafe { &*self.gate.data.get() }
    }
}

impl<D> Drop for Reading<'_, D> {
    #[inline]
    fn drop(&mut self) {
        let stripe = match self.way {
            Way::Leased => return self.gate.settle_lease(self.gate.borrows.load(Relaxed) - 1),
            Way::Glance(stripe) => stripe,
            Way::View(stripe) => {
                self.gate.quiet.fetch_sub(1, SeqCst);
                stripe
            }
        };
        // SAFETY: the guard was made with this stripe locked, on this thread.
        unsafe { stripe.lock.unlock_shared() };
    }
}

/// Shared access for a concurrent operation.
pub struct Operating<'a, D> {
    gate: &'a Gate<D>,
    operators: &'a AtomicUsize,
}

impl<D> Deref for Operating<'_, D> {
    type Target = D;

    #[inline]
    fn deref(&self) -> &D {
        // SAFETY: the operator counted itself in, then saw no writer or locked them all out. A
        // later writer raises `quiet`, then sees the count and waits.
        unsafe { &*self.gate.data.get() }
    }
}

impl<D> Drop for Operating<'_, D> {
    #[inline]
    fn drop(&mut self) {
        self.operators.fetch_sub(1, Release);
    }
}

/// Keeps the gate with this thread.
pub struct Lease<'a, D> {
    gate: &'a Gate<D>,
    _hold: Hold,
}

impl<D> Drop for Lease<'_, D> {
    fn drop(&mut self) {
        self.gate.lease_is_open.store(false, Relaxed);
        self.gate.settle_lease(self.gate.borrows.load(Relaxed));
    }
}
