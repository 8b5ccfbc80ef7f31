//! The state of a [`Lock`](crate::Lock), apart from its value.
//!
//! Outside a concurrent operation a guard holds the raw lock itself. Inside one, the operation
//! claims the raw lock exclusively and its guards borrow from that claim, counted as in a `RefCell`.
//! The claim ends when the operation has let go and the last guard is gone, whichever is later.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::Backoff;
use parking_lot::RawRwLock;
use parking_lot::lock_api::{RawRwLock as _, RawRwLockRecursive as _, RawRwLockTimed as _};
use pronto_files::journal::entry::Facts;

use super::deadlock::{self, Stuck};
use super::holds::{self, Resource};
use super::phase;
use crate::operation::frame::{self, Mode};

/// One lock's word.
pub struct Word {
    raw: RawRwLock,
    /// It was made as part of an object's state.
    pub stored: bool,
    /// An operation that held it is being undone, so its value must not be seen.
    poisoned: AtomicBool,
    /// The token of the thread whose concurrent operation took it. Only that thread touches the
    /// fields below, and it holds `raw` exclusively for as long as either is set.
    owner: AtomicUsize,
    kept: AtomicBool,
    /// The owner's read guards, or -1 for its write guard.
    borrows: AtomicIsize,
    /// In place of padding, in which an address could linger and alarm an image's scan.
    _zeros: [u8; 5],
}

/// The access that a guard gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    /// Shared.
    Read,
    /// Exclusive.
    Write,
}

impl Word {
    /// A word that nobody holds.
    pub fn new(stored: bool) -> Arc<Self> {
        Arc::new(Self {
            raw: RawRwLock::INIT,
            stored,
            poisoned: false.into(),
            owner: 0.into(),
            kept: false.into(),
            borrows: 0.into(),
            _zeros: [0; 5],
        })
    }

    /// Waits for a guard's share. It unwinds if the call must be abandoned.
    #[inline(always)]
    pub fn acquire(self: &Arc<Self>, want: Want) -> Held<'_> {
        assert!(
            !frame::passed_commit(),
            "an operation cannot take a Lock after op_commit()"
        );
        let locked = if frame::mode() == Mode::Concurrent {
            self.borrow_in_operation(want);
            None
        } else {
            phase::took();
            self.lock(want);
            holds::add(Resource::at(&**self));
            Some(want)
        };
        let held = Held {
            word: self,
            locked,
            not_send: PhantomData,
        };
        if self.poisoned.load(Relaxed) {
            abandon_unless_unwinding();
        }
        held
    }

    #[inline(never)]
    fn borrow_in_operation(self: &Arc<Self>, want: Want) {
        if self.owner.load(Relaxed) != super::token() {
            self.lock(Want::Write);
            self.owner.store(super::token(), Relaxed);
        }
        if !self.kept.load(Relaxed) {
            self.kept.store(true, Relaxed);
            with_concurrent(|call| call.keep(self.clone()));
        }
        match (want, self.borrows.load(Relaxed)) {
            (Want::Read, borrows @ 0..) => self.borrows.store(borrows + 1, Relaxed),
            (Want::Write, 0) => self.borrows.store(-1, Relaxed),
            _ => panic!("{HELD_ALREADY}"),
        }
    }

    #[inline]
    fn try_lock(&self, want: Want) -> bool {
        match want {
            Want::Read => self.raw.try_lock_shared(),
            Want::Write => self.raw.try_lock_exclusive(),
        }
    }

    #[inline]
    fn lock(&self, want: Want) {
        if !self.try_lock(want) {
            self.wait(want);
        }
    }

    #[cold]
    fn wait(&self, want: Want) {
        // Most holders are done sooner than this thread could list what it holds.
        let backoff = Backoff::new();
        for _ in 0..SPINS {
            backoff.spin();
            if !self.raw.is_locked_exclusive() && self.try_lock(want) {
                return;
            }
        }
        let _outside = pronto_alloc::outside();
        let (this, mut holds) = (Resource::at(self), holds::all());
        if want == Want::Read && holds.contains(&this) && self.raw.try_lock_shared_recursive() {
            return;
        }
        holds.extend(with_concurrent(|call| call.kept()).unwrap_or_default());
        let try_for = |patience: Duration| match want {
            Want::Read => self.raw.try_lock_shared_for(patience),
            Want::Write => self.raw.try_lock_exclusive_for(patience),
        };
        match deadlock::wait(this, holds, try_for) {
            Ok(()) => {}
            Err(Stuck::OnItself) => panic!("{HELD_ALREADY}"),
            Err(Stuck::InCycle) if self.stored => {
                tracing::warn!("two calls took Locks in opposite orders; one will run again alone");
                abandon()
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
    #[inline(never)]
    fn end_borrow(&self) {
        let borrows = (self.borrows.load(Relaxed) - 1).max(0);
        self.borrows.store(borrows, Relaxed);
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

/// Each is twice as long as the last, and all take about a microsecond.
const SPINS: u32 = 6;

const HELD_ALREADY: &str = "deadlock: this thread already holds a guard of this Lock";

/// One guard's share of a word.
pub struct Held<'a> {
    word: &'a Word,
    /// How it holds `raw`. `None` if it borrows from an operation's claim.
    locked: Option<Want>,
    not_send: PhantomData<*const ()>,
}

impl Drop for Held<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let word = self.word;
        phase::released();
        let Some(want) = self.locked else {
            return word.end_borrow();
        };
        holds::remove(Resource::at(word));
        match want {
            // SAFETY: `acquire` locked it this way, on this thread.
            Want::Read => unsafe { word.raw.unlock_shared() },
            // SAFETY: as above.
            Want::Write => unsafe { word.raw.unlock_exclusive() },
        }
    }
}

/// What a running concurrent operation offers to the code inside it.
pub trait Concurrent {
    /// Commits the call now. Returns `false` if it must be abandoned.
    fn commit(&self, facts: Facts) -> bool;
    /// Keeps a lock until the call ends.
    fn keep(&self, word: Arc<Word>);
    /// The locks kept so far, and its place among the gate's operators.
    fn kept(&self) -> Vec<Resource>;
}

thread_local!(static CALL: Cell<Option<NonNull<dyn Concurrent>>> = const { Cell::new(None) });

/// Runs `work` with `call` offered to the code inside it.
#[inline]
pub fn offering<R>(call: &dyn Concurrent, work: impl FnOnce() -> R) -> R {
    struct Restore(Option<NonNull<dyn Concurrent>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CALL.set(self.0);
        }
    }
    // SAFETY: only the lifetime changes. `Restore` withdraws the pointer before the borrow ends,
    // also when `work` unwinds, and no other thread can see it.
    let call: &'static dyn Concurrent = unsafe { std::mem::transmute(call) };
    let _restore = Restore(CALL.replace(Some(NonNull::from(call))));
    work()
}

/// Hands `visit` the concurrent operation that this thread is running, if there is one.
#[inline]
pub fn with_concurrent<R>(visit: impl FnOnce(&dyn Concurrent) -> R) -> Option<R> {
    let call = CALL.get().filter(|_| frame::mode() == Mode::Concurrent)?;
    // SAFETY: the pointer is set only while `offering` is further up this stack.
    Some(visit(unsafe { call.as_ref() }))
}

/// The payload of an unwind by [`abandon`].
struct Abandoned;

fn mark_abandoned() {
    phase::tear();
    frame::with_trace(|trace| trace.abandoned = true);
}

/// Like [`abandon`], but lets a destructor finish if the thread is unwinding already, since a
/// second unwind would abort the process.
#[cold]
pub fn abandon_unless_unwinding() {
    if std::thread::panicking() {
        mark_abandoned();
    } else {
        abandon();
    }
}

/// Unwinds out of a concurrent call that cannot go on, without the panic hook. The runtime undoes
/// the call, then repeats it or reports why.
#[cold]
pub fn abandon() -> ! {
    mark_abandoned();
    let _outside = pronto_alloc::outside();
    std::panic::resume_unwind(Box::new(Abandoned))
}
