//! What `Lock` promises: parallel operations, atomic reads, and no change outside the log.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::scope;

use pronto::prelude::*;
use pronto::{Durability, Error, Lock};
use serde::{Deserialize, Serialize};

use crate::support::{Bank, Meeting, PBank, Simulated, balances, in_memory, linger};

#[test]
fn operations_and_reads_on_other_locks_run_while_one_is_stopped() {
    let (bank, halfway) = (in_memory::<PBank>(), Meeting::new());
    scope(|scope| {
        scope.spawn(|| bank.transfer(0, 1, 5, Some(halfway)).unwrap());
        halfway.await_guest();
        assert_eq!(bank.add(2, 7).unwrap(), 7);
        assert_eq!(bank.balance(2).unwrap(), 7);
        halfway.attend();
    });
    assert_eq!(balances(&bank), [-5, 5, 7, 0]);
}

#[test]
fn a_lock_is_kept_until_the_commit() {
    let (bank, halfway) = (in_memory::<PBank>(), Meeting::new());
    scope(|scope| {
        scope.spawn(|| bank.transfer(0, 1, 5, Some(halfway)).unwrap());
        halfway.await_guest();
        let reader = scope.spawn(|| (bank.balance(0).unwrap(), bank.stats().calls));
        linger();
        halfway.attend();
        assert_eq!(reader.join().unwrap(), (-5, 1));
    });
}

#[test]
fn a_read_of_one_lock_after_another_sees_a_single_state() {
    let (bank, read_first, moved) = (in_memory::<PBank>(), Meeting::new(), Meeting::new());
    scope(|scope| {
        let between = || [read_first, moved].into_iter().for_each(Meeting::attend);
        let bank = &bank;
        let total = scope.spawn(move || bank.total(&between).unwrap());
        read_first.attend();
        bank.transfer(0, 1, 5, None).unwrap();
        moved.attend();
        assert_eq!(total.join().unwrap(), 0);
    });
    let looks = AtomicU64::new(0);
    bank.total(&|| _ = looks.fetch_add(1, SeqCst)).unwrap();
    assert_eq!(looks.into_inner(), 4, "from then on it runs once");
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Hits(AtomicU64);

#[persistent]
impl Hits {
    #[op]
    fn hit(&self, before_commit: Meeting) {
        self.0.fetch_add(1, SeqCst);
        before_commit.attend();
    }

    fn count(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

#[test]
fn a_read_does_not_see_an_atomic_change_before_its_commit() {
    let (hits, before_commit) = (in_memory::<PHits>(), Meeting::new());
    scope(|scope| {
        scope.spawn(|| hits.hit(before_commit).unwrap());
        before_commit.await_guest();
        let reader = scope.spawn(|| (hits.count().unwrap(), hits.stats().calls));
        linger();
        before_commit.attend();
        assert_eq!(reader.join().unwrap(), (1, 1));
    });
}

#[test]
fn a_stored_lock_cannot_be_written_outside_an_operation() {
    let sim = Simulated::<PBank>::new(Durability::Process);
    let given: PBank = sim
        .store
        .get_or_create_with("given", Bank::default)
        .unwrap();
    sim.object.add(1, 1).unwrap();
    sim.object.snapshot().unwrap();
    for bank in [&given, &sim.object, &sim.after_kill()] {
        let state = bank.read().unwrap();
        let refusal = catch_unwind(AssertUnwindSafe(|| state.add(0, 1))).unwrap_err();
        assert!(refusal.downcast_ref::<&str>().unwrap().contains("#[op]"));
        assert_eq!(state.balance(0), 0);
    }
    assert_eq!(Bank::default().add(0, 1), 1, "a plain struct is free");
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Shelves(Lock<Vec<Lock<String>>>);

#[persistent]
impl Shelves {
    /// Moves every inner lock, and drops one, while the call keeps them all.
    #[op]
    fn shuffle(&self, mark: char) {
        let mut shelves = self.0.write();
        shelves.iter().for_each(|shelf| shelf.write().push(mark));
        shelves.extend([Lock::default(), Lock::default()]);
        shelves.remove(0);
        shelves.shrink_to_fit();
    }

    #[op]
    fn write_twice(&self) {
        let _guards = (self.0.write(), self.0.write());
    }
}

#[test]
fn locks_can_be_moved_and_dropped_by_the_call_that_keeps_them() {
    let shelves = in_memory::<PShelves>();
    scope(|scope| {
        for mark in ['a', 'b'] {
            let shelves = &shelves;
            scope.spawn(move || (0..40).for_each(|_| shelves.shuffle(mark).unwrap()));
        }
    });
    assert_eq!(shelves.read().unwrap().0.read().len(), 80);
    shelves.verify().unwrap();
}

#[test]
fn two_write_guards_of_one_lock_are_an_error() {
    let shelves = in_memory::<PShelves>();
    let error = shelves.write_twice().unwrap_err();
    assert!(matches!(&error, Error::Panicked { message, .. } if message.contains("already holds")));
    shelves.shuffle('a').unwrap();
}

#[test]
fn a_destructor_of_a_thread_local_can_call_and_read() {
    struct Farewell(PBank);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.batch(|bank| bank.add(0, bank.balance(0)?)).unwrap();
            self.0.add(1, 1).unwrap();
        }
    }
    thread_local!(static FAREWELL: std::cell::OnceCell<Farewell> = const { std::cell::OnceCell::new() });

    let bank = in_memory::<PBank>();
    let other = bank.clone();
    // Set before the first call, so that it outlasts the thread-locals which that call makes.
    let work = move || FAREWELL.with(|cell| cell.get_or_init(|| Farewell(other)).0.add(0, 2));
    std::thread::spawn(work).join().unwrap().unwrap();
    assert_eq!(balances(&bank), [4, 1, 0, 0]);
}
