//! Paces writers whose log is about to outgrow its bound, so that none of them has to stop.
//!
//! The room that is left is spread over the time that the checkpoint still needs. If that takes
//! longer than expected, the pace falls with the room, and the room never quite runs out.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pronto_files::journal::Log;

use super::Snapshotter;
use super::policy::Cramp;
use crate::object::recovery::Status;
use crate::options::Snapshots;
use crate::state::Root;

/// The most log between two looks at its size.
const FAR: u64 = 16 << 20;
/// The least room that writers get, even if the log is past its bound already.
const LEAST_ROOM: u64 = 16 << 20;
/// The pace never falls below one step in this long, so no call is held up for longer.
const LONGEST: Duration = Duration::from_millis(25);

/// One race between the writers and a checkpoint.
#[derive(Debug)]
pub(super) struct Brake {
    /// When the checkpoint became due, and should be over.
    since: Instant,
    expected: Duration,
    /// The size of the files up to which writers may go in any case.
    granted: u64,
    most_room: u64,
    /// The log that has been paid for, and when.
    written: u64,
    paid: Instant,
}

impl Brake {
    /// How long the writer that has brought the log to `written` waits, with `room` bytes left.
    fn delay(&mut self, now: Instant, written: u64, room: u64) -> Duration {
        let step = written.saturating_sub(self.written);
        self.written += step;
        let elapsed = now - self.since;
        // Room that is left over at the end was paid for in vain, so it hopes until little is left.
        self.most_room = self.most_room.max(room);
        let used = 1.0 - room as f64 / self.most_room.max(1) as f64;
        let left = (self.expected.saturating_sub(elapsed) / 2).max(elapsed.mul_f64(used.powi(8)));
        let cost = left.mul_f64(step as f64 / (room + step).max(1) as f64);
        // A writer that was slower than the pace has a little in hand for its next burst.
        let earliest = now.checked_sub(LONGEST).unwrap_or(now);
        self.paid = self.paid.max(earliest) + cost.min(LONGEST * (1 + (step >> 18) as u32));
        self.paid.saturating_duration_since(now)
    }
}

impl<T: Root> Snapshotter<T> {
    /// Runs after a call that has taken the log a step further. The gate is free by now.
    #[cold]
    pub fn keep_pace(&self) {
        let Ok(log) = self.memory.log() else { return };
        let (books, written) = (&self.books, log.written());
        if written < books.look_at.load(Relaxed) || self.memory.gate.is_held_here() {
            return;
        }
        let space = self.space_within(log, self.recent_cramp(log));
        let step = Cramp::step(space.cramp);
        let is_manual = self.memory.runtime.options.snapshots == Snapshots::Manual;
        // While checkpoints fail, there is nothing to wait for.
        if space.files <= space.limit() || is_manual || books.is_failing() {
            let far = space.limit().checked_sub(space.files).unwrap_or(FAR);
            let far = far.min(FAR).min(step);
            books.look_at.store(written + far, Relaxed);
            *self.brake.lock() = None;
            return;
        }
        self.queue_snapshot(Duration::ZERO);
        let (mut brake, now) = (self.brake.lock(), Instant::now());
        let race = brake.get_or_insert_with(|| Brake {
            since: now,
            expected: books.checkpoint_time(space.state),
            granted: space.files + LEAST_ROOM.min(step),
            most_room: 0,
            written,
            paid: now,
        });
        let room = space.ceiling().max(race.granted).checked_sub(space.files);
        let delay = room.map(|room| race.delay(now, written, room));
        drop(brake);
        match delay {
            Some(delay) if self.memory.runtime.options.background_threads => {
                std::thread::sleep(delay)
            }
            Some(_) => {}
            None => self.checkpoint_at_ceiling(log),
        }
    }

    /// Waits for the checkpoint that is on its way, or takes it if the background cannot.
    fn checkpoint_at_ceiling(&self, log: &Log) {
        let Ok(mut schedule) = self.take_turn() else {
            return;
        };
        let space = self.space(log);
        if space.files > space.limit()
            && !self.books.is_failing()
            && self.memory.status() == Status::Ready
        {
            let outcome = self.timed(&mut schedule, || self.free_space(log));
            drop(schedule);
            self.memory.note(self.retry_with_room(log, outcome));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: u64 = 64 << 10;

    /// The longest delay and the room left, when a writer of 1 GB/s races a checkpoint that `takes`.
    fn race(expected: Duration, takes: Duration, room: u64) -> (Duration, u64) {
        let start = Instant::now();
        let mut brake = Brake {
            since: start,
            expected,
            granted: 0,
            most_room: 0,
            written: 0,
            paid: start,
        };
        let (mut now, mut written, mut longest) = (start, 0, Duration::ZERO);
        while now < start + takes && written < room {
            written += STEP;
            now += Duration::from_nanos(STEP);
            let delay = brake.delay(now, written, room - written);
            (now, longest) = (now + delay, longest.max(delay));
        }
        (longest, room - written)
    }

    #[test]
    fn writers_are_slowed_smoothly_and_only_as_far_as_needed() {
        let second = Duration::from_secs(1);
        let (longest, _) = race(second, second, 4 << 30);
        assert_eq!(longest, Duration::ZERO);
        let (longest, left) = race(4 * second, 4 * second, 1 << 30);
        assert!(
            longest < Duration::from_millis(5) && (1..1 << 28).contains(&left),
            "{longest:?} {left}"
        );
        let (longest, left) = race(2 * second, 8 * second, 1 << 30);
        assert!(longest <= LONGEST && left > 0, "{longest:?} {left}");
    }
}
