//! [`Lock`], the lock that makes concurrent operations commit in an order that replays.
//!
//! A concurrent operation keeps every lock it takes until it has committed (two-phase locking), so
//! two calls that touch the same data enter the log in the order they ran. It takes them all
//! exclusively, which rules out upgrades. The lock's word lives apart from its value, because the
//! operation may move or drop the `Lock` while it still keeps the word.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::time::Duration;

use parking_lot::RawRwLock;
use parking_lot::lock_api::{RawRwLock as _, RawRwLockRecursive as _, RawRwLockTimed as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::deadlock::{self, Stuck};
use super::frame::{self, Mode};
use super::holds::{self, Hold, Resource};
use crate::state::{Inspector, Persistent, Restorer, Shape};

/// A reader-writer lock for the state that `#[op]` methods on `&self` change.
///
/// Such operations run in parallel. Each keeps the locks it takes, for reading or writing, to itself
/// until it has committed, so the log has them in an order that replays to the same state. Keep data
/// that they only read outside any lock, and change it with `&mut self` operations.
///
/// Locks taken in opposite orders do not hang: one call is undone and runs again alone. That is
/// slow, and is reported through `tracing`, so keep to one order.
///
/// ```
/// use pronto::{Lock, prelude::*};
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Tills([Lock<u64>; 4]);
///
/// #[persistent]
/// impl Tills {
///     #[op]
///     fn ring_up(&self, till: usize, amount: u64) {
///         *self.0[till].write() += amount;
///     }
///     fn takings(&self, till: usize) -> u64 {
///         *self.0[till].read()
///     }
/// }
///
/// let tills: PTills = Store::in_memory()?.get_or_create("tills")?;
/// std::thread::scope(|scope| {
///     for till in 0..4 {
///         let tills = &tills;
///         scope.spawn(move || tills.ring_up(till, 5).unwrap());
///     }
/// });
/// assert_eq!(tills.takings(3)?, 5);
/// # Ok::<(), pronto::Error>(())
/// ```
pub struct Lock<T> {
    word: Arc<Word>,
    value: UnsafeCell<T>,
}

// SAFETY: as for any reader-writer lock: threads share `&T` and take turns at `&mut T`.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

/// The state of a [`Lock`].
pub struct Word {
    raw: RawRwLock,
    /// It was made as part of an object's state.
    stored: bool,
    /// An operation that held it is being undone, so its value must not be seen.
    poisoned: AtomicBool,
    /// The token of the thread whose concurrent operation took it. Only that thread touches the
    /// fields below, and it holds `raw` exclusively for as long as either is set.
    owner: AtomicUsize,
    kept: AtomicBool,
    /// The owner's read guards, or -1 for its write guard.
    borrows: AtomicIsize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Want {
    Read,
    Write,
}

impl Word {
    fn new(stored: bool) -> Arc<Self> {
        Arc::new(Self {
            raw: RawRwLock::INIT,
            stored,
            poisoned: false.into(),
            owner: 0.into(),
            kept: false.into(),
            borrows: 0.into(),
        })
    }

    #[inline]
    fn acquire(self: &Arc<Self>, want: Want) -> Held<'_> {
        assert!(
            !frame::passed_commit(),
            "an operation cannot take a Lock after op_commit()"
        );
        let hold = if frame::mode() == Mode::Concurrent {
            self.borrow_in_operation(want);
            None
        } else {
            self.lock(want);
            Some(Hold::new(Resource::at(&**self)))
        };
        let held = Held {
            word: self,
            want,
            hold,
            not_send: PhantomData,
        };
        if self.poisoned.load(Relaxed) {
            frame::abandon();
        }
        held
    }

    #[inline]
    fn borrow_in_operation(self: &Arc<Self>, want: Want) {
        if self.owner.load(Relaxed) != super::token() {
            self.lock(Want::Write);
            self.owner.store(super::token(), Relaxed);
        }
        if !self.kept.load(Relaxed) {
            self.kept.store(true, Relaxed);
            frame::with_concurrent(|call| call.keep(self.clone()));
        }
        match (want, self.borrows.load(Relaxed)) {
            (Want::Read, borrows @ 0..) => self.borrows.store(borrows + 1, Relaxed),
            (Want::Write, 0) => self.borrows.store(-1, Relaxed),
            _ => panic!("{HELD_ALREADY}"),
        }
    }

    #[inline]
    fn lock(&self, want: Want) {
        let is_locked = match want {
            Want::Read => self.raw.try_lock_shared(),
            Want::Write => self.raw.try_lock_exclusive(),
        };
        if !is_locked {
            self.wait(want);
        }
    }

    #[cold]
    fn wait(&self, want: Want) {
        let _outside = pronto_alloc::outside();
        let (this, mut holds) = (Resource::at(self), holds::all());
        if want == Want::Read && holds.contains(&this) && self.raw.try_lock_shared_recursive() {
            return;
        }
        holds.extend(frame::with_concurrent(|call| call.kept()).unwrap_or_default());
        let try_for = |patience: Duration| match want {
            Want::Read => self.raw.try_lock_shared_for(patience),
            Want::Write => self.raw.try_lock_exclusive_for(patience),
        };
        match deadlock::wait(this, holds, try_for) {
            Ok(()) => {}
            Err(Stuck::OnItself) => panic!("{HELD_ALREADY}"),
            Err(Stuck::InCycle) if self.stored => {
                tracing::warn!("two calls took Locks in opposite orders; one will run again alone");
                frame::abandon()
            }
            Err(Stuck::InCycle) => panic!("deadlock: two threads took Locks in opposite orders"),
        }
    }

    /// Ends an operation's claim. Only the operation that was given the word to keep may call it.
    #[inline]
    pub fn let_go(&self, poison: bool) {
        assert_eq!(self.owner.load(Relaxed), super::token());
        if poison && self.stored {
            self.poisoned.store(true, Relaxed);
        }
        self.kept.store(false, Relaxed);
        self.unlock_if_unused();
    }

    /// For the owner alone.
    #[inline]
    fn unlock_if_unused(&self) {
        if self.borrows.load(Relaxed) == 0 && !self.kept.load(Relaxed) {
            self.owner.store(0, Relaxed);
            // SAFETY: the owner holds `raw` exclusively, and has no guard left.
            unsafe { self.raw.unlock_exclusive() };
        }
    }
}

const HELD_ALREADY: &str = "deadlock: this thread already holds a guard of this Lock";

/// One guard's share of a word.
struct Held<'a> {
    word: &'a Word,
    want: Want,
    /// `None` if it borrows from an operation's claim, and does not hold `raw` itself.
    hold: Option<Hold>,
    not_send: PhantomData<*const ()>,
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        let word = self.word;
        match (&self.hold, self.want) {
            // SAFETY: `acquire` locked it this way, on this thread.
            (Some(_), Want::Read) => unsafe { word.raw.unlock_shared() },
            // SAFETY: as above.
            (Some(_), Want::Write) => unsafe { word.raw.unlock_exclusive() },
            (None, _) => {
                word.borrows
                    .store((word.borrows.load(Relaxed) - 1).max(0), Relaxed);
                word.unlock_if_unused();
            }
        }
    }
}

impl<T> Lock<T> {
    /// A lock around `value`.
    pub fn new(value: T) -> Self {
        Self {
            word: Word::new(frame::mode() != Mode::Free),
            value: UnsafeCell::new(value),
        }
    }

    /// Locks for reading.
    ///
    /// # Panics
    ///
    /// If this thread holds a write guard of this lock.
    #[inline]
    pub fn read(&self) -> LockReadGuard<'_, T> {
        LockReadGuard {
            _held: self.word.acquire(Want::Read),
            value: &self.value,
        }
    }

    /// Locks for writing.
    ///
    /// # Panics
    ///
    /// If the lock is part of an object and no operation is running, since the change would not be
    /// logged; or if this thread holds another guard of this lock.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> LockWriteGuard<'_, T> {
        assert!(
            !self.word.stored || frame::mode() != Mode::Free,
            "a stored Lock can be written only by an operation: mark the method #[op]"
        );
        LockWriteGuard {
            _held: self.word.acquire(Want::Write),
            value: &self.value,
        }
    }

    /// The value, without locking.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    /// The value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

/// Shared access to the value of a [`Lock`].
#[must_use]
pub struct LockReadGuard<'a, T> {
    _held: Held<'a>,
    value: &'a UnsafeCell<T>,
}

/// Exclusive access to the value of a [`Lock`].
#[must_use]
pub struct LockWriteGuard<'a, T> {
    _held: Held<'a>,
    value: &'a UnsafeCell<T>,
}

macro_rules! guard {
    ($($guard:ident),*) => {$(
        impl<T> Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                // SAFETY: while a guard lives, no other write guard of its lock does.
                unsafe { &*self.value.get() }
            }
        }

        impl<T: fmt::Debug> fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    )*};
}

guard!(LockReadGuard, LockWriteGuard);

impl<T> DerefMut for LockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: while a write guard lives, no other guard of its lock does.
        unsafe { &mut *self.value.get() }
    }
}

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Lock<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: Clone> Clone for Lock<T> {
    fn clone(&self) -> Self {
        Self::new(self.read().clone())
    }
}

impl<T: fmt::Debug> fmt::Debug for Lock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lock").field(&self.read()).finish()
    }
}

/// Stored as its value alone, so a field can gain or lose its lock with no migration.
impl<T: Serialize> Serialize for Lock<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.read().serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Lock<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self::new)
    }
}

impl<T: Persistent> Persistent for Lock<T> {
    fn shape() -> Shape<Self> {
        // SAFETY: the word comes from the global allocator and holds no pointer. Only a running
        // operation shares it, and an image is taken while no operation or read is running.
        unsafe { Shape::new("Lock") }.element::<T>()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.visit::<T>(&self.read());
    }

    fn restore(&mut self, restorer: &Restorer) {
        restorer.visit(self.get_mut());
    }
}
