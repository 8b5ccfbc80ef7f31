//! Under `Power`, nobody learns of a call before its sync, and waiting callers share syncs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::thread::scope;

use pronto::prelude::*;
use pronto::{Durability, Error, Result};
use pronto_testkit::sim::{Action, Fault};
use pronto_testkit::{eventually, temp_dir};

use crate::support::{Meeting, PBank, Simulated, balances, linger};

/// A bank whose next sync stops until the test attends the meeting. It has had one call.
fn with_stalled_sync() -> (Simulated, Meeting) {
    let (sim, sync) = (Simulated::<PBank>::new(Durability::Power), Meeting::new());
    sim.object.add(3, 0).unwrap();
    sim.store.run_background();
    sim.disk.before_each_step(move |_, step| {
        if step.action == Action::Sync {
            sync.attend();
        }
    });
    (sim, sync)
}

#[test]
fn no_reader_sees_a_call_before_it_is_synced() {
    let ways: [fn(&PBank) -> Result<i64>; 4] = [
        |bank| bank.balance(0),
        |bank| Ok(bank.read()?.balance(0)),
        |bank| bank.batch(|bank| bank.balance(0)),
        |bank| {
            let mut seen = 0;
            _ = bank.batch(|bank| {
                seen = bank.add(0, 0)?;
                Err::<(), _>(Error::aborted("only looking"))
            });
            Ok(seen)
        },
    ];
    for way in ways {
        let (sim, sync) = with_stalled_sync();
        scope(|scope| {
            scope.spawn(|| sim.object.add(0, 5).unwrap());
            sync.await_guest();
            let reader = scope.spawn(|| way(&sim.object).unwrap());
            linger();
            let was_early = reader.is_finished();
            sync.attend();
            assert_eq!((reader.join().unwrap(), was_early), (5, false));
        });
    }
}

#[test]
fn callers_that_wait_together_share_a_sync() {
    let (sim, sync) = with_stalled_sync();
    let (bank, before) = (&sim.object, sim.object.stats());
    scope(|scope| {
        for caller in 0..16 {
            scope.spawn(move || bank.add(caller % 4, 1).unwrap());
        }
        eventually("all have committed", || {
            bank.stats().calls == before.calls + 16
        });
        sync.attend();
    });
    assert!(bank.stats().syncs - before.syncs <= 2);
    assert_eq!(balances(&sim.after_power_cut()), [4; 4]);
}

/// Crowds of changing size leave callers waiting for others that never come, and the explicit syncs
/// release some of them out of turn.
#[test]
fn no_caller_is_left_waiting_when_syncs_come_from_elsewhere() {
    let dir = temp_dir();
    let store = Store::options().durability(Durability::Power).open(&dir);
    let store = store.unwrap();
    let bank: PBank = store.get_or_create("bank").unwrap();
    let mut calls = 0;
    for crowd in [8, 2, 8, 3].into_iter().cycle().take(400) {
        let spawn = |caller: usize| {
            let bank = bank.clone();
            std::thread::spawn(move || bank.add(caller % 4, 1).unwrap())
        };
        let first = spawn(0);
        while bank.stats().calls == calls {
            std::thread::yield_now();
        }
        let others: Vec<_> = (1..crowd).map(spawn).collect();
        store.sync().unwrap();
        let mut callers = others.iter().chain([&first]).peekable();
        eventually("every caller", || {
            while callers.next_if(|caller| caller.is_finished()).is_some() {}
            callers.peek().is_none()
        });
        calls += crowd as u64;
    }
    assert_eq!(balances(&bank).iter().sum::<i64>(), calls as i64);
}

#[test]
fn a_deferred_call_frees_the_executor_and_resolves_once_durable() {
    let ((sim, sync), is_done) = (with_stalled_sync(), AtomicBool::new(false));
    let caller = async {
        let balance = sim.object.defer(|bank| bank.add(0, 5)).await;
        is_done.store(true, SeqCst);
        (balance.unwrap(), balances(&sim.after_power_cut())[0])
    };
    // On the same thread, so it gets to run only if the caller does not block.
    let bystander = async {
        eventually("the call", || sim.object.stats().calls == 2);
        sync.await_guest();
        tokio::task::yield_now().await;
        let was_early = is_done.load(SeqCst);
        sync.attend();
        was_early
    };
    let outcome = scope(|scope| {
        scope.spawn(|| {
            eventually("the result", || {
                sim.store.run_background();
                is_done.load(SeqCst)
            })
        });
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        runtime
            .unwrap()
            .block_on(async { tokio::join!(caller, bystander) })
    });
    assert_eq!(outcome, ((5, 5), false));
}

#[tokio::test]
async fn every_one_of_many_tasks_is_woken() {
    let dir = temp_dir();
    let store = Store::options().durability(Durability::Power).open(&dir);
    let bank: PBank = store.unwrap().get_or_create("bank").unwrap();
    let mut tasks = tokio::task::JoinSet::new();
    for bank in std::iter::repeat_n(bank.clone(), 50) {
        tasks.spawn(async move {
            for _ in 0..5 {
                let call = bank.defer(|bank| bank.add(0, 1)).await.unwrap();
                assert!(bank.stats().synced_calls >= call as u64);
            }
        });
    }
    tasks.join_all().await;
    assert_eq!(bank.balance(0).unwrap(), 250);
}

fn poll<R>(pending: &mut pronto::Pending<R>) -> Poll<Result<R>> {
    std::pin::pin!(pending).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_deferred_call_resolves_when_the_store_closes() {
    let sim = Simulated::<PBank>::new(Durability::Power);
    let mut pending = sim.object.defer(|bank| bank.add(0, 5));
    assert!(poll(&mut pending).is_pending());
    sim.store.close().unwrap();
    assert!(matches!(poll(&mut pending), Poll::Ready(Ok(5))));
}

#[test]
fn a_deferred_call_reports_a_failed_sync() {
    let sim = Simulated::<PBank>::new(Durability::Power);
    let mut pending = sim.object.defer(|bank| bank.add(0, 5));
    assert!(poll(&mut pending).is_pending());
    sim.disk.fail_from(sim.disk.steps(), Fault::Io);
    sim.store.run_background();
    assert!(matches!(
        poll(&mut pending),
        Poll::Ready(Err(Error::SyncFailed { .. }))
    ));
}
