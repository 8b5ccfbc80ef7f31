//! A store's background threads: a fixed few, whatever the number of objects, asleep when idle.
//!
//! Each kind of work has a lane of its own, so that a long snapshot never delays a sync.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Snapshots run the user's serde code, which may count on a main thread's stack.
const SNAPSHOT_STACK: usize = 16 << 20;

thread_local!(static IS_LANE: Cell<bool> = const { Cell::new(false) });

/// A kind of background work.
#[derive(Clone, Copy, Debug)]
pub enum Lane {
    /// Pre-faulting, and making the next segment.
    Prepare,
    /// Syncing logs.
    Sync,
    /// Extending parity.
    Parity,
    /// The images and checkpoints of large objects.
    Snapshot,
    /// The checkpoints of small ones.
    Brief,
}

const LANES: [Lane; 5] = [
    Lane::Prepare,
    Lane::Sync,
    Lane::Parity,
    Lane::Snapshot,
    Lane::Brief,
];

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    state: Mutex<Jobs>,
    changed: Condvar,
}

#[derive(Default)]
struct Jobs {
    /// By due time, then by order of arrival.
    due: BTreeMap<(Instant, u64), Job>,
    arrivals: u64,
    stopped: bool,
}

/// The lanes of one store.
#[derive(Default)]
pub struct Background {
    queues: [Arc<Queue>; LANES.len()],
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Background {
    /// Starts the threads. Without them, jobs wait for [`Background::run_queued`].
    pub fn start(&self) -> io::Result<()> {
        crate::thread::arenas::fit_to_address_space();
        for lane in LANES {
            let queue = self.queues[lane as usize].clone();
            let builder = Builder::new().name(format!("pronto-{lane:?}").to_lowercase());
            let builder = match lane {
                Lane::Snapshot | Lane::Brief => builder.stack_size(SNAPSHOT_STACK),
                _ => builder,
            };
            self.threads
                .lock()
                .push(builder.spawn(move || queue.serve())?);
        }
        Ok(())
    }

    /// Runs `job` on `lane`, no sooner than `delay` from now.
    pub fn submit(&self, lane: Lane, delay: Duration, job: impl FnOnce() + Send + 'static) {
        let queue = &self.queues[lane as usize];
        let mut jobs = queue.state.lock();
        jobs.arrivals += 1;
        let key = (Instant::now() + delay, jobs.arrivals);
        jobs.due.insert(key, Box::new(job));
        let is_next = jobs
            .due
            .first_key_value()
            .is_some_and(|(first, _)| *first == key);
        drop(jobs);
        if is_next {
            queue.changed.notify_one();
        }
    }

    /// Runs what each lane has queued, in order of arrival, on this thread.
    #[cfg(feature = "simulator")]
    pub fn run_queued(&self) {
        for queue in &self.queues {
            let mut jobs: Vec<_> = std::mem::take(&mut queue.state.lock().due)
                .into_iter()
                .collect();
            jobs.sort_by_key(|((_, arrival), _)| *arrival);
            jobs.into_iter().for_each(|(_, job)| job());
        }
    }

    /// Drops the queued jobs, and waits for the running ones and the threads to end.
    pub fn stop(&self) {
        for queue in &self.queues {
            let mut jobs = queue.state.lock();
            jobs.stopped = true;
            let dropped = std::mem::take(&mut jobs.due);
            drop(jobs);
            queue.changed.notify_one();
            drop(dropped);
        }
        let threads = std::mem::take(&mut *self.threads.lock());
        // A waker that a lane calls may drop the store's last handle.
        let is_other =
            |thread: &JoinHandle<()>| thread.thread().id() != std::thread::current().id();
        threads
            .into_iter()
            .filter(is_other)
            .for_each(|thread| _ = thread.join());
    }
}

/// Whether this thread is a lane.
pub fn is_this_thread() -> bool {
    IS_LANE.get()
}

impl Queue {
    fn serve(&self) {
        IS_LANE.set(true);
        let mut jobs = self.state.lock();
        while !jobs.stopped {
            match jobs.due.first_entry() {
                None => self.changed.wait(&mut jobs),
                Some(next) if next.key().0 > Instant::now() => {
                    let due = next.key().0;
                    self.changed.wait_until(&mut jobs, due);
                }
                Some(next) => {
                    let job = AssertUnwindSafe(next.remove());
                    if MutexGuard::unlocked(&mut jobs, || catch_unwind(job)).is_err() {
                        tracing::error!("a background job panicked");
                    }
                }
            }
        }
    }
}
