//! Batches are all or nothing, and cost one entry and one sync.

use std::panic::catch_unwind;
use std::thread::scope;

use pronto::prelude::*;
use pronto::{Durability, Error, Result};
use pronto_testkit::{Child, child_role, say, temp_dir};

use crate::support::{PBank, Simulated, balances, in_memory};

#[test]
fn a_batch_is_whole_or_absent_after_a_kill() {
    let open = |dir: &str| Store::open(dir)?.get_or_create::<PBank>("bank");
    if let Some(role) = child_role() {
        let bank = open(&role[0]).unwrap();
        bank.batch(|bank| bank.add(0, 1).and(bank.add(1, 1)))
            .unwrap();
        _ = bank.batch::<()>(|bank| {
            say(bank.add(2, 1).and(bank.add(3, 1))?);
            loop {
                std::thread::park();
            }
        });
    }
    let dir = temp_dir();
    let mut child = Child::spawn(&[&dir.path().display()]);
    assert_eq!(child.hear().unwrap(), "1");
    child.kill();
    let bank = open(dir.path().to_str().unwrap()).unwrap();
    assert_eq!(balances(&bank), [1, 1, 0, 0]);
    assert_eq!(bank.recovery().replayed, 1);
}

#[test]
fn a_batch_costs_one_entry_and_one_sync() {
    let sim = Simulated::<PBank>::new(Durability::Power);
    let before = sim.object.stats();
    let fill = |bank: &PBank| (0..100).try_for_each(|call| bank.add(call % 4, 1).map(drop));
    sim.object.batch(fill).unwrap();
    let after = sim.object.stats();
    assert_eq!(
        (after.calls - before.calls, after.syncs - before.syncs),
        (1, 1)
    );
    assert_eq!(balances(&sim.after_power_cut()), [25; 4]);
}

#[test]
fn other_threads_cannot_come_between_a_read_and_a_write() {
    let bank = in_memory::<PBank>();
    let level = |bank: &PBank| {
        bank.add(1, bank.balance(0)? - bank.balance(1)?)?;
        Ok(bank.balance(0)? - bank.balance(1)?)
    };
    scope(|scope| {
        scope.spawn(|| (0..2000).for_each(|_| _ = bank.add(0, 1).unwrap()));
        (0..500).for_each(|_| assert_eq!(bank.batch(level).unwrap(), 0));
    });
    assert_eq!(bank.balance(0).unwrap(), 2000);
    bank.verify().unwrap();
}

#[test]
fn a_nested_batch_joins_the_outer_one() {
    let bank = in_memory::<PBank>();
    let inner = |bank: &PBank| bank.batch(|bank| bank.add(0, 1));
    bank.batch(|bank| inner(bank).and(inner(bank))).unwrap();
    assert_eq!(bank.stats().calls, 1);
    let undone = bank.batch(|bank| inner(bank).and(Err::<(), _>(Error::aborted("no"))));
    assert!(matches!(undone, Err(Error::Aborted { .. })));
    assert_eq!(balances(&bank), [2, 0, 0, 0]);
}

#[test]
fn a_failure_that_the_body_ignores_still_undoes_the_batch() {
    let failures: [fn(&PBank) -> Result<()>; 2] = [
        |bank| bank.spoil(1, None),
        |bank| bank.batch(|bank| bank.add(1, 1).and(Err(Error::aborted("no")))),
    ];
    for failure in failures {
        let bank = in_memory::<PBank>();
        let outcome = bank.batch(|bank| {
            bank.add(0, 1)?;
            assert!(failure(bank).is_err());
            assert!(bank.balance(0).is_err() && bank.add(2, 1).is_err());
            Ok(())
        });
        assert!(matches!(outcome, Err(Error::Aborted { .. })));
        assert_eq!(balances(&bank), [0; 4]);
    }
}

#[test]
fn a_panic_in_the_body_undoes_the_batch_and_goes_on_to_the_caller() {
    let sim = Simulated::<PBank>::new(Durability::Process);
    let bank = &sim.object;
    let body = |bank: &PBank| bank.add(0, 1).map(|_| panic!("halfway"));
    assert!(catch_unwind(|| bank.batch::<()>(body)).is_err());
    bank.batch(|bank| bank.add(1, 1)).unwrap();
    assert_eq!(balances(bank), [0, 1, 0, 0]);
    assert_eq!(balances(&sim.after_kill()), [0, 1, 0, 0]);
}

#[test]
fn giving_up_before_any_change_costs_no_entry_and_no_rebuild() {
    let bank = in_memory::<PBank>();
    let give_up = |bank: &PBank| bank.balance(0).and(Err::<(), _>(Error::aborted("no")));
    assert!(bank.batch(give_up).is_err());
    assert_eq!((bank.stats().calls, bank.stats().rollbacks), (0, 0));
}

#[test]
fn a_guard_that_outlives_its_batch_still_keeps_operations_out() {
    let bank = in_memory::<PBank>();
    let guard = bank
        .batch(|_| bank.add(0, 1).and_then(|_| bank.read()))
        .unwrap();
    assert!(matches!(bank.add(0, 1), Err(Error::Deadlock { .. })));
    scope(|scope| {
        scope.spawn(|| bank.add(0, 1).unwrap());
        crate::support::linger();
        assert_eq!(guard.balance(0), 1);
        drop(guard);
    });
    assert_eq!(bank.balance(0).unwrap(), 2);
}
