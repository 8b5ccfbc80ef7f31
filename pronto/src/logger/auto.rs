//! `Logging::Auto`: each thread keeps a tuner for each object, method and size class that it uses.
//!
//! The tuners sit in a small thread-local table with no destructor, so a look-up allocates nothing,
//! shares no cache line and works while the thread is ending. A kind of call that keeps losing its
//! place in the table never reaches a trial, and stays inline.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Plan;
use super::tuner::{Nanos, Tuner};

/// Below this, writing an entry is cheaper than the cache misses of handing it over.
pub(super) const SMALLEST_HAND_OFF: usize = 512;

const SETS: usize = 16;
const WAYS: usize = 4;
const SECOND: Nanos = 1_000_000_000;

/// A hash of store, key and size class. A collision only makes two kinds of call share a tuner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Kind(u64);

/// The tuners of the kinds that hash alike.
#[derive(Clone, Copy)]
struct Set {
    kinds: [Kind; WAYS],
    next_victim: usize,
    tuners: [Tuner; WAYS],
}

thread_local! {
    static TABLE: RefCell<[Set; SETS]> = const {
        let (kinds, tuners) = ([Kind(0); WAYS], [Tuner::NEW; WAYS]);
        RefCell::new([Set { kinds, next_victim: 0, tuners }; SETS])
    };
}

impl Kind {
    #[inline]
    fn with_tuner<R>(self, call: impl FnOnce(&mut Tuner) -> R) -> R {
        // Unlike `with`, `try_with` is inlined.
        let result = TABLE.try_with(|table| {
            let table = &mut *table.borrow_mut();
            let set = &mut table[(self.0 >> (u64::BITS - SETS.ilog2())) as usize];
            let way = set.kinds.iter().position(|&kind| kind == self);
            let way = way.unwrap_or_else(|| set.admit(self));
            call(&mut set.tuners[way])
        });
        result.expect("the table has no destructor")
    }
}

impl Set {
    #[cold]
    fn admit(&mut self, kind: Kind) -> usize {
        let way = self.next_victim;
        self.next_victim = (way + 1) % WAYS;
        (self.kinds[way], self.tuners[way]) = (kind, Tuner::NEW);
        way
    }
}

/// A call that is being timed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    kind: Kind,
    started: Nanos,
}

impl Sample {
    #[cold]
    pub(super) fn finish(self) {
        let latency = now().saturating_sub(self.started);
        self.kind.with_tuner(|tuner| tuner.record(latency));
    }
}

/// One store's part in the tuning.
#[derive(Debug)]
pub(super) struct Auto {
    /// Keeps this store's keys apart from those of others.
    salt: u64,
    /// Until when [`Self::handed_off`] holds.
    handing_off_until: AtomicU64,
}

impl Auto {
    pub(super) fn new() -> Self {
        let (salt, handing_off_until) = (pronto_files::entropy::word(), AtomicU64::new(0));
        Self {
            salt,
            handing_off_until,
        }
    }

    #[inline]
    pub(super) fn plan(&self, key: u64, len: usize) -> Plan {
        if len < SMALLEST_HAND_OFF {
            return Plan::untimed(false);
        }
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let class = u64::from(len.ilog2()).wrapping_mul(ODD);
        let kind = Kind((key ^ self.salt ^ class).wrapping_mul(ODD));
        match kind.with_tuner(|tuner| (tuner.is_due(), tuner.hands_off())) {
            (true, _) => self.plan_by_the_clock(kind, len),
            (false, hands_off) => Plan::untimed(hands_off),
        }
    }

    #[cold]
    fn plan_by_the_clock(&self, kind: Kind, len: usize) -> Plan {
        let started = now();
        let (hands_off, is_timed) = kind.with_tuner(|tuner| {
            tuner.advance(started, len);
            (tuner.hands_off(), tuner.is_trying())
        });
        let sample = is_timed.then_some(Sample { kind, started });
        // Renewed only now and then, because every worker reads this line on every call.
        let is_stale = self.handing_off_until.load(Relaxed) < started + SECOND * 9 / 10;
        if hands_off && sample.is_none() && is_stale {
            self.handing_off_until.store(started + SECOND, Relaxed);
        }
        Plan { hands_off, sample }
    }

    pub(super) fn handed_off(&self) -> bool {
        now() < self.handing_off_until.load(Relaxed)
    }
}

fn now() -> Nanos {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_nanos() as Nanos
}
