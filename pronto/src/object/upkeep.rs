//! An object's background work, and the record of what went wrong in it.
//!
//! A commit sets it going: a sync follows, then parity, then a snapshot if one is due. An idle
//! object has nothing queued.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pronto_alloc::Heap;

use super::policy::{Backlog, Due};
use super::{Core, Status};
use crate::background::Lane;
use crate::error::{Error, Result};
use crate::journal::log::{Chores, Log};
use crate::state::Root;

const SYNC_AFTER: Duration = Duration::from_millis(100);
/// An object with no call for this long is idle.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// A writer that touches the whole heap moves at an image's pace, so after one, automatic images
/// wait this many times as long as it took.
const IMAGE_REST: u32 = 10;
/// On average one quick call in this many is timed.
const SAMPLE_EVERY: u32 = 128;
/// After a call this slow the next is timed too.
const SLOW: Duration = Duration::from_micros(100);

thread_local! {
    /// The calls until this thread's next sample, and the calls that it will stand for.
    static COUNTDOWN: Cell<u32> = const { Cell::new(0) };
    static WEIGHT: Cell<u32> = const { Cell::new(1) };
}

#[derive(Default)]
pub(super) struct Upkeep {
    /// The state's heap, where it can be reached without the gate.
    pub heap: Mutex<Option<Arc<Heap>>>,
    /// Why images have stopped, if they have.
    pub images_off: Mutex<Option<String>>,
    /// Held while a snapshot is taken or files are replaced.
    pub snapshotting: Mutex<Schedule>,
    /// Tells background work to give up.
    pub closing: AtomicBool,
    /// A caller waits for its turn to write a checkpoint, which makes a shadow's needless.
    pub checkpoint_is_asked: AtomicBool,
    /// The files under the image are not whole, so the next checkpoint must come from memory.
    pub is_suspect: AtomicBool,
    /// An estimate of the time that replaying the calls since the last snapshot would take.
    pub tail_nanos: AtomicU64,
    pub trouble: Mutex<Option<Error>>,
    /// The futures that wait for a sync. While there are any, one is queued.
    pub wakers: Mutex<Vec<Waker>>,
    images_rest_until: Mutex<Option<Instant>>,
    parity_is_queued: AtomicBool,
    snapshot_is_queued: AtomicBool,
    pub checkpoints: AtomicU64,
    pub images: AtomicU64,
    pub rollbacks: AtomicU64,
    pub longest_pause_nanos: AtomicU64,
}

#[derive(Default)]
pub(super) struct Schedule {
    pub last_cost: Duration,
    /// Set after a failure, so that attempts take a bounded share of the time.
    pub not_before: Option<Instant>,
    last_seen: Option<Seen>,
    /// Whether a look is queued, to see if the object has gone idle.
    is_watching: bool,
}

/// When the object was first seen with this many calls.
struct Seen {
    calls: u64,
    at: Instant,
}

impl Upkeep {
    pub fn new(heap: Option<Arc<Heap>>) -> Self {
        Self {
            heap: Mutex::new(heap),
            ..Self::default()
        }
    }

    /// Starts timing this call, if it is its turn.
    #[inline]
    pub fn sample(&self) -> Option<Instant> {
        let left = COUNTDOWN.get();
        COUNTDOWN.set(left.saturating_sub(1));
        (left == 0).then(Instant::now)
    }

    #[inline]
    pub fn record(&self, sample: Option<Instant>) {
        let Some(took) = sample.map(|start| start.elapsed()) else {
            return;
        };
        self.tail_nanos
            .fetch_add((took * WEIGHT.get()).as_nanos() as u64, Relaxed);
        // The low bits of a time are noise, which keeps the samples out of step with any pattern.
        let skipped = if took > SLOW {
            0
        } else {
            SAMPLE_EVERY / 2 + took.subsec_nanos() % SAMPLE_EVERY
        };
        COUNTDOWN.set(skipped);
        WEIGHT.set(skipped + 1);
    }

    pub fn note_pause(&self, start: Instant) {
        self.longest_pause_nanos
            .fetch_max(start.elapsed().as_nanos() as u64, Relaxed);
    }
}

impl<T: Root> Core<T> {
    pub(super) fn start_upkeep(&self, replay_took: Duration, is_suspect: bool) {
        self.upkeep
            .tail_nanos
            .store(replay_took.as_nanos() as u64, Relaxed);
        self.upkeep.is_suspect.store(is_suspect, Relaxed);
        if self.recovery.image_passed_over.is_some() {
            self.note(self.drop_old_images());
        }
        if self.recovery.replayed > 0 || is_suspect {
            self.queue_snapshot(SYNC_AFTER);
        }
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
        self.note(self.log().and_then(Log::prepare));
        let heap = self.upkeep.heap.lock().clone();
        heap.inspect(|heap| heap.prefault());
    }

    /// The job holds the object weakly, so that a queue keeps nothing alive.
    #[cold]
    pub(super) fn submit(&self, lane: Lane, delay: Duration, job: fn(&Self)) {
        let this = self.this.clone();
        self.runtime.background.submit(lane, delay, move || {
            let Some(core) = this.upgrade() else { return };
            if core.status() != Status::Closed {
                job(&core);
            }
        });
    }

    fn sync_in_background(&self) {
        let Ok(log) = self.log() else { return };
        if self.runtime.options.flush_on_failure {
            crate::failure::stay_ahead();
        }
        log.rest();
        self.note(log.sync());
        if !self.upkeep.parity_is_queued.swap(true, Relaxed) {
            self.submit(Lane::Parity, Duration::ZERO, |core| {
                core.upkeep.parity_is_queued.store(false, Relaxed);
                core.note(core.log().and_then(Log::protect));
            });
        }
        // The snapshot lane cannot see this while it is busy with a shadow, of any object.
        if self.sizes(log).due(self.runtime.options.snapshots) == Some(Due::LiveCheckpoint) {
            self.runtime.is_overrun.store(true, Relaxed);
        }
        self.queue_snapshot(Duration::ZERO);
    }

    fn queue_snapshot(&self, delay: Duration) {
        if !self.upkeep.snapshot_is_queued.swap(true, Relaxed) {
            self.submit(Lane::Snapshot, delay, Self::snapshot_if_due);
        }
    }

    /// Holds automatic images back after one that `took` so long. A simulated store has no clock.
    pub(super) fn rest_images(&self, took: Duration) {
        if self.runtime.options.background_threads {
            let rest = took * IMAGE_REST;
            *self.upkeep.images_rest_until.lock() = Some(Instant::now() + rest);
            // The object may be idle by then, with an image due.
            self.submit(Lane::Snapshot, rest, |core| {
                core.queue_snapshot(Duration::ZERO)
            });
        }
    }

    pub(super) fn images_rest(&self) -> bool {
        let until = *self.upkeep.images_rest_until.lock();
        until.is_some_and(|until| Instant::now() < until)
    }

    fn snapshot_if_due(&self) {
        self.upkeep.snapshot_is_queued.store(false, Relaxed);
        let (Ok(log), Some(mut schedule)) = (self.log(), self.upkeep.snapshotting.try_lock())
        else {
            return;
        };
        let is_resting = schedule
            .not_before
            .is_some_and(|time| Instant::now() < time);
        if self.upkeep.closing.load(Relaxed)
            || (is_resting && self.runtime.options.background_threads)
        {
            return;
        }
        let is_unsafe = self.upkeep.is_suspect.load(Relaxed) || log.failure().is_some();
        let (backlog, policy) = (
            self.backlog(log, &mut schedule),
            self.runtime.options.snapshots,
        );
        let Some(due) = is_unsafe
            .then_some(Due::LiveCheckpoint)
            .or(backlog.due(policy))
        else {
            let if_idle = Backlog {
                is_idle: true,
                ..backlog
            };
            if if_idle.due(policy).is_some() && !std::mem::replace(&mut schedule.is_watching, true)
            {
                self.submit(Lane::Snapshot, IDLE_AFTER, |core| {
                    core.upkeep.snapshotting.lock().is_watching = false;
                    core.queue_snapshot(Duration::ZERO);
                });
            }
            return;
        };
        let start = Instant::now();
        let outcome = self.snapshot_in_background(log, due);
        schedule.last_cost = start.elapsed();
        schedule.last_seen = None;
        schedule.not_before = outcome
            .is_err()
            .then(|| Instant::now() + SYNC_AFTER.max(start.elapsed()) * 10);
        if outcome.is_ok() {
            self.queue_snapshot(SYNC_AFTER);
        }
        self.note(outcome);
    }

    /// The part of the backlog that bounds the log.
    fn sizes(&self, log: &Log) -> Backlog {
        let checkpoint = log.catalog.manifest().checkpoint();
        Backlog {
            heap_bytes: self.imaged_heap().map(|heap| heap.stats().used),
            checkpoint_bytes: checkpoint.size,
            log_bytes: log.bytes_after(checkpoint.calls),
            ..Backlog::default()
        }
    }

    fn backlog(&self, log: &Log, schedule: &mut Schedule) -> Backlog {
        let calls = log.committed();
        schedule.last_seen.take_if(|seen| seen.calls != calls);
        let seen = schedule.last_seen.get_or_insert(Seen {
            calls,
            at: Instant::now(),
        });
        let manifest = log.catalog.manifest();
        let checkpoint = manifest.checkpoint();
        let newest = manifest.image.map_or(checkpoint.calls, |image| image.calls);
        let uncovered = manifest
            .segments
            .iter()
            .filter_map(|segment| segment.sealed);
        Backlog {
            has_image: manifest.image.is_some(),
            images_rest: self.images_rest(),
            segments: uncovered
                .filter(|span| span.last() > checkpoint.calls)
                .count() as u64,
            tail_bytes: log.bytes_after(newest),
            tail_calls: log.committed() - newest,
            // A simulated store must not depend on the clock.
            tail_time: Duration::from_nanos(self.upkeep.tail_nanos.load(Relaxed))
                * u32::from(self.runtime.options.background_threads),
            is_idle: seen.at.elapsed() >= IDLE_AFTER,
            last_cost: schedule.last_cost,
            ..self.sizes(log)
        }
    }

    /// Keeps a failure for `stats()` and for the next `sync()` or `close()`.
    pub(crate) fn note(&self, outcome: Result<()>) {
        match outcome {
            Ok(()) | Err(Error::Closed { .. }) => {}
            Err(error) => {
                tracing::error!(object = self.folder.object, %error, "background work failed");
                self.upkeep.trouble.lock().get_or_insert(error);
            }
        }
    }

    /// Makes every call so far durable and protected, and returns any failure that is on record.
    pub fn sync(&self) -> Result<()> {
        let Ok(log) = self.log() else { return Ok(()) };
        let synced = log.sync().and_then(|()| log.protect());
        self.upkeep.trouble.lock().take().map_or(synced, Err)
    }
}
