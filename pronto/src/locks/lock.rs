//! [`Lock`], the lock that makes concurrent operations commit in an order that replays.
//!
//! A concurrent operation keeps every lock it takes until it has committed (two-phase locking), so
//! two calls that touch the same data enter the log in the order they ran. It takes them all
//! exclusively, which rules out upgrades. The lock's word lives apart from its value, because the
//! operation may move or drop the `Lock` while it still keeps the word.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::word::{Held, Want, Word};
use crate::operation::frame::{self, Mode};
use crate::state::{Inspector, Persistent, Restorer, Shape};

/// A reader-writer lock for the state that `#[op]` methods on `&self` change.
///
/// Such operations run in parallel. Each keeps the locks it takes, for reading or writing, to itself
/// until it has committed, so the log has them in an order that replays to the same state. Keep data
/// that they only read outside any lock, and change it with `&mut self` operations.
///
/// Locks taken in opposite orders do not hang: one call is undone and runs again alone. That is
/// slow, and is reported through `tracing`, so keep to one order. Undoing unwinds, so with
/// `panic = "abort"` it ends the process instead.
///
/// An operation must take its locks on its own thread: one that it spawns is not part of it.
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
    #[inline(always)]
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
        unsafe { Shape::new("Lock") }
            .element::<T>()
            .allocates()
            .can_change()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.allocation(Arc::as_ptr(&self.word), size_of::<Word>());
        inspector.changeable();
        if inspector.wants::<T>() {
            inspector.visit::<T>(&self.read());
        }
    }

    fn restore(&mut self, restorer: &Restorer) {
        restorer.visit(self.get_mut());
    }
}
