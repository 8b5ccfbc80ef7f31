//! Small disks, full ones, and the limits of a process.
#![cfg(target_os = "linux")]

mod full;
mod limits;
mod volume;

use std::collections::BTreeMap;
use std::ops::Range;

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_testkit::{eventually, temp_dir, total_size};
use serde::{Deserialize, Serialize};

use self::volume::{Kind, Volume, on_each};

const KB: u64 = 1 << 10;
const MB: u64 = 1 << 20;

/// Pages of text, each with the number of the write that it comes from.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Pages(BTreeMap<u64, (u64, String)>);

#[persistent]
impl Pages {
    pub fn put(&mut self, page: u64, write: u64, text: &str) {
        self.0.insert(page, (write, text.to_owned()));
    }

    pub fn keep_first(&mut self, pages: u64) {
        self.0.split_off(&pages);
    }

    pub fn writes(&self) -> Vec<u64> {
        self.0.values().map(|(write, _)| *write).collect()
    }
}

fn text(bytes: u64) -> String {
    "x".repeat(bytes as usize)
}

/// Goes round `count` pages of `bytes` each.
#[track_caller]
fn overwrite(pages: &PPages, count: u64, bytes: u64, writes: Range<u64>) {
    let text = text(bytes);
    for write in writes {
        pages.put(write % count, write, &text).unwrap();
    }
}

/// Checks what [`overwrite`] has left in `name`, when it stopped before write number `end`.
#[track_caller]
fn assert_holds(store: &Store, name: &str, count: u64, end: u64) {
    let mut writes = store.get_object::<PPages>(name).unwrap().writes().unwrap();
    writes.sort_unstable();
    assert_eq!(writes, Vec::from_iter(end - count..end));
}

#[test]
fn a_small_state_is_overwritten_for_ever_on_a_volume_of_64_mb() {
    on_each(64 * MB, |volume| {
        let store = volume.open();
        let pages: PPages = store.get_or_create("pages").unwrap();
        overwrite(&pages, 5, 20 * KB, 0..4000);
        assert!(total_size(volume.path()) < 48 * MB);
        pages.checkpoint().unwrap();
        store.close().unwrap();
        assert_holds(&volume.open(), "pages", 5, 4000);
    });
}

#[test]
fn three_times_the_state_and_16_mb_are_enough_for_calls_batches_and_snapshots() {
    const COUNT: u64 = 64;
    const PAGE: u64 = 128 * KB;
    on_each(3 * COUNT * PAGE + 16_000_000, |volume| {
        let store = volume.open();
        let pages: PPages = store.get_or_create("pages").unwrap();
        overwrite(&pages, COUNT, PAGE, 0..160);
        pages.snapshot().unwrap();
        for first in (160..320).step_by(8) {
            let batch = pages.batch(|pages| {
                overwrite(pages, COUNT, PAGE, first..first + 8);
                Ok(())
            });
            batch.unwrap();
        }
        store.close().unwrap();
        assert_holds(&volume.open(), "pages", COUNT, 320);
    });
}

#[test]
fn a_log_that_nobody_checkpoints_is_replaced_before_a_call_is_refused() {
    let options = Store::options().snapshots(Snapshots::Manual);
    let store = options.disk_budget(4 * MB).open_in_memory().unwrap();
    let pages: PPages = store.get_or_create("pages").unwrap();
    overwrite(&pages, 5, 20 * KB, 0..50);
    assert_eq!(pages.stats().checkpoints, 0);
    overwrite(&pages, 5, 20 * KB, 50..600);
    assert!((2..20).contains(&pages.stats().checkpoints));
    assert_holds(&store, "pages", 5, 600);
    store.close().unwrap();
}

#[test]
fn objects_that_are_written_side_by_side_share_a_volume() {
    const PAGE: u64 = 32 * KB;
    let counts = [1, 2, 4, 8, 16, 64, 64, 160];
    on_each(
        3 * counts.iter().sum::<u64>() * PAGE + 16_000_000,
        |volume| {
            let store = &volume.open();
            std::thread::scope(|scope| {
                for (index, count) in counts.into_iter().enumerate() {
                    let pages: PPages = store.get_or_create(&index.to_string()).unwrap();
                    scope.spawn(move || overwrite(&pages, count, PAGE, 0..200));
                }
            });
            store.close().unwrap();
            let store = volume.open();
            for (index, count) in counts.into_iter().enumerate() {
                assert_holds(&store, &index.to_string(), count, 200);
            }
        },
    );
}

#[test]
fn many_small_objects_take_each_others_room_in_turn() {
    let store = Store::options().disk_budget(2_400_000).open_in_memory();
    let store = store.unwrap();
    let names = Vec::from_iter((0..24).map(|it| it.to_string()));
    let open = |name: &String| store.get_or_create::<PPages>(name).unwrap();
    let all = Vec::from_iter(names.iter().map(open));
    for round in 0..3 {
        for pages in &all {
            overwrite(pages, 1, 4 * KB, round * 10..round * 10 + 10);
        }
    }
    names.iter().for_each(|it| assert_holds(&store, it, 1, 30));
    store.close().unwrap();
}

fn kept_builds(store: &std::path::Path) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(store)
        .unwrap()
        .map(|it| it.unwrap().path());
    Vec::from_iter(paths.filter(|it| it.to_string_lossy().contains("/pronto-build-")))
}

#[test]
fn a_kept_build_takes_only_room_that_the_data_can_spare() {
    let program = std::fs::metadata("/proc/self/exe").unwrap().len();
    let dir = temp_dir();
    let store = Store::options()
        .disk_budget(7 * program)
        .open(&dir)
        .unwrap();
    overwrite(&store.get_or_create("pages").unwrap(), 5, KB, 0..5);
    assert!(kept_builds(dir.path()).is_empty());

    let Some(mut volume) = Volume::new(Kind::Tmpfs, 9 * program).filter(|_| crate::HAS_IMAGES)
    else {
        return;
    };
    // A process makes its copies ever more slowly, so this needs one of its own.
    crate::resources::alone(|| {
        let store = volume.open();
        let pages: PPages = store.get_or_create("pages").unwrap();
        overwrite(&pages, 5, 20 * KB, 0..5);
        eventually("the build is copied", || {
            kept_builds(&volume.path())
                .iter()
                .map(total_size)
                .sum::<u64>()
                == program
        });
        volume.fill();
        overwrite(&pages, 5, 20 * KB, 5..500);
        assert!(kept_builds(&volume.path()).is_empty());
        assert_holds(&store, "pages", 5, 500);
    });
}
