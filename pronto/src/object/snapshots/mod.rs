//! Snapshotting: checkpoints and images, when they are taken, and the room on the disk for them.
//!
//! One snapshot of an object is taken at a time, by whoever has its *turn*.

mod books;
mod brake;
mod checkpoint;
mod commons;
mod images;
mod parting;
mod policy;
mod relief;
mod room;
mod schedule;
mod tail;
mod vetting;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use pronto_files::error::Result;

use self::books::Books;
use self::brake::Brake;
pub use self::commons::{Commons, Sacrifice, Tenants};
pub use self::parting::Closing;
use self::schedule::Schedule;
use self::tail::Tail;
use crate::background::Lane;
use crate::background::aside::Aside;
use crate::locks::deadlock::Stuck;
use crate::object::recovery::Memory;
use crate::operation::frame;
use crate::resident::heapless_because;
use crate::state::Root;
use crate::stored::Forks;

/// A log is synced this long after its first unsynced call, and the object is then looked at.
pub const SYNC_AFTER: Duration = Duration::from_millis(100);

/// Takes the snapshots of one object.
pub struct Snapshotter<T> {
    /// Calls tell it how long they take.
    pub tail: Tail,
    memory: Arc<Memory<T>>,
    commons: Arc<Commons>,
    /// Held while a snapshot is taken or files are replaced.
    turn: Mutex<Schedule>,
    books: Books,
    brake: Mutex<Option<Brake>>,
    forks: Forks,
    /// Where the background reads its checkpoints back.
    aside: Aside,
    this: Weak<Self>,
}

/// What has been taken since the object was opened.
pub struct Tally {
    pub checkpoints: u64,
    pub images: u64,
    pub longest_pause: Duration,
    /// Why there are no images, if there are none.
    pub images_off: Option<String>,
}

impl<T> AsRef<Memory<T>> for Snapshotter<T> {
    fn as_ref(&self) -> &Memory<T> {
        &self.memory
    }
}

impl<T: Root> Snapshotter<T> {
    pub fn new(memory: Arc<Memory<T>>, commons: Arc<Commons>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            tail: Tail::default(),
            memory,
            commons,
            turn: Mutex::default(),
            books: Books::default(),
            brake: Mutex::default(),
            forks: Forks::default(),
            aside: Aside::default(),
            this: this.clone(),
        })
    }

    /// Takes over from a writer's recovery, whose replay `took` so long.
    pub fn start(&self, took: Duration, is_suspect: bool) {
        let this = self.this.clone();
        self.memory
            .tell_doubts(move || _ = this.upgrade().inspect(|it| it.queue_snapshot(SYNC_AFTER)));
        self.tail.add(took);
        self.books.is_suspect.store(is_suspect, Relaxed);
        _ = self.memory.log().map(|log| self.claim_room(log));
        if self.memory.recovery.image_passed_over.is_some() {
            self.memory.note(self.drop_old_images());
        }
        if self.memory.recovery.replayed > 0 || is_suspect {
            self.queue_snapshot(SYNC_AFTER);
        }
    }

    /// Set once the object has begun to close.
    pub fn closing(&self) -> &AtomicBool {
        &self.books.closing
    }

    pub fn tally(&self) -> Tally {
        let why_not = || {
            let stopped = self.books.images_off.lock().clone();
            let no_room = "it is closed or frozen, or its heap found no address space to grow in";
            (heapless_because::<T>().or(stopped)).unwrap_or_else(|| no_room.to_owned())
        };
        Tally {
            checkpoints: self.books.checkpoints.load(Relaxed),
            images: self.books.images.load(Relaxed),
            longest_pause: Duration::from_nanos(self.books.longest_pause_nanos.load(Relaxed)),
            images_off: self.imaged_heap().is_none().then(why_not),
        }
    }

    /// Waits for other snapshots, which may in turn be waiting for the gate.
    fn take_turn(&self) -> Result<MutexGuard<'_, Schedule>> {
        frame::refuse_nested()?;
        if self.memory.gate.is_held_here() {
            return Err(self.memory.stuck(Stuck::OnItself));
        }
        let mut turn = None;
        let try_for = |patience| {
            turn = self.turn.try_lock_for(patience);
            turn.is_some()
        };
        self.memory
            .gate
            .wait_behind(try_for)
            .map_err(|stuck| self.memory.stuck(stuck))?;
        Ok(turn.expect("the wait ends with the turn"))
    }

    /// Makes the huge pages whole that a fork has split.
    fn mend_pages(&self) {
        let goes_on = || !self.books.closing.load(Relaxed);
        self.memory.heap().inspect(|heap| heap.collapse(goes_on));
    }

    fn submit(&self, lane: Lane, delay: Duration, job: fn(&Self)) {
        self.memory.submit(&self.this, lane, delay, job);
    }
}
