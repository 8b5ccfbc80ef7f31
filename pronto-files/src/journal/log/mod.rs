//! The writing end of one object's log. It owns no thread: it tells its caller what [`Chores`] are
//! due.
//!
//! Entries lie in the order of their call numbers, with no gaps. A logger may *stage* a call's
//! arguments at the tail while the call runs; if another call commits first, it takes the place.
//!
//! Locks, outermost first: `protecting`, `syncing`, `warming`, `tail`, `spare`, the catalog's,
//! `ledger`.

mod group;
mod ledger;
mod room;
mod supply;
mod sync;
mod tail;
mod truncate;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use self::group::Group;
use self::ledger::Ledger;
use self::room::Reach;
use self::supply::Spare;
use self::tail::Tail;
use super::catalog::Catalog;
use super::entry::{self, Call};
use super::reserve::Reserve;
use super::segment::MethodTable;
use crate::error::{Error, Result};
use crate::storage::Pace;

/// While the log is not `tight`, there is room for several entries of this size.
const SMALL: usize = 2 << 10;

/// Background work that a commit has made due.
#[derive(Clone, Copy, Debug, Default)]
pub struct Chores {
    /// This is the first entry since [`Log::rest`].
    pub sync: bool,
    /// [`Log::prepare`] should run soon.
    pub prepare: bool,
    /// The log has grown by a step, so its writer may have to slow down.
    pub pace: bool,
}

/// The outcome of a commit.
#[derive(Clone, Copy, Debug)]
pub struct Committed {
    /// The call's number.
    pub number: u64,
    /// What is due.
    pub chores: Chores,
}

/// Tells one running call's staged arguments from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stager(pub usize);

/// One object's log and manifest, open for writing.
pub struct Log {
    /// The manifest.
    pub catalog: Catalog,
    table: MethodTable,
    pace: Pace,
    hot: CachePadded<Hot>,
    /// Set while even a small entry may need a segment that does not exist yet.
    tight: AtomicBool,
    durable: AtomicU64,
    syncs: AtomicU64,
    /// The bytes of all entries since it was opened, as of the last step.
    written: AtomicU64,
    group: Group,
    /// The next segment. Held while it is being made.
    spare: Mutex<Option<Spare>>,
    /// Set, under `spare`, once no more segments may be made.
    is_shut: AtomicBool,
    reserve: OnceLock<Arc<Reserve>>,
    ledger: Mutex<Ledger>,
    syncing: Mutex<()>,
    protecting: Mutex<()>,
    /// Held while pages are pre-faulted, so that their file is not trimmed under them.
    warming: Mutex<()>,
}

/// What every commit writes to.
struct Hot {
    committed: AtomicU64,
    tail: Mutex<Tail>,
}

impl Log {
    /// A log that goes on after call `calls`, in a new segment. All before it must be durable.
    pub fn new(catalog: Catalog, table: MethodTable, pace: Pace, calls: u64) -> Self {
        Self {
            catalog,
            table,
            pace,
            hot: CachePadded::new(Hot {
                committed: calls.into(),
                tail: Mutex::new(Tail::new()),
            }),
            tight: true.into(),
            durable: calls.into(),
            syncs: 0.into(),
            written: 0.into(),
            group: Group::default(),
            spare: Mutex::default(),
            is_shut: false.into(),
            reserve: OnceLock::new(),
            ledger: Mutex::default(),
            syncing: Mutex::default(),
            protecting: Mutex::default(),
            warming: Mutex::default(),
        }
    }

    /// The number of the last committed call.
    #[inline]
    pub fn committed(&self) -> u64 {
        self.hot.committed.load(Acquire)
    }

    /// The number of the last call that would survive a power cut.
    #[inline]
    pub fn durable(&self) -> u64 {
        self.durable.load(Acquire)
    }

    /// How many times the log was synced.
    pub fn syncs(&self) -> u64 {
        self.syncs.load(Relaxed)
    }

    /// A count of the bytes written that grows in steps.
    pub fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    /// Why the log takes no entries, if a sync has failed.
    pub fn failure(&self) -> Option<Error> {
        self.hot.tail.lock().failure.as_deref().cloned()
    }

    /// Whether the log is on persistent memory, as far as is known yet.
    pub fn is_persistent(&self) -> bool {
        self.hot.tail.lock().persistent
    }

    /// Makes sure, before a call runs, that its entry will have room. A full disk then costs the
    /// caller an error and not a rollback.
    #[inline]
    pub fn reserve(&self, args: usize) -> Result<()> {
        if args <= SMALL && !self.tight.load(Relaxed) {
            return Ok(());
        }
        self.make_room_for(args, Reach::Usual)
    }

    /// As [`Log::reserve`], with the room that is kept for checkpoints too.
    pub fn reserve_last(&self, args: usize) -> Result<()> {
        self.make_room_for(args, Reach::Last)
    }

    fn make_room_for(&self, args: usize, reach: Reach) -> Result<()> {
        let room = entry::room_for(args) + SMALL;
        self.make_room(&mut self.hot.tail.lock(), room, reach)
    }

    /// Streams `args` to where the next entry will have them, unless that place is taken.
    pub fn stage(&self, stager: Stager, args: &[u8]) {
        self.hot.tail.lock().stage(stager, args);
    }

    /// Wipes what `stager` staged, for a call that will not commit.
    pub fn unstage(&self, stager: Stager) {
        self.hot.tail.lock().unstage(stager);
    }

    /// Appends `call` and writes its commit mark. `args_hash` is [`entry::hash_args`] of it.
    #[inline]
    pub fn commit(
        &self,
        call: Call<'_>,
        args_hash: u64,
        stager: Option<Stager>,
    ) -> Result<Committed> {
        let mut tail = self.hot.tail.lock();
        if !tail.has_room(call.size()) {
            self.make_room(&mut tail, call.size(), Reach::Last)?;
        }
        let number = self.hot.committed.load(Relaxed) + 1;
        let wants_attention = tail.append(call, args_hash, number, stager);
        self.hot.committed.store(number, Release);
        if tail.persistent {
            self.durable.fetch_max(number, Release);
        }
        let chores = if wants_attention {
            self.attend(&mut tail)
        } else {
            Chores::default()
        };
        Ok(Committed { number, chores })
    }

    /// Ends the open segment, so that a snapshot taken now falls between two. Returns the number
    /// of the last call before the cut.
    pub fn cut(&self) -> u64 {
        let mut tail = self.hot.tail.lock();
        tail.retire();
        self.tight.store(true, Relaxed);
        self.committed()
    }

    /// Asks the next commit for [`Chores::sync`]. Call it before the sync that answers the last.
    pub fn rest(&self) {
        self.hot.tail.lock().rest();
    }
}
