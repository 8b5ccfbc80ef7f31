//! Decides when a snapshot is due, and which kind.
//!
//! Checkpoints come for two reasons. One *frees space*, and is taken whatever it costs: the files
//! must stay within five times the state and 256 MB. The other only *spares a replay*, and is taken
//! as far as an [`Allowance`] of time and of writing goes. An image shortens a restart.

use std::time::{Duration, Instant};

use crate::options::Snapshots;

const MB: u64 = 1 << 20;
/// A state below this loads from a checkpoint in milliseconds, so an image gains nothing. Its
/// checkpoints have a lane and an allowance of their own, so that they wait for no large one.
pub(super) const LEAST_IMAGE: u64 = 4 * MB;
/// How long a background snapshot waits for readers, while new readers wait behind it.
pub(super) const PATIENCE: Duration = Duration::from_millis(20);
/// An object with no call for this long is idle.
pub(super) const IDLE_AFTER: Duration = Duration::from_millis(400);
/// A log shorter than this is never worth an image for its size.
const LEAST_LOG: u64 = 64 * MB;
/// Nor is a replay shorter than this worth a snapshot for its time.
const LEAST_REPLAY: Duration = Duration::from_secs(2);
/// Each unclean stop leaves a segment behind, however short.
const SHORT_SEGMENTS: u64 = 32;
/// The part of the 256 MB that is not set aside for segments that are allocated but not yet filled.
const SLACK: u64 = 96 * MB;

/// The disk that an object takes, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Space {
    /// An estimate of the next checkpoint.
    pub state: u64,
    /// The base checkpoint and all that follows it, less parity.
    pub files: u64,
    pub image: u64,
    pub cramp: Option<Cramp>,
}

/// What the room on the disk allows an object's files.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cramp {
    /// The part of them that is no log.
    checkpoints: u64,
    /// The log that makes a checkpoint due. Writers stop at twice as much.
    share: u64,
}

impl Cramp {
    /// `pool` is what its log could grow to before it reached the room that is kept for checkpoints.
    ///
    /// Most of that is left, since the log of an object that crashed stays until it is opened again.
    pub fn new(checkpoints: u64, state: u64, pool: u64) -> Self {
        let share = (pool / 4).min(state + pool / 16).max(MB / 16);
        Self { checkpoints, share }
    }

    /// The most log between two looks at the room.
    pub fn step(cramp: Option<Self>) -> u64 {
        cramp.map_or(u64::MAX, |it| it.share / 4)
    }

    fn files(cramp: Option<Self>, shares: u64) -> u64 {
        cramp.map_or(u64::MAX, |it| it.checkpoints + it.share * shares)
    }
}

impl Space {
    /// The `files` that leave room for their parity and for the next snapshot. Writers stop there.
    pub fn ceiling(&self) -> u64 {
        self.usual_ceiling().min(Cramp::files(self.cramp, 2))
    }

    /// The `files` from which on a checkpoint frees space, and writers are paced.
    pub fn limit(&self) -> u64 {
        self.usual_limit().min(Cramp::files(self.cramp, 1))
    }

    fn usual_ceiling(&self) -> u64 {
        // An image is the state as memory holds it, which a state of many small parts outgrows.
        let image = self.image.min(self.state / 2 * 3);
        (self.state / 100 * 385 + SLACK - image) / 104 * 100
    }

    fn usual_limit(&self) -> u64 {
        let headroom = self.state / 4 + 32 * MB;
        (self.state * 3 + 40 * MB).min(self.usual_ceiling() - headroom)
    }

    /// Whether the next checkpoint is far enough off for an image to be of use.
    pub fn suits_image(&self) -> bool {
        self.files <= self.state / 4 * 7 + 32 * MB
    }
}

/// What has piled up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backlog {
    pub space: Space,
    /// The heap in use, if the object takes images.
    pub heap_bytes: Option<u64>,
    /// Whether the last image is too recent for another that nobody asked for.
    pub images_rest: bool,
    pub checkpoint_bytes: u64,
    /// The sealed segments after the base checkpoint.
    pub segments: u64,
    /// What a recovery would replay.
    pub tail_bytes: u64,
    pub tail_calls: u64,
    pub tail_time: Duration,
    /// Whether calls have stopped for now, so that a snapshot would be in nobody's way.
    pub is_idle: bool,
    /// Whether there are calls that no checkpoint holds, and the allowance has room for one.
    pub can_afford_checkpoint: bool,
    /// How long the last snapshot took, or the next checkpoint will if that is longer.
    pub last_cost: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Due {
    Image,
    /// One that is needed, to free space or to bound replay.
    Checkpoint,
    /// One that is cheap.
    SpareCheckpoint,
}

impl Backlog {
    /// Roughly how long the heap takes to load from an image.
    fn image_time(&self) -> Duration {
        Duration::from_nanos(self.heap_bytes.unwrap_or_default() / 4)
    }

    pub fn due(&self, policy: Snapshots) -> Option<Due> {
        let is_asked = match policy {
            Snapshots::Manual => return None,
            Snapshots::Auto => false,
            Snapshots::AfterBytes(bytes) => self.tail_bytes >= bytes,
            Snapshots::AfterCalls(calls) => self.tail_calls >= calls,
        };
        let Space { files, image, .. } = self.space;
        if files > self.space.limit() || self.segments > SHORT_SEGMENTS + files / (LEAST_LOG / 4) {
            return Some(Due::Checkpoint);
        }
        if is_asked && self.tail_calls > 0 {
            return Some(self.heap_bytes.map_or(Due::Checkpoint, |_| Due::Image));
        }
        let is_slow = |least: Duration| self.tail_calls > 0 && self.tail_time > least;
        let spare = self.can_afford_checkpoint.then_some(Due::SpareCheckpoint);
        let Some(heap) = self.heap_bytes.filter(|&heap| heap >= LEAST_IMAGE) else {
            let is_needed = is_slow(LEAST_REPLAY.max(self.last_cost * 5));
            return spare.or(is_needed.then_some(Due::Checkpoint));
        };
        // A checkpoint drops an older image, so a new one comes first: it shares the old one's pages.
        let keeps_image = self.is_idle && spare.is_some() && image > 0 && self.tail_calls > 0;
        let is_free = self.is_idle && is_slow(self.image_time().max(LEAST_REPLAY / 8));
        let lacks_image = image == 0 && self.checkpoint_bytes > LEAST_LOG && self.is_idle;
        let is_long = is_slow(LEAST_REPLAY) || self.tail_bytes > LEAST_LOG.max(heap);
        // The rest between images bounds their cost, as the allowance does that of checkpoints.
        let is_wanted = keeps_image || is_free && spare.is_none() || !self.images_rest && is_long;
        if self.space.suits_image() && (is_wanted || lacks_image && spare.is_none()) {
            return Some(Due::Image);
        }
        let is_stuck = !self.space.suits_image() && is_slow(LEAST_REPLAY.max(self.last_cost * 5));
        spare.or(is_stuck.then_some(Due::Checkpoint))
    }
}

/// What checkpoints that only spare a replay may cost, over time: a twentieth of it, and 2 MB of
/// writing a second. Objects that have gone idle may borrow ahead.
#[derive(Debug, Default)]
pub struct Allowance {
    /// When the time and the bytes that were spent will have been earned.
    time_paid: Option<Instant>,
    bytes_paid: Option<Instant>,
}

impl Allowance {
    const TIME_SHARE: u32 = 20;
    const BYTES_A_SECOND: f64 = 2e6;
    const TIME_CREDIT: Duration = Duration::from_secs(40);
    const BYTES_CREDIT: Duration = Duration::from_secs(600);

    /// How old the calls of a busy object are before it gets a checkpoint of `bytes`.
    pub(super) fn least_age(bytes: u64) -> Duration {
        Self::earning(bytes).max(Duration::from_secs(1))
    }

    fn earning(bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / Self::BYTES_A_SECOND)
    }

    /// How long it is until a checkpoint may start.
    pub(super) fn wait(&self, now: Instant, is_idle: bool) -> Duration {
        let wait = |paid: Option<Instant>, credit: Duration| {
            let debt = paid.map_or(Duration::ZERO, |paid| paid.saturating_duration_since(now));
            debt.saturating_sub(credit * u32::from(is_idle))
        };
        wait(self.time_paid, Self::TIME_CREDIT).max(wait(self.bytes_paid, Self::BYTES_CREDIT))
    }

    pub(super) fn spend(&mut self, start: Instant, took: Duration, bytes: u64) {
        let pay = |paid: Option<Instant>, cost| Some(paid.unwrap_or(start).max(start) + cost);
        self.time_paid = pay(self.time_paid, took * Self::TIME_SHARE);
        self.bytes_paid = pay(self.bytes_paid, Self::earning(bytes));
    }
}

#[cfg(test)]
mod tests;
