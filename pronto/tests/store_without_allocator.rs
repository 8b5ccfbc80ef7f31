//! The tests that must also hold in a program with no `pronto::Allocator`.

#[path = "store/shared/mod.rs"]
#[allow(dead_code, reason = "the other binary uses the rest")]
mod shared;

use pronto::prelude::*;

const HAS_IMAGES: bool = false;

#[test]
fn a_snapshot_is_a_checkpoint_and_stats_say_why() {
    let bench = shared::Bench::new();
    bench.notes.add(1, "one").unwrap();
    bench.notes.snapshot().unwrap();
    let stats = bench.notes.stats();
    assert_eq!(
        (stats.checkpoints, stats.images, stats.log_bytes),
        (1, 0, 0)
    );
    assert!(stats.images_off.unwrap().contains("pronto::Allocator"));
}
