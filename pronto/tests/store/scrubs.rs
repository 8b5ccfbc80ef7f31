//! Scrubs on real files and threads: beside writers, on a schedule, and while the store closes.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pronto::prelude::*;
use pronto::{Error, Snapshots};
use pronto_testkit::{contents, eventually, files_ending, flip_byte, rounds};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

const OFTEN: Duration = Duration::from_millis(10);

/// A store with 100 notes in a checkpoint.
fn checkpointed(options: pronto::Options) -> Bench {
    let bench = Bench::with(options.snapshots(Snapshots::Manual));
    bench.fill(0..100);
    bench.notes.checkpoint().unwrap();
    bench
}

/// Deletes the checkpoint with its parity.
fn lose_checkpoint(bench: &Bench) -> std::path::PathBuf {
    let path = files_ending(&bench.dir, ".checkpoint").remove(0);
    fs::remove_file(path.with_extension("parity")).unwrap();
    fs::remove_file(&path).unwrap();
    path
}

#[test]
fn a_live_object_beyond_repair_is_written_again_from_memory() {
    let bench = checkpointed(Store::options());
    bench.fill(100..110);
    let lost = lose_checkpoint(&bench);
    for manifest in ["manifest-a", "manifest-b"] {
        fs::write(&files_ending(&bench.dir, manifest)[0], "").unwrap();
    }
    assert_eq!(bench.store.scrub().unwrap().discarded, [lost]);
    let reopened = bench.after_kill::<PNotes>("notes").unwrap();
    assert_eq!(reopened.all().unwrap(), bench.notes.all().unwrap());
}

#[test]
fn an_unopened_object_beyond_repair_is_an_error_and_the_rest_is_still_mended() {
    let bench = checkpointed(Store::options());
    bench.store.get_or_create::<PNotes>("other").unwrap();
    bench.store.close().unwrap();
    lose_checkpoint(&bench);
    let before = contents(&bench.dir);
    flip_byte(&files_ending(&bench.dir, ".checkpoint")[0], 30);
    let scrubbed = Store::open(&bench.dir).unwrap().scrub();
    assert_error!(scrubbed, Damaged, ".checkpoint", "calls 0 to 100");
    assert!(before == contents(&bench.dir));
}

#[test]
fn a_damaged_image_is_dropped() {
    for is_live in [false, true].into_iter().filter(|_| crate::HAS_IMAGES) {
        let mut bench = checkpointed(Store::options());
        bench.notes.snapshot().unwrap();
        if !is_live {
            bench.store.close().unwrap();
            bench.store = Store::open(&bench.dir).unwrap();
        }
        let pack = files_ending(&bench.dir, ".pages").remove(0);
        flip_byte(&pack, 100);
        assert_eq!(bench.store.scrub().unwrap().discarded, [pack]);
        assert!(files_ending(&bench.dir, ".pages").is_empty());
        let reopened = bench.after_kill::<PNotes>("notes").unwrap();
        assert_eq!(reopened.recovery().image_passed_over, None);
        assert_eq!(reopened.all().unwrap().edits, 100);
    }
}

#[test]
fn scrubs_beside_a_busy_writer_find_nothing() {
    let (bench, done) = (Bench::new(), AtomicBool::new(false));
    let reports: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !done.load(Relaxed)) {
                (0..20).for_each(|id| drop(bench.notes.add(id, &"x".repeat(2000)).unwrap()));
                match round % 4 {
                    0 => bench.notes.checkpoint(),
                    1 => bench.notes.snapshot(),
                    2 => bench.store.remove_object("brief").map(drop),
                    _ => bench.store.get_or_create::<PNotes>("brief").map(drop),
                }
                .unwrap();
            }
        });
        let reports = (0..rounds(30)).map(|_| bench.store.scrub()).collect();
        done.store(true, Relaxed);
        reports
    });
    for report in reports.into_iter().map(Result::unwrap) {
        assert_eq!((report.repaired, report.discarded), (vec![], vec![]));
    }
}

#[test]
fn a_scheduled_scrub_repairs_unasked() {
    let bench = checkpointed(Store::options().scrub_every(OFTEN));
    let path = files_ending(&bench.dir, ".checkpoint").remove(0);
    let whole = fs::read(&path).unwrap();
    flip_byte(&path, 100);
    eventually("a repair", || fs::read(&path).unwrap() == whole);
    bench.store.close().unwrap();
}

#[test]
fn a_scheduled_failure_reaches_sync() {
    let bench = checkpointed(Store::options());
    bench.store.close().unwrap();
    lose_checkpoint(&bench);
    let store = Store::options()
        .scrub_every(OFTEN)
        .open(&bench.dir)
        .unwrap();
    eventually("an error", || {
        matches!(store.sync(), Err(Error::Damaged { .. }))
    });
}

#[test]
fn a_scheduled_failure_in_an_open_object_reaches_its_stats_and_close() {
    let bench = checkpointed(Store::options().scrub_every(OFTEN));
    let sidecar = files_ending(&bench.dir, ".parity").remove(0);
    // A folder in the place of its draft keeps the sidecar from being written again.
    fs::create_dir(sidecar.with_extension("new")).unwrap();
    fs::remove_file(&sidecar).unwrap();
    eventually("an error", || {
        bench.notes.stats().background_error.is_some()
    });
    assert_error!(bench.store.close(), Io, ".new");
}

#[test]
fn a_scrub_reads_no_faster_than_its_rate() {
    const RATE: u64 = 500_000;
    let bench = checkpointed(Store::options().scrub_rate(RATE));
    let start = Instant::now();
    let bytes = bench.store.scrub().unwrap().bytes_read;
    assert!(bytes > 20_000);
    // Only a lower bound, which no load on the machine can break.
    assert!(start.elapsed().as_secs_f64() >= bytes as f64 / RATE as f64 - 0.02);
}

/// At one byte a second, these scrubs would take days.
#[test]
fn closing_or_dropping_the_store_ends_a_scrub() {
    let slow = || Store::options().scrub_rate(1).scrub_every(OFTEN);
    let Bench { notes, store, dir } = checkpointed(slow());
    std::thread::scope(|scope| {
        let scrub = scope.spawn(|| store.scrub());
        std::thread::sleep(OFTEN * 3);
        store.close().unwrap();
        assert_error!(scrub.join().unwrap(), Closed);
    });
    drop(notes);
    let store = slow().open(&dir).unwrap();
    std::thread::sleep(OFTEN * 3);
    assert_eq!(
        store.get_object::<PNotes>("notes").unwrap().stats().calls,
        100
    );
    drop(store);
    Store::open(&dir).unwrap();
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let bench = Bench::new();
    let reader = || Store::options().read_only(true);
    assert_error!(reader().open(&bench.dir).unwrap().scrub(), ReadOnly);
    assert_error!(reader().scrub_every(OFTEN).open(&bench.dir), InvalidInput);
    let restless = Store::options().scrub_every(Duration::ZERO);
    assert_error!(restless.open_in_memory(), InvalidInput, "scrub_every");
    assert_error!(
        Store::options().scrub_rate(0).open_in_memory(),
        InvalidInput
    );
}
