//! Backups taken while writers and snapshots run.

use std::sync::atomic::{AtomicBool, Ordering};

use pronto::prelude::*;
use pronto_testkit::{contents, files_ending, flip_byte, temp_dir};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

#[test]
fn a_backup_holds_every_call_acknowledged_before_it_began() {
    let (bench, done) = (Bench::new(), AtomicBool::new(false));
    let read_only = Store::options().read_only(true).open(&bench.dir).unwrap();
    std::thread::scope(|scope| {
        let copier = scope.spawn(|| {
            for store in [&bench.store, &read_only].into_iter().cycle() {
                let (is_last, dir) = (done.load(Ordering::Relaxed), temp_dir());
                let acknowledged = bench.notes.stats().calls;
                store.backup(&dir).unwrap();
                let copy = Store::open(&dir)
                    .unwrap()
                    .get_object::<PNotes>("notes")
                    .unwrap()
                    .all()
                    .unwrap();
                assert!(copy.edits >= acknowledged && copy.texts.keys().copied().eq(0..copy.edits));
                if is_last {
                    break;
                }
            }
        });
        for round in (0..30).take_while(|_| !copier.is_finished()) {
            bench.fill(round * 300..(round + 1) * 300);
            if round % 2 == 0 {
                bench.notes.checkpoint()
            } else {
                bench.notes.snapshot()
            }
            .unwrap();
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_backup_has_unopened_objects_too_and_repairs_what_it_copies() {
    let (bench, dir) = (Bench::new(), temp_dir());
    bench.fill(0..50);
    let state = bench.notes.all().unwrap();
    bench.store.close().unwrap();
    flip_byte(&files_ending(&bench.dir, ".checkpoint")[0], 100);
    Store::open(&bench.dir).unwrap().backup(&dir).unwrap();
    let copy: PNotes = Store::open(&dir).unwrap().get_object("notes").unwrap();
    assert_eq!((copy.all().unwrap(), copy.recovery().repaired), (state, 0));
}

#[test]
fn a_backup_overwrites_nothing_and_an_unfinished_one_does_not_open() {
    let (bench, dir) = (Bench::new(), temp_dir());
    bench.store.backup(&dir).unwrap();
    let before = contents(&dir);
    assert_error!(bench.store.backup(&dir), NotAStore, "empty");
    assert_eq!(contents(&dir), before);

    let dir = temp_dir();
    for path in [
        files_ending(&bench.dir, ".checkpoint"),
        files_ending(&bench.dir, ".parity"),
    ]
    .concat()
    {
        std::fs::remove_file(path).unwrap();
    }
    assert_error!(bench.store.backup(&dir), Damaged);
    assert_error!(Store::open(&dir), NotAStore, "never finished");
}
