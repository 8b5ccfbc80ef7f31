//! Finds cycles among blocked threads.
//!
//! Only a thread that has waited a while says what it holds and wants, so the fast paths pay
//! nothing. The thread that closes a cycle gives up; it is never listed, so it is the only one.

use std::time::Duration;

use parking_lot::Mutex;

use super::holds::Resource;

const PATIENCE: Duration = Duration::from_millis(10);
const SUSPICIOUS: Duration = Duration::from_secs(10);
const FOR_EVER: Duration = Duration::from_secs(3600);

struct Blocked {
    thread: usize,
    wants: Resource,
    holds: Vec<Resource>,
}

static BLOCKED: Mutex<Vec<Blocked>> = Mutex::new(Vec::new());

/// Why a wait was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// As wide as a pointer, so that a guard or this comes back in two registers.
#[repr(usize)]
pub enum Stuck {
    /// This thread holds what it waits for.
    OnItself,
    /// Its holder waits, in the end, for something that this thread holds.
    InCycle,
}

/// Calls `try_for` until it takes `wants`, unless that can never happen.
pub fn wait(
    wants: Resource,
    holds: Vec<Resource>,
    mut try_for: impl FnMut(Duration) -> bool,
) -> Result<(), Stuck> {
    if holds.contains(&wants) {
        return Err(Stuck::OnItself);
    }
    if try_for(PATIENCE) {
        return Ok(());
    }
    let thread = super::token();
    let mut blocked = BLOCKED.lock();
    if leads_to(&blocked, wants, &holds) {
        return Err(Stuck::InCycle);
    }
    blocked.push(Blocked {
        thread,
        wants,
        holds,
    });
    drop(blocked);
    if !try_for(SUSPICIOUS) {
        // Waits outside Pronto are not in the graph, so a cycle through one can only be suspected.
        tracing::warn!(
            "a call has waited {SUSPICIOUS:?} for a read() guard, a batch or an operation of \
             another thread; it will hang if that guard was leaked, or if that thread is waiting \
             for this one, as in a join or on a lock of your own"
        );
        while !try_for(FOR_EVER) {}
    }
    BLOCKED.lock().retain(|other| other.thread != thread);
    Ok(())
}

/// Whether the blocked holders of `start` wait, directly or not, for one of `mine`.
fn leads_to(blocked: &[Blocked], start: Resource, mine: &[Resource]) -> bool {
    let mut wanted = vec![start];
    let mut next = 0;
    while let Some(&resource) = wanted.get(next) {
        for holder in blocked
            .iter()
            .filter(|other| other.holds.contains(&resource))
        {
            if !wanted.contains(&holder.wants) {
                wanted.push(holder.wants);
            }
        }
        next += 1;
    }
    wanted.iter().any(|resource| mine.contains(resource))
}
