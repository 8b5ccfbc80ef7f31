//! Waits that form a cycle end in a second try or in an error, never in a hang.

use std::thread::scope;

use pronto::prelude::*;
use pronto::{Durability, Error, Lock, Result};
use serde::{Deserialize, Serialize};

use crate::support::{Meeting, PBank, Simulated, balances, in_memory, linger};

fn is_deadlock<R>(outcome: &Result<R>) -> bool {
    matches!(outcome, Err(Error::Deadlock { .. }))
}

#[test]
fn locks_taken_in_opposite_orders_both_succeed() {
    let sim = Simulated::<PBank>::new(Durability::Process);
    let (bank, halfway) = (&sim.object, Some(Meeting::new()));
    scope(|scope| {
        scope.spawn(|| bank.transfer(0, 1, 5, halfway).unwrap());
        bank.transfer(1, 0, 30, halfway).unwrap();
    });
    assert_eq!(bank.stats().rollbacks, 1);
    assert_eq!(balances(&sim.after_kill()), [25, -25, 0, 0]);
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Stubborn([Lock<u64>; 2]);

#[persistent]
impl Stubborn {
    #[op]
    fn bump_both(&self, first: usize, halfway: Meeting) {
        *self.0[first].write() += 1;
        halfway.attend();
        let bump = std::panic::AssertUnwindSafe(|| *self.0[1 - first].write() += 1);
        _ = std::panic::catch_unwind(bump);
        pronto::op_commit();
    }
}

#[test]
fn a_call_that_catches_its_undoing_is_still_logged_once() {
    let (object, halfway) = (in_memory::<PStubborn>(), Meeting::new());
    scope(|scope| {
        scope.spawn(|| object.bump_both(0, halfway).unwrap());
        object.bump_both(1, halfway).unwrap();
    });
    assert_eq!(object.stats().calls, 2);
    assert_eq!(
        object.read().unwrap().0.each_ref().map(|lock| *lock.read()),
        [2, 2]
    );
}

/// Runs `cross` on two objects from two threads, in opposite orders. One must be refused.
fn assert_one_is_refused(cross: impl Fn(&PBank, &PBank, Meeting) -> Result<i64> + Sync) {
    let (a, b, holding) = (in_memory(), in_memory(), Meeting::new());
    let outcomes = scope(|scope| {
        let other = scope.spawn(|| cross(&a, &b, holding));
        [cross(&b, &a, holding), other.join().unwrap()]
    });
    assert!(
        outcomes.iter().any(is_deadlock) && outcomes.iter().any(Result::is_ok),
        "{outcomes:?}"
    );
    assert_eq!(balances(&a)[0] + balances(&b)[0], 1);
}

#[test]
fn guards_on_two_objects_in_opposite_orders_give_an_error() {
    assert_one_is_refused(|held, wanted, holding| {
        let _guard = held.read()?;
        holding.attend();
        wanted.add(0, 1)
    });
}

#[test]
fn batches_on_two_objects_in_opposite_orders_give_an_error() {
    assert_one_is_refused(|held, wanted, holding| {
        held.batch(|_| {
            holding.attend();
            wanted.batch(|wanted| wanted.add(0, 1))
        })
    });
}

#[test]
fn a_cycle_through_a_waiting_checkpoint_gives_an_error() {
    let (a, b, holding) = (in_memory::<PBank>(), in_memory::<PBank>(), Meeting::new());
    scope(|scope| {
        let guard = b.read().unwrap();
        let batch = scope.spawn(|| {
            a.batch(|_| {
                holding.attend();
                b.add(0, 1)
            })
        });
        holding.await_guest();
        scope.spawn(|| a.checkpoint().unwrap());
        linger();
        holding.attend();
        let second_checkpoint = a.checkpoint();
        drop(guard);
        assert!(is_deadlock(&second_checkpoint) ^ is_deadlock(&batch.join().unwrap()));
    });
}

#[test]
fn a_read_that_waits_for_an_operation_which_waits_for_it_does_not_hang() {
    let (bank, holding, halfway) = (in_memory::<PBank>(), Meeting::new(), Meeting::new());
    let nested = || {
        holding.attend();
        halfway.attend();
        bank.read().map(drop)
    };
    scope(|scope| {
        scope.spawn(|| {
            holding.attend();
            bank.transfer(0, 1, 5, Some(halfway)).unwrap();
        });
        let inner = bank.while_reading(1, &nested).unwrap();
        assert!(inner.is_ok() || is_deadlock(&inner));
    });
    assert_eq!(balances(&bank), [-5, 5, 0, 0]);
}

#[test]
fn a_thread_that_holds_a_guard_can_read_past_a_waiting_writer_but_not_write() {
    let bank = in_memory::<PBank>();
    scope(|scope| {
        let guards: Vec<_> = (0..20).map(|_| bank.read().unwrap()).collect();
        scope.spawn(|| bank.add(0, 1).unwrap());
        linger();
        assert_eq!(bank.balance(0).unwrap(), 0);
        assert!(is_deadlock(&bank.add(0, 1)));
        assert!(is_deadlock(&bank.batch(|_| Ok(()))));
        assert!(is_deadlock(&bank.snapshot()));
        drop(guards);
    });
    assert_eq!(bank.add(0, 1).unwrap(), 2);
}

#[test]
fn a_leaked_guard_refuses_operations_and_does_not_hang_the_drop() {
    let bank = in_memory::<PBank>();
    std::mem::forget(bank.read().unwrap());
    assert!(is_deadlock(&bank.add(0, 1)));
    drop(bank);
}
