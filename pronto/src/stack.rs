//! Stack for the user's code where it runs again: a replay, and dropping a state.
//!
//! Both stay on the calling thread, which may hold a lock that the code takes, such as stdout's.

use std::cell::Cell;

/// What every replay and drop gets. Only the pages that are used cost memory.
pub const USUAL: usize = 256 << 20;
/// With no limit on a main thread's stack, the system reports terabytes.
const MOST: usize = if usize::BITS > 32 { 1 << 32 } else { 1 << 29 };
const LEAST: usize = 4 << 20;

thread_local!(static SIZE: Cell<usize> = const { Cell::new(usize::MAX) });

/// Whether this thread may have more than `bytes` of stack. It is quick once [`size`] has run.
#[inline]
pub fn may_exceed(bytes: usize) -> bool {
    SIZE.get() > bytes
}

/// The stack that this thread had left when it first asked.
pub fn size() -> usize {
    if SIZE.get() == usize::MAX {
        SIZE.set(stacker::remaining_stack().unwrap_or(0).min(MOST));
    }
    SIZE.get()
}

/// Runs `work` with `bytes` of stack, or with as much as a limit on the address space allows.
pub fn with<R>(bytes: usize, work: impl FnOnce() -> R) -> R {
    let left = stacker::remaining_stack().unwrap_or(0).max(LEAST - 1);
    // Growing panics if the mapping is refused, and the work needs some room too.
    let fits = |&bytes: &usize| memmap2::MmapMut::map_anon(bytes.saturating_mul(2)).is_ok();
    let sizes = std::iter::successors(Some(bytes.min(2 * (MOST - 1))), |bytes| Some(bytes / 2));
    match sizes.take_while(|&bytes| bytes > left).find(fits) {
        Some(bytes) => stacker::grow(bytes, work),
        None => work(),
    }
}
