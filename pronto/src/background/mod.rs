//! A store's background threads: a fixed few, whatever the number of objects, asleep when idle.
//!
//! Each kind of work has a lane of its own, so that a long snapshot never delays a sync.

pub mod arenas;
pub mod aside;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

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

enum Message {
    /// A job, and when it is due.
    Job(Instant, Job),
    Stop,
}

struct Queue {
    sender: Sender<Message>,
    receiver: Receiver<Message>,
}

impl Default for Queue {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        Self { sender, receiver }
    }
}

/// The lanes of one store.
#[derive(Default)]
pub struct Background {
    queues: [Queue; LANES.len()],
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Background {
    /// Starts the threads. Without them, jobs wait for [`Background::run_queued`].
    pub fn start(&self) -> io::Result<()> {
        crate::background::arenas::fit_to_address_space();
        for lane in LANES {
            let receiver = self.queues[lane as usize].receiver.clone();
            let builder = Builder::new().name(format!("pronto-{lane:?}").to_lowercase());
            let builder = match lane {
                Lane::Snapshot | Lane::Brief => builder.stack_size(SNAPSHOT_STACK),
                _ => builder,
            };
            self.threads
                .lock()
                .push(builder.spawn(move || serve(&receiver))?);
        }
        Ok(())
    }

    /// Runs `job` on `lane`, no sooner than `delay` from now.
    pub fn submit(&self, lane: Lane, delay: Duration, job: impl FnOnce() + Send + 'static) {
        let message = Message::Job(Instant::now() + delay, Box::new(job));
        _ = self.queues[lane as usize].sender.send(message);
    }

    /// Runs what each lane has queued, in order of arrival, on this thread.
    #[cfg(feature = "simulator")]
    pub fn run_queued(&self) {
        for queue in &self.queues {
            for message in Vec::from_iter(queue.receiver.try_iter()) {
                if let Message::Job(_, job) = message {
                    job();
                }
            }
        }
    }

    /// Ends the threads once their running jobs are over, and waits for that.
    pub fn stop(&self) {
        for queue in &self.queues {
            _ = queue.sender.send(Message::Stop);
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

/// A message that has arrived comes before any job that is due, so none starts after a stop.
fn serve(receiver: &Receiver<Message>) {
    IS_LANE.set(true);
    // By due time, then by order of arrival.
    let mut jobs = BTreeMap::<(Instant, u64), Job>::new();
    for arrival in 0.. {
        let received = match jobs.first_key_value() {
            Some((&(due, _), _)) => receiver.recv_deadline(due),
            None => receiver.recv().map_err(RecvTimeoutError::from),
        };
        match received {
            Ok(Message::Job(due, job)) => _ = jobs.insert((due, arrival), job),
            Ok(Message::Stop) | Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                let (_, job) = jobs.pop_first().expect("only a job sets a deadline");
                if catch_unwind(AssertUnwindSafe(job)).is_err() {
                    tracing::error!("a background job panicked");
                }
            }
        }
    }
}
