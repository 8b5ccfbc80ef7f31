//! Tells whether a read that ran beside operations saw a single state.
//!
//! It did if it took all its [`Lock`](crate::Lock)s before it let go of any, for then it held them
//! all at one moment. Otherwise an operation may have come between, and the read is torn.

use std::cell::Cell;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Taking,
    Releasing,
    Torn,
}

thread_local!(static PHASE: Cell<Phase> = const { Cell::new(Phase::Torn) });

/// Notes that this thread takes a lock.
#[inline]
pub fn took() {
    if PHASE.get() == Phase::Releasing {
        tear();
    }
}

/// Notes that this thread lets go of a lock.
#[inline]
pub fn released() {
    PHASE.set(PHASE.get().max(Phase::Releasing));
}

/// Notes that the running read cannot be trusted.
#[inline]
pub fn tear() {
    PHASE.set(Phase::Torn);
}

/// Runs `read`, which must not unwind, and gives its result unless it was torn.
#[inline]
pub fn untorn<R>(read: impl FnOnce() -> R) -> Option<R> {
    let outer = PHASE.replace(Phase::Taking);
    let value = read();
    (PHASE.replace(outer) != Phase::Torn).then_some(value)
}
