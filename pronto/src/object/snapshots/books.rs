//! What an object's snapshots keep track of.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pronto_files::journal::FileId;

use super::policy::{Cramp, LEAST_IMAGE};

#[derive(Default)]
pub(super) struct Books {
    /// Why images have stopped, if they have.
    pub images_off: Mutex<Option<String>>,
    /// A scan of the heap has met a word that looks like a stray pointer, and would again.
    pub scans_fail: AtomicBool,
    /// Tells background work to give up.
    pub closing: AtomicBool,
    /// The files are not whole, so the next checkpoint replaces them all.
    pub is_suspect: AtomicBool,
    /// The doubts about the files when the last checkpoint was begun, and those that one has laid to rest.
    pub debts_at_draft: AtomicU64,
    pub debts_paid: AtomicU64,
    /// The newest checkpoint, if it is an interim one.
    pub interim: Mutex<Option<FileId>>,
    /// The size of the checkpoint that is being written, so far, and that of the heap it is of.
    pub draft_bytes: AtomicU64,
    pub heap_at_draft: AtomicU64,
    pub record: Mutex<Record>,
    /// How much log may be written before a writer looks at its size.
    pub look_at: AtomicU64,
    pub snapshot_is_queued: AtomicBool,
    pub checkpoints: AtomicU64,
    pub images: AtomicU64,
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
    pub images_rest_until: Option<Instant>,
}

/// The size that a checkpoint would have had, found without writing one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measure {
    pub bytes: u64,
    pub calls: u64,
    /// The newest checkpoint at the time, and the log after it. A later one tells more.
    pub checkpoint: FileId,
    pub logged: u64,
}

/// What the room allowed at the last look, which holds until so much log is written.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bounds {
    pub cramp: Option<Cramp>,
    pub until: u64,
}

fn is_ahead(time: Option<Instant>) -> bool {
    time.is_some_and(|time| Instant::now() < time)
}

impl Books {
    pub fn is_failing(&self) -> bool {
        is_ahead(self.record.lock().fails_until)
    }

    pub fn images_rest(&self) -> bool {
        is_ahead(self.record.lock().images_rest_until)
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
    }

    pub fn note_pause(&self, start: Instant) {
        self.longest_pause_nanos
            .fetch_max(start.elapsed().as_nanos() as u64, Relaxed);
    }
}
