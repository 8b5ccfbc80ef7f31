//! Snapshots that happen by themselves bound replay and disk use.

use std::time::Duration;

use pronto::prelude::*;
use pronto::{Durability, Logging, Snapshots};
use pronto_testkit::{eventually, files_ending, temp_dir, total_size};

use crate::shared::{Bench, PNotes};

#[test]
fn overwriting_for_ever_does_not_fill_the_disk() {
    let bench = Bench::new();
    let text = "x".repeat(100_000);
    for round in 0..4000 {
        bench.notes.add(round % 60, &text).unwrap();
    }
    eventually("the log is pruned", || {
        total_size(&bench.dir) < 250 << 20 && bench.notes.stats().log_bytes < 80 << 20
    });
    assert!(bench.notes.stats().checkpoints > 0);
    bench.store.close().unwrap();
    let notes: PNotes = Store::open(&bench.dir)
        .unwrap()
        .get_object("notes")
        .unwrap();
    assert_eq!(notes.read().unwrap().edits, 4000);
    assert!(total_size(&bench.dir) < 5 * 60 * 100_000);
}

#[test]
fn the_policy_can_ask_for_snapshots_or_turn_them_off() {
    for policy in [Snapshots::AfterCalls(20), Snapshots::AfterBytes(1000)] {
        let [asked, manual] = [policy, Snapshots::Manual]
            .map(|policy| Bench::with(Store::options().snapshots(policy)));
        manual.fill(0..50);
        asked.fill(0..50);
        eventually("a snapshot", || {
            asked.notes.stats().images + asked.notes.stats().checkpoints > 0
        });
        assert_eq!(
            manual
                .after_kill::<PNotes>("notes")
                .unwrap()
                .recovery()
                .replayed,
            50
        );
    }
}

#[test]
fn a_crash_loop_does_not_pile_up_segments() {
    let mut dir = temp_dir();
    for round in 0..40 {
        let (store, next) = (Store::open(&dir).unwrap(), temp_dir());
        let notes: PNotes = store.get_or_create("notes").unwrap();
        notes.add(round, "").unwrap();
        if round == 39 {
            eventually("a checkpoint", || files_ending(&dir, ".segment").len() < 30);
            assert_eq!(notes.read().unwrap().edits, 40);
        }
        store.backup(&next).unwrap();
        drop((store, notes));
        dir = next;
    }
}

#[test]
fn the_background_sync_follows_every_call() {
    let bench = Bench::new();
    for calls in 1..=3 {
        bench.fill(0..1);
        eventually("a sync", || bench.notes.stats().synced_calls == calls);
    }
}

#[test]
fn stats_give_sizes_counts_and_the_settings_in_force() {
    let options = Store::options()
        .durability(Durability::Power)
        .logging(Logging::Shared(2));
    let bench = Bench::with(options);
    let empty = bench.notes.stats();
    (0..5).for_each(|id| drop(bench.notes.add(id, &"x".repeat(10_000)).unwrap()));
    let stats = bench.notes.stats();
    assert_eq!((stats.calls, stats.synced_calls, stats.syncs), (5, 5, 5));
    assert_eq!(
        (stats.durability, stats.logging),
        (Durability::Power, Logging::Shared(2))
    );
    assert!((50_000..55_000).contains(&stats.log_bytes) && empty.log_bytes == 0);
    assert_eq!(
        stats.heap_bytes > empty.heap_bytes + 50_000,
        crate::HAS_IMAGES
    );

    bench.notes.checkpoint().unwrap();
    bench.notes.snapshot().unwrap();
    let stats = bench.notes.stats();
    assert!(
        stats.checkpoint_bytes > 50_000
            && stats.log_bytes == 0
            && stats.longest_pause > Duration::ZERO
    );
    assert_eq!(stats.image_bytes > 50_000, crate::HAS_IMAGES);
}
