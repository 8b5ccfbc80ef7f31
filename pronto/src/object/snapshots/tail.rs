//! Estimates how long a replay of the calls since the last snapshot would take, by timing a sample.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// On average one quick call in this many is timed.
const SAMPLE_EVERY: u32 = 128;
/// After a call this slow the next is timed too.
const SLOW: Duration = Duration::from_micros(100);

thread_local! {
    /// The calls until this thread's next sample, and the calls that it will stand for.
    static COUNTDOWN: Cell<u32> = const { Cell::new(0) };
    static WEIGHT: Cell<u32> = const { Cell::new(1) };
}

/// The estimate.
#[derive(Default)]
pub struct Tail {
    nanos: AtomicU64,
}

impl Tail {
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
        self.add(took * WEIGHT.get());
        // The low bits of a time are noise, which keeps the samples out of step with any pattern.
        let skipped = if took > SLOW {
            0
        } else {
            SAMPLE_EVERY / 2 + took.subsec_nanos() % SAMPLE_EVERY
        };
        COUNTDOWN.set(skipped);
        WEIGHT.set(skipped + 1);
    }

    pub(super) fn add(&self, time: Duration) {
        self.nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(super) fn time(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }

    /// Starts again from nothing, and returns what it was.
    pub(super) fn take(&self) -> Duration {
        Duration::from_nanos(self.nanos.swap(0, Relaxed))
    }
}
