//! The background work that a commit sets going: a sync follows, then parity, then a snapshot if one
//! is due. An idle object has nothing queued.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use pronto_files::error::Result;
use pronto_files::journal::{Chores, Log};

use crate::background::Lane;
use crate::failure::{self, Flush};
use crate::object::recovery::{Memory, Status};
use crate::object::snapshots::{SYNC_AFTER, Snapshotter};
use crate::state::Root;

/// Makes the calls of one object durable.
pub(super) struct Syncer<T> {
    memory: Arc<Memory<T>>,
    snapshots: Arc<Snapshotter<T>>,
    /// The futures that wait for a sync. While there are any, one is queued.
    wakers: Mutex<Vec<Waker>>,
    parity_is_queued: AtomicBool,
    this: Weak<Self>,
}

/// A [`Syncer`] of any type.
pub(super) trait Durable: Send + Sync {
    fn block(&self, number: u64) -> Result<()>;
    fn poll(&self, number: u64, waker: &Waker) -> Poll<Result<()>>;
}

impl<T> AsRef<Memory<T>> for Syncer<T> {
    fn as_ref(&self) -> &Memory<T> {
        &self.memory
    }
}

impl<T: Root> Syncer<T> {
    pub fn new(memory: Arc<Memory<T>>, snapshots: Arc<Snapshotter<T>>) -> Arc<Self> {
        let is_watched = memory.runtime.options.flush_on_failure && memory.log().is_ok();
        let syncer = Arc::new_cyclic(|this| Self {
            memory,
            snapshots,
            wakers: Mutex::default(),
            parity_is_queued: false.into(),
            this: this.clone(),
        });
        if is_watched {
            failure::watch(syncer.this.clone());
        }
        syncer
    }

    #[inline]
    pub(super) fn schedule(&self, chores: Chores) {
        if chores.sync {
            self.submit(Lane::Sync, SYNC_AFTER, Self::sync_in_background);
        }
        if chores.prepare {
            self.submit(Lane::Prepare, Duration::ZERO, Self::prepare);
        }
    }

    /// Takes page faults off the writer: those of the log, and those of a heap that is growing.
    fn prepare(&self) {
        match self.memory.log().and_then(Log::prepare) {
            Err(error) if error.is_disk_full() => self.snapshots.queue_relief(),
            outcome => self.memory.note(outcome),
        }
        let heap = self.memory.heap();
        heap.inspect(|heap| heap.prefault());
    }

    fn sync_in_background(&self) {
        let Ok(log) = self.memory.log() else { return };
        if self.memory.runtime.options.flush_on_failure {
            failure::stay_ahead();
        }
        log.rest();
        self.memory.note(log.sync());
        if !self.parity_is_queued.swap(true, Relaxed) {
            self.submit(Lane::Parity, Duration::ZERO, |this| {
                this.parity_is_queued.store(false, Relaxed);
                this.memory.note(this.memory.log().and_then(Log::protect));
            });
        }
        self.snapshots.queue_snapshot(Duration::ZERO);
    }

    /// Syncs for the futures that are waiting, and wakes them. Later ones start the next round.
    fn serve_futures(&self) {
        let wakers = std::mem::take(&mut *self.wakers.lock());
        // Each future finds the error, if there is one, in the log.
        _ = self
            .memory
            .log()
            .and_then(|log| log.wait_until_durable(log.committed()));
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Lets the futures that are waiting find out that the object has closed.
    pub fn wake_all(&self) {
        let wakers = std::mem::take(&mut *self.wakers.lock());
        wakers.into_iter().for_each(Waker::wake);
    }

    fn submit(&self, lane: Lane, delay: Duration, job: fn(&Self)) {
        self.memory.submit(&self.this, lane, delay, job);
    }
}

impl<T: Root> Durable for Syncer<T> {
    fn block(&self, number: u64) -> Result<()> {
        self.memory.log()?.wait_until_durable(number)
    }

    fn poll(&self, number: u64, waker: &Waker) -> Poll<Result<()>> {
        let log = self.memory.log()?;
        let mut wakers = self.wakers.lock();
        if log.durable() >= number {
            return Poll::Ready(Ok(()));
        }
        if let Some(error) = log
            .failure()
            .or_else(|| (self.memory.status() == Status::Closed).then(|| self.memory.closed()))
        {
            return Poll::Ready(Err(error));
        }
        if wakers.is_empty() {
            self.submit(Lane::Sync, Duration::ZERO, Self::serve_futures);
        }
        // A task that is polled again and again is listed once.
        if !wakers.last().is_some_and(|last| last.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        Poll::Pending
    }
}

impl<T: Root> Flush for Syncer<T> {
    fn flush(&self) {
        self.memory.note(self.memory.log().and_then(Log::sync));
    }
}
