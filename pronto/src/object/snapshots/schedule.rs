//! Looks at an object after each background sync, and takes the snapshot that the policy calls for.
//!
//! While calls are in no checkpoint, a timer asks for one more look. After that nothing is queued.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pronto_files::error::{Error, Result};
use pronto_files::journal::Log;

use super::checkpoint::Role;
use super::policy::{Allowance, Backlog, Cramp, Due, IDLE_AFTER, LEAST_IMAGE, Space};
use super::{SYNC_AFTER, Snapshotter};
use crate::background::Lane;
use crate::object::recovery::Status;
use crate::options::Snapshots;
use crate::state::Root;

/// A writer that touches the whole heap moves at an image's pace, so after one, automatic images
/// wait this many times as long as it took. So does any snapshot after one that failed.
const REST: u32 = 10;

#[derive(Default)]
pub(super) struct Schedule {
    last_cost: Duration,
    /// When the object was first seen with as many calls as it has now.
    last_call: Option<Seen>,
    /// When it was first seen with calls after its newest checkpoint.
    first_call: Option<Seen>,
    /// When the next look that a timer asks for is due.
    next_look: Option<Instant>,
    /// The cheap checkpoints that have failed in a row, and the calls at the last of them.
    misses: u32,
    missed: Option<Seen>,
}

#[derive(Clone, Copy)]
struct Seen {
    calls: u64,
    at: Instant,
}

impl Seen {
    /// How long `seen` has been of `calls`.
    fn age(seen: &mut Option<Self>, calls: u64, now: Instant) -> Duration {
        seen.take_if(|seen| seen.calls != calls);
        now - seen.get_or_insert(Self { calls, at: now }).at
    }
}

impl<T: Root> Snapshotter<T> {
    /// The disk that the object takes, and a guess at its state.
    pub(super) fn space(&self, log: &Log) -> Space {
        self.space_within(log, self.claim_room(log))
    }

    pub(super) fn space_within(&self, log: &Log, cramp: Option<Cramp>) -> Space {
        let manifest = log.catalog.manifest();
        let (base, newest) = (self.base(&manifest), manifest.checkpoint());
        let interim = if base == newest { 0 } else { newest.size };
        let files = base.size + interim + log.bytes_after(base.calls);
        let density = self.books.record.lock().density;
        let state = match (self.memory.heap_bytes(), density) {
            (Some(heap), Some(density)) => (heap as f64 * density) as u64,
            // A growing heap then gets one early checkpoint, which tells its density.
            _ => newest.size,
        };
        Space {
            state: state.min(files).max(self.books.draft_bytes.load(Relaxed)),
            files,
            image: manifest.image.map_or(0, |image| image.size),
            cramp,
        }
    }

    fn is_small(&self, log: &Log) -> bool {
        let heap = self.memory.heap_bytes().unwrap_or(0);
        log.catalog.manifest().checkpoint().size.max(heap) < LEAST_IMAGE
    }

    pub(super) fn lane(&self) -> Lane {
        match self.memory.log().is_ok_and(|log| self.is_small(log)) {
            true => Lane::Brief,
            false => Lane::Snapshot,
        }
    }

    fn allowance(&self, log: &Log) -> &Mutex<Allowance> {
        &self.commons.allowances[usize::from(!self.is_small(log))]
    }

    /// Asks for a look after `delay`.
    pub fn queue_snapshot(&self, delay: Duration) {
        if !self.books.snapshot_is_queued.swap(true, Relaxed) {
            self.submit(self.lane(), delay, Self::snapshot_if_due);
        }
    }

    /// Asks for a look after `delay`, unless one comes by then. A simulated store has no clock.
    fn look_again(&self, schedule: &mut Schedule, delay: Duration) {
        let now = Instant::now();
        let is_coming = |next| (now..now + delay + SYNC_AFTER).contains(&next);
        if self.memory.runtime.options.background_threads
            && !schedule.next_look.is_some_and(is_coming)
        {
            schedule.next_look = Some(now + delay);
            self.submit(Lane::Brief, delay, |this| {
                this.queue_snapshot(Duration::ZERO)
            });
        }
    }

    /// Holds automatic images back after one that `took` so long.
    pub(super) fn rest_images(&self, took: Duration) {
        if self.memory.runtime.options.background_threads {
            self.books.record.lock().images_rest_until = Some(Instant::now() + took * REST);
            // The object may be idle by then, with an image due.
            self.submit(Lane::Brief, took * REST, |this| {
                this.queue_snapshot(Duration::ZERO)
            });
        }
    }

    pub(super) fn owes_checkpoint(&self) -> bool {
        self.memory.doubts() > self.books.debts_paid.load(Relaxed)
    }

    /// Whether only memory can be trusted with the state, whatever the policy says.
    pub(super) fn needs_checkpoint(&self, log: &Log) -> bool {
        self.owes_checkpoint() || self.books.is_suspect.load(Relaxed) || log.failure().is_some()
    }

    /// Writes a checkpoint that is owed, or leaves it to the background if this thread cannot.
    pub fn pay_checkpoint(&self) -> Result<()> {
        if !self.owes_checkpoint() {
            return Ok(());
        }
        self.queue_snapshot(SYNC_AFTER);
        if self.memory.status() != Status::Ready || self.books.is_failing() {
            return Ok(());
        }
        match (self.memory.log(), self.take_turn()) {
            (Ok(log), Ok(mut turn)) if self.owes_checkpoint() => {
                self.timed(&mut turn, || self.checkpoint_live(log, Role::Base))
            }
            _ => Ok(()),
        }
    }

    fn snapshot_if_due(&self) {
        self.books.snapshot_is_queued.store(false, Relaxed);
        let (Ok(log), options) = (self.memory.log(), &self.memory.runtime.options) else {
            return;
        };
        let is_wanted = options.snapshots != Snapshots::Manual || self.needs_checkpoint(log);
        if self.books.closing.load(Relaxed) || !is_wanted {
            return;
        }
        let Some(mut schedule) = self.turn.try_lock() else {
            return self.queue_snapshot(SYNC_AFTER);
        };
        if self.books.is_failing() && options.background_threads {
            return;
        }
        // A rollback asks for no look when it is over, but one that fails has nothing to write.
        if self.memory.status() != Status::Ready || self.aside.is_held_up() {
            if !self.memory.is_lost() {
                self.look_again(&mut schedule, IDLE_AFTER);
            }
            return;
        }
        let mut backlog = self.backlog(log, &mut schedule);
        if backlog.due(options.snapshots) == Some(Due::Image) && !self.can_afford_image(log) {
            backlog.heap_bytes = None;
        }
        let needed = self.needs_checkpoint(log).then_some(Due::Checkpoint);
        let Some(due) = needed.or(backlog.due(options.snapshots)) else {
            return;
        };
        let outcome = match due {
            Due::SpareCheckpoint => return self.spare_replay(log, &mut schedule),
            Due::Checkpoint => self.timed(&mut schedule, || self.free_space(log)),
            Due::Image => self.timed(&mut schedule, || {
                _ = log.prepare_for_cut();
                self.image_in_background(log)
            }),
        };
        drop(schedule);
        let outcome = self.retry_with_room(log, outcome);
        if outcome.is_ok() {
            self.queue_snapshot(SYNC_AFTER);
        }
        self.memory.note(outcome);
    }

    /// Takes a snapshot that is needed, and notes what it cost.
    pub(super) fn timed(
        &self,
        schedule: &mut Schedule,
        take: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let start = Instant::now();
        let outcome = take();
        schedule.last_cost = start.elapsed();
        let has_failed = !matches!(outcome, Ok(()) | Err(Error::Closed { .. }));
        let rest = SYNC_AFTER.max(schedule.last_cost) * REST;
        self.books.record.lock().fails_until = has_failed.then(|| Instant::now() + rest);
        outcome
    }

    /// Replaces the log with a checkpoint.
    pub(super) fn free_space(&self, log: &Log) -> Result<()> {
        let (start, space) = (Instant::now(), self.space(log));
        // On a full disk the checkpoint may still fit, and is what frees space.
        _ = log.prepare_for_cut();
        // The checkpoint would drop an older image. Its room may be enough to put that off.
        let image = log.catalog.manifest().image;
        if space.files > space.limit() && image.is_some_and(|it| it.calls < log.committed()) {
            log.update(|manifest| manifest.image = None)?;
            self.drop_old_images()?;
            let space = self.space(log);
            if space.files <= space.limit() {
                return Ok(());
            }
        }
        self.checkpoint_live(log, Role::Base)?;
        let bytes = log.catalog.manifest().checkpoint().size;
        let mut record = self.books.record.lock();
        (record.last_bytes, record.last_time) = (bytes, start.elapsed());
        Ok(())
    }

    /// Takes a checkpoint that is cheap. Nothing rests on it, so its failure is nobody's error.
    fn spare_replay(&self, log: &Log, schedule: &mut Schedule) {
        let (start, calls, allowance) = (Instant::now(), log.committed(), self.allowance(log));
        let role = match self.space(log).state < LEAST_IMAGE && self.has_room_for_interim(log) {
            true => Role::Interim,
            false => Role::Base,
        };
        if role == Role::Base
            && schedule
                .last_call
                .is_some_and(|it| it.at.elapsed() < IDLE_AFTER)
        {
            _ = log.prepare_for_cut();
        }
        let outcome = self.checkpoint_live(log, role);
        let bytes = log.catalog.manifest().checkpoint().size;
        allowance.lock().spend(start, start.elapsed(), bytes);
        match outcome {
            Ok(()) | Err(Error::Closed { .. }) => (schedule.misses, schedule.missed) = (0, None),
            Err(error) => {
                tracing::warn!(object = self.memory.folder.object, %error, "a checkpoint is put off");
                if schedule.misses == 0 && error.io_kind().is_none() {
                    crate::report::say(&format_args!("no checkpoint can be written: {error}"));
                }
                schedule.misses += 1;
                schedule.missed = Some(Seen { calls, at: start });
            }
        }
        self.queue_snapshot(SYNC_AFTER);
    }

    /// Also sets the timer, if time alone could make a snapshot due.
    fn backlog(&self, log: &Log, schedule: &mut Schedule) -> Backlog {
        let (options, now) = (&self.memory.runtime.options, Instant::now());
        let (manifest, calls, space) = (log.catalog.manifest(), log.committed(), self.space(log));
        let (base, checkpoint) = (self.base(&manifest), manifest.checkpoint());
        let newest = manifest.image.map_or(checkpoint.calls, |image| image.calls);
        let spans = manifest.segments.iter().filter_map(|it| it.sealed);
        let quiet_for = Seen::age(&mut schedule.last_call, calls, now);
        let backlog = Backlog {
            space,
            heap_bytes: self.imaged_heap().map(|heap| heap.stats().used),
            images_rest: self.books.images_rest(),
            checkpoint_bytes: checkpoint.size,
            segments: spans.filter(|span| span.last() > base.calls).count() as u64,
            tail_bytes: log.bytes_after(newest),
            tail_calls: calls - newest,
            tail_time: self.tail.time(),
            is_idle: quiet_for >= IDLE_AFTER,
            can_afford_checkpoint: false,
            last_cost: (schedule.last_cost).max(self.books.checkpoint_time(space.state)),
        };
        if !options.background_threads {
            // A simulated store must not depend on the clock.
            return Backlog {
                tail_time: Duration::ZERO,
                is_idle: false,
                can_afford_checkpoint: calls > checkpoint.calls
                    && options.snapshots == Snapshots::Auto,
                ..backlog
            };
        }
        if !backlog.is_idle {
            self.look_again(schedule, IDLE_AFTER - quiet_for);
        }
        if calls == checkpoint.calls || schedule.missed.is_some_and(|it| it.calls == calls) {
            schedule.first_call = None;
            return backlog;
        }
        // With no heap to go by, the state may have grown by all of its log.
        let most = self
            .memory
            .heap_bytes()
            .map_or(space.files, |_| space.state);
        let age = Seen::age(&mut schedule.first_call, checkpoint.calls, now);
        let backoff = |missed: Seen| missed.at + Duration::from_secs(1 << schedule.misses.min(12));
        let wait = (self.allowance(log).lock().wait(now, backlog.is_idle)).max(
            schedule
                .missed
                .map_or(now, backoff)
                .saturating_duration_since(now),
        );
        if backlog.is_idle && !wait.is_zero() {
            self.look_again(schedule, wait);
        }
        Backlog {
            can_afford_checkpoint: wait.is_zero()
                && (backlog.is_idle || age >= Allowance::least_age(most)),
            ..backlog
        }
    }
}
