//! Group commit: callers that wait for the disk at the same time share one sync.
//!
//! The writers that a sync releases are about to come back. Syncing without them would split the
//! crowd into two halves that take turns, at half the throughput. So the last to return syncs, and
//! the first keeps the time in case some never do.

// Unlike `parking_lot`'s, this condition variable wakes all its waiters with one system call.
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Log;
use crate::error::Result;

/// The longest that a sync is put off for the rest of the crowd.
const MOST_PATIENCE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Group {
    state: Mutex<State>,
    synced: Condvar,
}

#[derive(Default)]
struct State {
    is_syncing: bool,
    /// When the next sync starts, whoever is still missing.
    deadline: Option<Instant>,
    /// The callers that wait now, with the one that syncs.
    waiting: u64,
    /// How many have come since the last sync began.
    arrived: u64,
    /// How many were waiting when the last sync ended, and how long it took.
    crowd: u64,
    took: Duration,
}

impl Group {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sleeps until a sync ends, or for `limit`.
    fn sleep<'a>(
        &self,
        state: MutexGuard<'a, State>,
        limit: Option<Duration>,
    ) -> MutexGuard<'a, State> {
        match limit {
            None => (self.synced.wait(state)).unwrap_or_else(PoisonError::into_inner),
            Some(limit) => {
                let woken = self.synced.wait_timeout(state, limit);
                woken.unwrap_or_else(PoisonError::into_inner).0
            }
        }
    }
}

impl Log {
    /// Returns once call `number` would survive a power cut.
    #[inline]
    pub fn wait_until_durable(&self, number: u64) -> Result<()> {
        if self.durable() >= number {
            Ok(())
        } else {
            self.join_group(number)
        }
    }

    fn join_group(&self, number: u64) -> Result<()> {
        let mut state = self.group.lock();
        state.waiting += 1;
        state.arrived += 1;
        // The deadline that this caller set, and so must wake up for.
        let mut own = None;
        while self.durable() < number {
            let mut limit = None;
            if !state.is_syncing {
                let now = Instant::now();
                let is_gathered = state.arrived >= state.crowd;
                if is_gathered || state.deadline.is_some_and(|deadline| deadline <= now) {
                    return self.lead(state);
                }
                if state.deadline.is_none() {
                    own = Some(now + state.took.min(MOST_PATIENCE));
                    state.deadline = own;
                }
                limit = own.filter(|_| own == state.deadline).map(|own| own - now);
            }
            state = self.group.sleep(state, limit);
        }
        state.waiting -= 1;
        // A sync from outside the group has released the timekeeper. Another must take over.
        if own.is_some() && own == state.deadline {
            state.deadline = None;
            self.group.synced.notify_all();
        }
        Ok(())
    }

    fn lead(&self, mut state: MutexGuard<'_, State>) -> Result<()> {
        (state.is_syncing, state.deadline, state.arrived) = (true, None, 0);
        drop(state);
        let start = Instant::now();
        let outcome = self.sync();
        let mut state = self.group.lock();
        (state.is_syncing, state.crowd, state.took) = (false, state.waiting, start.elapsed());
        state.waiting -= 1;
        let has_company = state.waiting > 0;
        drop(state);
        if has_company {
            self.group.synced.notify_all();
        }
        outcome
    }
}
