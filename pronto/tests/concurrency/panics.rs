//! A panic in one concurrent call costs no other call.

use std::sync::Mutex;
use std::thread::scope;

use pronto::prelude::*;
use pronto::{Durability, Error};
use pronto_testkit::rounds;
use serde::{Deserialize, Serialize};

use crate::support::{Meeting, PBank, Simulated, balances, linger};

#[track_caller]
fn assert_spoilt<R: std::fmt::Debug>(outcome: pronto::Result<R>) {
    let error = outcome.unwrap_err();
    assert!(
        matches!(&error, Error::Panicked { message, .. } if message == "spoilt"),
        "{error}"
    );
}

#[test]
fn calls_beside_and_behind_a_panic_all_take_effect_once() {
    let sim = Simulated::<PBank>::new(Durability::Process);
    let (bank, before_panic) = (&sim.object, Meeting::new());
    scope(|scope| {
        scope.spawn(|| assert_spoilt(bank.spoil(0, Some(before_panic))));
        before_panic.await_guest();
        bank.add(1, 1).unwrap();
        scope.spawn(|| bank.transfer(2, 0, 10, None).unwrap());
        let reader = scope.spawn(|| bank.balance(0).unwrap());
        linger();
        before_panic.attend();
        assert!([0, 10].contains(&reader.join().unwrap()));
    });
    assert_eq!(balances(bank), [10, 1, -10, 0]);
    assert_eq!(balances(&sim.after_kill()), [10, 1, -10, 0]);
}

/// Uses locks of its own.
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Tally(Mutex<i64>);

#[persistent]
impl Tally {
    #[op]
    fn add(&self, amount: i64) {
        let mut sum = self.0.lock().unwrap();
        *sum += amount;
        pronto::op_commit();
    }

    #[op]
    fn spoil(&self, commits: bool, before_panic: Option<Meeting>) {
        let mut sum = self.0.lock().unwrap();
        *sum += 1_000_000;
        commits.then(pronto::op_commit);
        before_panic.into_iter().for_each(Meeting::attend);
        panic!("spoilt");
    }

    fn sum(&self) -> i64 {
        *self.0.lock().unwrap()
    }
}

/// Queues a call and a read on the mutex that a panic poisons, and gives the sum.
fn sum_after_panic(commits: bool) -> i64 {
    let sim = Simulated::<PTally>::new(Durability::Process);
    let (tally, before_panic) = (&sim.object, Meeting::new());
    let seen = scope(|scope| {
        scope.spawn(|| assert_spoilt(tally.spoil(commits, Some(before_panic))));
        before_panic.await_guest();
        scope.spawn(|| tally.add(1).unwrap());
        let reader = scope.spawn(|| tally.sum().unwrap());
        linger();
        before_panic.attend();
        reader.join().unwrap()
    });
    let sum = tally.sum().unwrap();
    assert!([sum - 1, sum].contains(&seen));
    assert_eq!(sim.after_kill().sum().unwrap(), sum);
    tally.checkpoint().unwrap();
    sum
}

#[test]
fn calls_that_meet_a_poisoned_mutex_run_again() {
    assert_eq!(sum_after_panic(false), 1);
}

#[test]
fn a_panic_after_op_commit_stands_and_leaves_the_object_usable() {
    assert_eq!(sum_after_panic(true), 1_000_001);
}

#[test]
fn steady_panics_lose_no_call() {
    let sim = Simulated::<PBank>::new(Durability::Process);
    let (bank, tally) = (
        &sim.object,
        sim.store.get_or_create::<PTally>("tally").unwrap(),
    );
    let calls = rounds(10) as i64 * 20;
    scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for call in 0..calls {
                    bank.transfer(0, 1, 1, None).unwrap();
                    tally.add(1).unwrap();
                    assert!(bank.balance(1).unwrap() <= 2 * calls);
                    assert!(tally.sum().unwrap() <= 2 * calls);
                    if call % 20 == 0 {
                        assert_spoilt(bank.spoil(1, None));
                        assert_spoilt(tally.spoil(false, None));
                    }
                }
            });
        }
    });
    assert_eq!(balances(&sim.after_kill()), [-2 * calls, 2 * calls, 0, 0]);
    assert_eq!(tally.sum().unwrap(), 2 * calls);
    tally.verify().unwrap();
}
