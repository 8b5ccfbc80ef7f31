//! Read-only stores, alone and beside a live writer.

use std::sync::atomic::{AtomicBool, Ordering};

use pronto::prelude::*;
use pronto_testkit::{contents, copy_dir, files_ending, flip_byte, temp_dir};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

fn read_only(dir: impl AsRef<std::path::Path>) -> Store {
    Store::options().read_only(true).open(dir).unwrap()
}

#[test]
fn it_changes_no_byte_even_of_a_crashed_and_damaged_store() {
    let (bench, dir) = (Bench::new(), temp_dir());
    bench.fill(0..20);
    bench.store.sync().unwrap();
    copy_dir(&bench.dir, &dir);
    flip_byte(&files_ending(&dir, ".segment")[0], 40);
    let before = contents(&dir);

    let store = read_only(&dir);
    let notes: PNotes = store.get_object("notes").unwrap();
    assert_eq!(
        (notes.all().unwrap(), notes.recovery().repaired),
        (bench.notes.all().unwrap(), 1)
    );
    notes.verify().unwrap();
    assert_error!(notes.add(1, "x"), ReadOnly);
    assert_error!(notes.batch(|_| Ok(())), ReadOnly);
    assert_error!(notes.snapshot(), ReadOnly);
    assert_error!(store.get_or_create::<PNotes>("new"), ReadOnly);
    assert_error!(store.remove_object("notes"), ReadOnly);
    store.close().unwrap();
    assert_eq!(contents(&dir), before);
}

#[test]
fn it_catches_up_over_rollovers_checkpoints_and_restarts() {
    let bench = Bench::new();
    let follower: PNotes = read_only(&bench.dir).get_object("notes").unwrap();
    let follow = |calls| {
        assert_eq!(
            (follower.catch_up().unwrap(), follower.catch_up().unwrap()),
            (calls, 0)
        )
    };
    bench.fill(0..2);
    assert_eq!(follower.get(1).unwrap(), None);
    follow(2);
    bench.fill(2..3000);
    follow(2998);
    assert_eq!(follower.stats().rollbacks, 0, "it only replayed");
    bench.fill(0..5);
    bench.notes.checkpoint().unwrap();
    bench.fill(0..1);
    follow(6);
    bench.store.close().unwrap();
    let notes: PNotes = Store::open(&bench.dir)
        .unwrap()
        .get_object("notes")
        .unwrap();
    notes.add(0, "after the restart").unwrap();
    follow(1);
    assert_eq!(follower.all().unwrap(), notes.all().unwrap());
}

#[test]
fn beside_a_busy_writer_it_always_sees_a_prefix_with_all_that_was_acknowledged() {
    let (bench, done) = (Bench::new(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let follower: PNotes = read_only(&bench.dir).get_object("notes").unwrap();
            while !done.load(Ordering::Relaxed) {
                let acknowledged = bench.notes.stats().calls;
                follower.catch_up().unwrap();
                for notes in [
                    &follower,
                    &read_only(&bench.dir).get_object("notes").unwrap(),
                ] {
                    let state = notes.read().unwrap();
                    assert!(
                        state.edits >= acknowledged
                            && state.texts.keys().copied().eq(0..state.edits)
                    );
                }
            }
        });
        for round in (0..40).take_while(|_| !reader.is_finished()) {
            bench.fill(round * 200..(round + 1) * 200);
            if round % 3 == 0 {
                bench.notes.checkpoint()
            } else {
                bench.notes.snapshot()
            }
            .unwrap();
        }
        done.store(true, Ordering::Relaxed);
    });
}
