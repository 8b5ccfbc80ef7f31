//! What a call does when it fails, panics or meets another.

use std::sync::OnceLock;

use pronto::prelude::*;
use pronto::{Logging, Source};
use pronto_testkit::{Child, child_role, say, temp_dir};
use serde::{Deserialize, Serialize};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

fn edits_after_kill(bench: &Bench) -> u64 {
    let killed = bench.after_kill::<PNotes>("notes").unwrap();
    killed.all().unwrap().edits
}

#[test]
fn calls_come_back_after_a_kill_and_after_a_close() {
    let bench = Bench::new();
    assert_eq!(bench.notes.recovery().source, Source::New);
    bench.fill(0..3);
    assert_eq!(
        bench.notes.add(1, "again").unwrap().as_deref(),
        Some("note 1")
    );
    let state = bench.notes.all().unwrap();

    let killed = bench.after_kill::<PNotes>("notes").unwrap();
    let recovery = killed.recovery();
    assert_eq!(
        (recovery.source, recovery.replayed, recovery.crashed),
        (Source::Checkpoint, 4, true)
    );
    assert_eq!(killed.all().unwrap(), state);

    bench.store.close().unwrap();
    let closed: PNotes = Store::open(&bench.dir)
        .unwrap()
        .get_object("notes")
        .unwrap();
    assert_eq!(
        (closed.recovery().replayed, closed.recovery().crashed),
        (0, false)
    );
    assert_eq!((closed.all().unwrap(), closed.stats().calls), (state, 4));
}

#[test]
fn a_panic_is_undone_now_and_after_reopening() {
    for logging in [Logging::Sync, Logging::Async] {
        let bench = Bench::with(Store::options().logging(logging));
        bench.fill(0..2);
        bench.notes.snapshot().unwrap();
        bench.fill(2..4);
        let before = bench.notes.all().unwrap();
        assert_error!(
            bench.notes.add_then_panic(1),
            Panicked,
            "add_then_panic",
            "notes",
            "stopped at 1"
        );
        assert_eq!(bench.notes.all().unwrap(), before);

        let killed = bench.after_kill::<PNotes>("notes").unwrap();
        assert_eq!(
            (killed.all().unwrap(), killed.recovery().trimmed_bytes),
            (before, 0)
        );
        bench.fill(4..5);
        assert_eq!(edits_after_kill(&bench), 5);
        assert_eq!(bench.notes.stats().rollbacks, 1);
    }
}

#[test]
fn a_method_that_returns_an_error_is_logged() {
    let bench = Bench::new();
    assert_eq!(
        bench.notes.add_then_fail(7).unwrap(),
        Err("refused".to_owned())
    );
    assert_eq!(
        bench
            .after_kill::<PNotes>("notes")
            .unwrap()
            .get(7)
            .unwrap()
            .as_deref(),
        Some("kept")
    );
}

#[test]
fn a_methods_own_error_undoes_a_batch_only_when_it_is_passed_on() {
    let bench = Bench::new();
    let passed_on = bench
        .notes
        .try_batch(|notes| -> Result<(), Box<dyn std::error::Error>> {
            notes.add(1, "undone")?;
            Ok(notes.add_then_fail(2)??)
        });
    assert_eq!(passed_on.unwrap_err().to_string(), "refused");
    let mapped = bench
        .notes
        .batch(|notes| notes.add_then_fail(2)?.map_err(pronto::Error::aborted));
    assert_eq!(format!("{mapped:?}"), "Err(the batch was undone: refused)");
    assert_eq!(bench.notes.all().unwrap().edits, 0);

    assert!(
        bench
            .notes
            .batch(|notes| notes.add_then_fail(2))
            .unwrap()
            .is_err()
    );
    assert_eq!(edits_after_kill(&bench), 1);
}

#[test]
fn a_method_that_calls_its_own_is_logged_once() {
    let bench = Bench::new();
    bench.notes.add_twice(1, "pair").unwrap();
    let killed = bench.after_kill::<PNotes>("notes").unwrap();
    assert_eq!(
        (killed.recovery().replayed, killed.all().unwrap().edits),
        (1, 2)
    );
}

#[test]
fn an_operation_under_this_threads_own_read_guard_is_an_error() {
    let bench = Bench::new();
    let guard = bench.notes.read().unwrap();
    assert_error!(bench.notes.add(1, "x"), Deadlock, "read()");
    assert_error!(bench.notes.snapshot(), Deadlock);
    assert_error!(bench.store.remove_object("notes"), Deadlock);
    assert_error!(bench.store.close(), Deadlock);
    assert_eq!(bench.notes.get(1).unwrap(), None);
    drop(guard);
    bench.notes.add(1, "x").unwrap();
}

#[test]
fn a_second_read_goes_ahead_of_a_writer_that_waits_for_the_first() {
    let bench = Bench::new();
    std::thread::scope(|scope| {
        let guard = bench.notes.read().unwrap();
        scope.spawn(|| bench.notes.add(1, "late").unwrap());
        for _ in 0..50 {
            std::thread::sleep(std::time::Duration::from_millis(1));
            assert_eq!(bench.notes.get(1).unwrap(), None);
        }
        drop(guard);
    });
    assert!(bench.notes.get(1).unwrap().is_some());
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Unruly(u64);

static OTHERS: OnceLock<(Store, PUnruly, PNotes)> = OnceLock::new();

#[persistent]
impl Unruly {
    fn use_handles(&mut self) -> Vec<Result<(), pronto::Error>> {
        let (store, itself, other) = OTHERS.get().unwrap();
        vec![
            itself.count(),
            itself.read().map(drop),
            other.get(1).map(drop),
            itself.checkpoint(),
            store.sync(),
        ]
    }

    fn count(&mut self) {
        self.0 += 1;
    }

    fn count_then_abort(&mut self) {
        self.0 += 100;
        std::process::abort();
    }
}

#[test]
fn a_method_that_uses_a_handle_gets_an_error() {
    let store = Store::in_memory().unwrap();
    let others = (
        store.clone(),
        store.get_or_create("a").unwrap(),
        store.get_or_create("b").unwrap(),
    );
    let (_, unruly, _) = OTHERS.get_or_init(|| others);
    for outcome in unruly.use_handles().unwrap() {
        assert_error!(outcome, NestedCall, "as an argument");
    }
    unruly.verify().unwrap();
}

#[test]
fn a_call_that_aborts_the_process_is_never_replayed() {
    if let Some(role) = child_role() {
        let store = Store::options()
            .logging(Logging::Async)
            .open(&role[0])
            .unwrap();
        let unruly: PUnruly = store.get_or_create("unruly").unwrap();
        unruly.count().unwrap();
        say("counted");
        unruly.count_then_abort().unwrap();
    }
    let dir = temp_dir();
    let (status, lines) = Child::spawn(&[&dir.path().display()]).end();
    assert!(!status.success() && lines == ["counted"]);
    let unruly: PUnruly = Store::open(&dir).unwrap().get_object("unruly").unwrap();
    assert_eq!(unruly.read().unwrap().0, 1);
}

#[test]
fn a_call_from_a_thread_local_destructor_is_logged() {
    struct Farewell(PNotes);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.add(2, "farewell").unwrap();
        }
    }
    thread_local!(static FAREWELL: std::cell::OnceCell<Farewell> = const { std::cell::OnceCell::new() });
    let bench = Bench::with(Store::options().logging(Logging::Async));
    let notes = bench.notes.clone();
    let work = move || {
        FAREWELL.with(|cell| {
            cell.get_or_init(|| Farewell(notes))
                .0
                .add(1, "hello")
                .unwrap()
        })
    };
    std::thread::spawn(work).join().unwrap();
    assert_eq!(edits_after_kill(&bench), 2);
}
