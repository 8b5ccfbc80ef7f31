//! Keeps recursion over nested values from overflowing the stack of whichever thread runs it.

use super::{Error, MAX_DEPTH, Result};

/// Levels that fit any thread's stack, so that ordinary values pay for no check.
const SHALLOW: usize = 16;
/// The stack that one level may use before the next check.
const RED_ZONE: usize = 256 << 10;
const GROWTH: usize = 8 << 20;
/// The stack set aside for each level of recursion that cannot be checked.
const UNCHECKED_LEVEL: usize = 24 << 10;

/// How deep a reader goes. It counts an empty container as a level, which a writer does not.
pub(super) const READ_DEPTH: usize = MAX_DEPTH + 2;

/// Runs `body` as level `depth` of a recursion, on more stack if it needs some.
#[inline]
pub(super) fn descend<R>(
    depth: usize,
    limit: usize,
    body: impl FnOnce() -> Result<R>,
) -> Result<R> {
    if depth <= SHALLOW {
        body()
    } else {
        descend_deep(depth, limit, body)
    }
}

#[cold]
#[inline(never)]
fn descend_deep<R>(depth: usize, limit: usize, body: impl FnOnce() -> Result<R>) -> Result<R> {
    if depth > limit {
        return Err(Error::too_deep());
    }
    stacker::maybe_grow(RED_ZONE, GROWTH, body)
}

/// Runs `body` on a stack with room to decode `len` bytes, and tells it how many levels that is.
///
/// Serde buffers flattened and tagged types and then recurses over the buffer without calling us,
/// so the room must be there beforehand. Only pages that get touched cost memory.
pub(super) fn with_room<R>(len: u64, body: impl FnOnce(usize) -> R) -> R {
    let size = |levels| GROWTH + levels * UNCHECKED_LEVEL;
    // Each level of a buffered value takes at least a byte.
    let wanted = len.min(READ_DEPTH as u64) as usize;
    if stacker::remaining_stack().is_some_and(|left| left >= size(wanted)) {
        return body(READ_DEPTH);
    }
    let mut levels = wanted;
    // Growing panics if the address space is limited, and the value needs some of it too.
    while memmap2::MmapMut::map_anon(4 * size(levels)).is_err() {
        if levels <= SHALLOW {
            return body(SHALLOW);
        }
        levels /= 2;
    }
    let room = if levels == wanted { READ_DEPTH } else { levels };
    stacker::grow(size(levels), || body(room))
}
