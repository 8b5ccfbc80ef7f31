//! Group commit: callers that wait for the disk at the same time share one sync.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Log;
use crate::error::Result;

#[derive(Default)]
pub(super) struct Group {
    state: Mutex<State>,
    synced: Condvar,
}

#[derive(Default)]
struct State {
    has_leader: bool,
    /// The callers that wait now, the leader included.
    waiting: u64,
    /// How many were waiting when the last sync ended, and how long it took.
    crowd: u64,
    took: Duration,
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
        let mut state = self.group.state.lock();
        state.waiting += 1;
        while state.has_leader && self.durable() < number {
            self.group.synced.wait(&mut state);
        }
        let mut outcome = Ok(());
        if self.durable() < number {
            state.has_leader = true;
            let (crowd, patience) = (state.crowd, state.took / 2);
            state.took = MutexGuard::unlocked(&mut state, || {
                self.gather(crowd, patience);
                let start = Instant::now();
                outcome = self.sync();
                start.elapsed()
            });
            state.crowd = state.waiting;
            state.has_leader = false;
            self.group.synced.notify_all();
        }
        state.waiting -= 1;
        outcome
    }

    /// The writers that the last sync released are about to come back. Syncing without them would
    /// split the crowd into two halves that take turns, at half the throughput.
    fn gather(&self, crowd: u64, patience: Duration) {
        let is_gathered = || self.committed().saturating_sub(self.durable()) >= crowd;
        if !is_gathered() {
            let deadline = Instant::now() + patience.min(Duration::from_millis(1));
            while !is_gathered() && Instant::now() < deadline {
                std::thread::yield_now();
            }
        }
    }
}
