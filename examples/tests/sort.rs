//! The `sort` example. Like `kvserver` it installs an allocator, so the two cannot share a program.

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../sort.rs"]
mod sort;

use std::sync::Mutex;

use pronto::prelude::*;
use pronto_testkit::{Child, child_role, rng, say, seed, temp_dir};

use crate::sort::{PSort, Sort};

const THREADS: usize = 3;

/// Waits for the kill.
fn hang() -> ! {
    loop {
        std::thread::park();
    }
}

#[test]
fn a_sort_that_is_killed_twenty_times_gives_the_same_output() {
    const KILLS: usize = 20;
    /// There are 511 steps. A child takes at most this many, so each kill finds work undone.
    const STEPS: usize = 24;
    let count = pronto_testkit::rounds(1) as usize * (1 << 16);
    let new = || Sort::new(count, seed());
    let open = |dir: &str| Store::open(dir)?.get_or_create_with::<PSort>("sort", new);
    if let Some(role) = child_role() {
        let (sort, steps) = (open(&role[0]).unwrap(), Mutex::new(0..STEPS));
        let progress = |_: &_| say(steps.lock().unwrap().next().unwrap_or_else(|| hang()));
        if role[1] == "image" {
            sort.snapshot().unwrap();
        }
        return sort.run(THREADS, count / 256, progress).unwrap();
    }
    let (dir, mut random) = (temp_dir(), rng());
    let dir = dir.path().to_str().unwrap();
    for kill in 0..KILLS {
        let mut child = Child::spawn(&[&dir, &["image", "log", "log"][kill % 3]]);
        for _ in 0..random.usize(STEPS * 2 / 3..=STEPS) {
            child.hear().expect("it is still sorting");
        }
        child.kill();
    }
    let sort = open(dir).unwrap();
    assert!(!sort.read().unwrap().values.is_sorted());
    sort.run(THREADS, count / 256, |_| {}).unwrap();
    let mut expected = new().values;
    expected.sort_unstable();
    assert!(sort.read().unwrap().values == expected);
    assert_eq!(sort.stats().calls, 511, "each step ran once");
}
