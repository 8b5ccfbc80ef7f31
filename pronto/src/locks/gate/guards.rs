//! What each way through the gate gives, and how it is given back. Only the gate makes these.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use parking_lot::lock_api::RawRwLock as _;

use super::{Gate, Stripe};
use crate::locks::holds::{self, Hold, Resource};

/// Exclusive access.
pub struct Writing<'a, D> {
    pub(super) gate: &'a Gate<D>,
    /// Whether it is borrowed from this thread's lease.
    pub(super) leased: bool,
    pub(super) not_send: PhantomData<*const ()>,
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

/// Shared access beside operations. Like [`Reading`], it is kept to two words: reads are short
/// enough for the moves of a larger guard to show.
pub struct Glancing<'a, D> {
    pub(super) gate: &'a Gate<D>,
    pub(super) stripe: &'a Stripe,
    pub(super) not_send: PhantomData<*const ()>,
}

impl<D> Deref for Glancing<'_, D> {
    type Target = D;

    #[inline]
    fn deref(&self) -> &D {
        // SAFETY: a write needs this guard's stripe.
        unsafe { &*self.gate.data.get() }
    }
}

impl<D> Drop for Glancing<'_, D> {
    #[inline(always)]
    fn drop(&mut self) {
        holds::remove(Resource::at(self.gate));
        // SAFETY: the guard was made with this stripe locked, on this thread.
        unsafe { self.stripe.lock.unlock_shared() };
    }
}

/// Shared access while no operation runs.
pub struct Reading<'a, D> {
    pub(super) gate: &'a Gate<D>,
    /// `None` if it is borrowed from this thread's lease.
    pub(super) stripe: Option<&'a Stripe>,
    pub(super) not_send: PhantomData<*const ()>,
}

impl<D> Reading<'_, D> {
    /// Whether it is part of a batch.
    #[inline]
    pub fn is_leased(&self) -> bool {
        self.stripe.is_none()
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
    #[inline(always)]
    fn drop(&mut self) {
        let gate = self.gate;
        holds::remove(Resource::at(gate));
        let Some(stripe) = self.stripe else {
            return gate.settle_lease(gate.borrows.load(Relaxed) - 1);
        };
        if gate.concurrent {
            gate.quiet.fetch_sub(1, SeqCst);
        }
        // SAFETY: the guard was made with this stripe locked, on this thread.
        unsafe { stripe.lock.unlock_shared() };
    }
}

/// Shared access for a concurrent operation.
pub struct Operating<'a, D> {
    pub(super) gate: &'a Gate<D>,
    pub(super) operators: &'a AtomicUsize,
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
    pub(super) gate: &'a Gate<D>,
    pub(super) _hold: Hold,
}

impl<D> Drop for Lease<'_, D> {
    fn drop(&mut self) {
        self.gate.lease_is_open.store(false, Relaxed);
        self.gate.settle_lease(self.gate.borrows.load(Relaxed));
    }
}
