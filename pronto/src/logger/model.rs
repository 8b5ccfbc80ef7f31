//! The real slot, compiled against loom, under every interleaving and weak-memory outcome.
//!
//! Jobs touch a loom cell with no synchronisation of their own. So a job that runs twice at once,
//! too early, or after its worker has moved on is reported as a data race.

#![allow(unsafe_code)]

#[allow(clippy::duplicate_mod, dead_code)]
#[path = "slot.rs"]
mod slot;

mod primitives {
    pub(super) use loom::cell::UnsafeCell;
    pub(super) use loom::sync::atomic::AtomicU8;

    pub(super) fn pause(_: u32) {
        loom::thread::yield_now();
    }
}

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use slot::Poster;

/// Stands for an entry's bytes.
#[derive(Default)]
struct Entry(loom::cell::UnsafeCell<u32>);

// SAFETY: loom fails the test at an access that is not ordered with the others.
unsafe impl Sync for Entry {}

impl Entry {
    fn add(&self, amount: u32) -> u32 {
        // SAFETY: as above.
        self.0.with_mut(|value| unsafe {
            *value += amount;
            *value
        })
    }
}

/// Checks `worker` against a logger that polls a few times and then sleeps for good.
fn check(worker: fn(&mut Poster)) {
    let [served, took_back] = [(); 2].map(|()| std::sync::Arc::new(AtomicBool::new(false)));
    let outcomes = [served.clone(), took_back.clone()];
    loom::model(move || {
        let mut poster = Poster::default();
        let slot = poster.slot();
        let logger = loom::thread::spawn(move || (0..3).filter(|_| slot.serve()).count());
        worker(&mut poster);
        outcomes[usize::from(logger.join().unwrap() == 0)].store(true, Relaxed);
    });
    assert!(served.load(Relaxed) && took_back.load(Relaxed));
}

#[test]
fn each_job_runs_once_between_its_post_and_its_wait() {
    check(|poster| {
        let entry = Entry::default();
        for round in 1..=2 {
            entry.add(10);
            poster.beside(&|| _ = entry.add(1), |ticket| {
                ticket.wait();
                assert_eq!(entry.add(0), 11 * round);
                ticket.wait();
            });
        }
    });
}

#[test]
fn a_job_is_over_before_its_worker_returns_or_unwinds() {
    check(|poster| {
        let entry = Entry::default();
        let job = || _ = entry.add(1);
        let call = || poster.beside(&job, |_| resume_unwind(Box::new(())));
        assert!(catch_unwind::<_, ()>(AssertUnwindSafe(call)).is_err());
        assert_eq!(entry.add(0), 1);
        poster.beside(&job, |_| ());
        assert_eq!(entry.add(0), 2);
    });
}

#[test]
fn a_jobs_panic_reaches_its_own_call_and_no_later_one() {
    check(|poster| {
        let call = || poster.beside(&|| resume_unwind(Box::new(7_u8)), |_| ());
        let panic = catch_unwind(AssertUnwindSafe(call)).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&7_u8));
        poster.beside(&|| (), |_| ());
    });
}
