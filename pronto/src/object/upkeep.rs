//! An object's background work, and the record of what went wrong in it.
//!
//! A commit sets it going: a sync follows, then parity, then a snapshot if one is due. An idle
//! object has nothing queued.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pronto_alloc::Heap;

use super::brake::Brake;
use super::policy::LEAST_IMAGE;
use super::room::{Bounds, Measure};
use super::schedule::Schedule;
use super::trial::Refused;
use super::{Core, Status};
use crate::background::Lane;
use crate::error::Divergence;
use crate::error::{Error, Result};
use crate::journal::folder::FileId;
use crate::journal::log::{Chores, Log};
use crate::state::Root;
use crate::thread::aside::Aside;

pub(super) const SYNC_AFTER: Duration = Duration::from_millis(100);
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
    /// A scan of the heap has met a word that looks like a stray pointer, and would again.
    pub scans_fail: AtomicBool,
    /// Held while a snapshot is taken or files are replaced.
    pub snapshotting: Mutex<Schedule>,
    /// Where the background reads its checkpoints back.
    pub aside: Aside,
    /// Tells background work to give up.
    pub closing: AtomicBool,
    /// The files are not whole, so the next checkpoint replaces them all.
    pub is_suspect: AtomicBool,
    /// Counts the times that the state became one that the files might not give again. A checkpoint
    /// is owed while this is above `debts_paid`.
    pub debts: AtomicU64,
    pub debts_at_draft: AtomicU64,
    pub debts_paid: AtomicU64,
    /// The files of a replay that went otherwise have yet to be copied.
    pub owes_copy: AtomicBool,
    pub divergence: Mutex<Option<Divergence>>,
    /// Why the object has no state, while it has none.
    pub rebuild_failure: Mutex<Option<Error>>,
    /// The newest checkpoint, if it is an interim one.
    pub interim: Mutex<Option<FileId>>,
    /// The size of the checkpoint that is being written, so far, and that of the heap it is of.
    pub draft_bytes: AtomicU64,
    pub heap_at_draft: AtomicU64,
    pub record: Mutex<Record>,
    pub brake: Mutex<Option<Brake>>,
    /// How much log may be written before a writer looks at its size.
    pub look_at: AtomicU64,
    /// An estimate of the time that replaying the calls since the last snapshot would take.
    pub tail_nanos: AtomicU64,
    pub trouble: Mutex<Option<Error>>,
    /// The futures that wait for a sync. While there are any, one is queued.
    pub wakers: Mutex<Vec<Waker>>,
    parity_is_queued: AtomicBool,
    pub snapshot_is_queued: AtomicBool,
    pub checkpoints: AtomicU64,
    pub images: AtomicU64,
    pub rollbacks: AtomicU64,
    pub longest_pause_nanos: AtomicU64,
}

/// What earlier snapshots have shown.
#[derive(Default)]
pub(super) struct Record {
    /// The bytes of the last checkpoint for each byte of the heap, if both were large enough to tell.
    pub density: Option<f64>,
    /// The size of the last checkpoint that freed the log, and how long it took.
    pub last_bytes: u64,
    pub last_time: Duration,
    /// Set after a failure, so that attempts take a bounded share of the time.
    pub fails_until: Option<Instant>,
    pub measure: Option<Measure>,
    pub bounds: Bounds,
    /// By method.
    pub refused: BTreeMap<u16, Refused>,
    pub images_rest_until: Option<Instant>,
    forks_rest_until: Option<Instant>,
}

fn is_ahead(time: Option<Instant>) -> bool {
    time.is_some_and(|time| Instant::now() < time)
}

impl Upkeep {
    pub fn new(heap: Option<Arc<Heap>>, divergence: Option<Divergence>) -> Self {
        Self {
            heap: Mutex::new(heap),
            divergence: Mutex::new(divergence),
            ..Self::default()
        }
    }

    /// The bytes in use in the heap, if that holds the whole state.
    pub fn heap_bytes(&self) -> Option<u64> {
        let heap = self.heap.lock();
        Some(heap.as_ref().filter(|heap| !heap.spilled())?.stats().used)
    }

    pub fn is_failing(&self) -> bool {
        is_ahead(self.record.lock().fails_until)
    }

    pub fn images_rest(&self) -> bool {
        is_ahead(self.record.lock().images_rest_until)
    }

    pub fn may_fork(&self) -> bool {
        !is_ahead(self.record.lock().forks_rest_until)
    }

    /// What went wrong with one fork is likely to go wrong with the next.
    pub fn rest_forks(&self) {
        self.record.lock().forks_rest_until = Some(Instant::now() + Duration::from_secs(60));
    }

    /// How long a checkpoint of `bytes` is expected to take.
    pub fn checkpoint_time(&self, bytes: u64) -> Duration {
        let record = self.record.lock();
        match record.last_bytes > bytes / 4 {
            true => (record.last_time).mul_f64((bytes as f64 / record.last_bytes as f64).max(0.25)),
            false => Duration::from_millis(100) + Duration::from_nanos(4 * bytes),
        }
    }

    /// Takes note of a checkpoint of `bytes` that has been published.
    pub fn note_published(&self, bytes: u64) {
        let heap = self.heap_at_draft.load(Relaxed);
        self.record.lock().density = (heap >= LEAST_IMAGE).then(|| bytes as f64 / heap as f64);
        self.debts_paid
            .store(self.debts_at_draft.load(Relaxed), Relaxed);
        self.checkpoints.fetch_add(1, Relaxed);
        *self.brake.lock() = None;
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
        if let Ok(log) = self.log() {
            log.respect(self.runtime.volume.reserve.clone());
            self.claim_room(log);
        }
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
        match self.log().and_then(Log::prepare) {
            Err(error) if error.is_disk_full() => {
                self.submit(self.lane(), Duration::ZERO, Self::relieve_in_background);
            }
            outcome => self.note(outcome),
        }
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
        self.queue_snapshot(Duration::ZERO);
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
