//! Data that outgrows its volume, and volumes that someone else has filled.

use std::io::ErrorKind;

use pronto::prelude::*;
use pronto::{Error, Result, Snapshots};
use pronto_testkit::{Child, child_role, copy_dir, rng, say, temp_dir, total_size};

use super::volume::{self, on_each};
use super::{KB, MB, PPages, assert_holds, overwrite, text};

#[track_caller]
fn assert_refused(outcome: Result<()>) {
    let error = outcome.expect_err("there is no room");
    assert!(matches!(error, Error::Io { .. }), "{error:?}");
    assert_eq!(error.io_kind(), Some(ErrorKind::StorageFull), "{error}");
    assert!(error.to_string().contains("No space left"), "{error}");
}

/// Adds pages of `bytes` until one is refused, and returns how many there are then.
fn grow(pages: &PPages, bytes: u64, mut added: impl FnMut(u64)) -> u64 {
    let (text, mut count) = (text(bytes), pages.writes().unwrap().len() as u64);
    loop {
        match pages.put(count, count, &text) {
            Ok(()) => count += 1,
            refusal => {
                assert_refused(refusal);
                return count;
            }
        }
        added(count);
    }
}

#[test]
fn a_state_that_outgrows_its_volume_can_be_read_saved_and_shrunk() {
    on_each(4 * MB, |volume| {
        let store = volume.open();
        let pages: PPages = store.get_or_create("pages").unwrap();
        let count = grow(&pages, 3 * KB, drop);
        assert!((3 * MB / 2..2 * MB).contains(&(count * 3 * KB)), "{count}");
        assert_refused(pages.batch(|pages| pages.put(count, count, &text(MB))));
        assert_holds(&store, "pages", count, count);
        pages.checkpoint().unwrap();
        store.close().unwrap();
        assert!(total_size(volume.path()) < volume.size);

        let store = volume.open();
        assert_holds(&store, "pages", count, count);
        let pages: PPages = store.get_object("pages").unwrap();
        grow(&pages, 3 * KB, drop);
        pages.keep_first(100).unwrap();
        overwrite(&pages, 100, 3 * KB, 0..1500);
        store.close().unwrap();
        assert_holds(&volume.open(), "pages", 100, 1500);
    });
}

#[test]
fn a_writer_that_keeps_trying_does_not_have_the_object_rebuilt_each_time() {
    let store = Store::options()
        .disk_budget(8 * MB)
        .open_in_memory()
        .unwrap();
    let pages: PPages = store.get_or_create("pages").unwrap();
    let (count, text) = (grow(&pages, 30 * KB, drop), text(30 * KB));
    (0..1000).for_each(|_| assert_refused(pages.put(count, count, &text)));
    assert!(pages.stats().rollbacks < 100, "{:?}", pages.stats());
    pages.put(0, 0, "").unwrap();
}

#[test]
fn one_object_cannot_grow_into_the_room_that_anothers_checkpoint_needs() {
    on_each(4 * MB, |volume| {
        let store = volume.open();
        let [large, growing] = ["large", "growing"].map(|it| store.get_or_create(it).unwrap());
        overwrite(&large, 40, 32 * KB, 0..40);
        assert!(grow(&growing, 32 * KB, drop) > 16);
        large.checkpoint().unwrap();
        store.remove_object("growing").unwrap();
        overwrite(&large, 40, 32 * KB, 40..80);
        store.close().unwrap();
    });
}

#[test]
fn a_volume_that_is_full_to_the_last_byte_serves_reads_and_writes_resume() {
    on_each(8 * MB, |volume| {
        let (source, options) = (temp_dir(), Store::options().snapshots(Snapshots::Manual));
        let killed = options.open(&source).unwrap();
        overwrite(&killed.get_or_create("pages").unwrap(), 300, 3 * KB, 0..400);
        copy_dir(&source, volume.path());
        for _ in 0..2 {
            volume.fill();
            assert_holds(&volume.open(), "pages", 300, 400);
        }
        volume.fill();
        let store = volume.open();
        let pages: PPages = store.get_object("pages").unwrap();
        assert_refused(pages.put(0, 0, &text(MB)));
        assert_holds(&store, "pages", 300, 400);
        drop((pages, store));
        volume.clear(8 * MB);
        let store = volume.open();
        overwrite(&store.get_object("pages").unwrap(), 300, 3 * KB, 400..900);
        store.close().unwrap();
    });
}

#[test]
fn an_object_that_crashed_and_is_not_open_gives_up_the_unused_part_of_its_log() {
    let (source, dir) = (temp_dir(), temp_dir());
    let killed = Store::options().snapshots(Snapshots::Manual);
    let killed = killed.open(&source).unwrap();
    let idle: PPages = killed.get_or_create("idle").unwrap();
    killed.get_or_create::<PPages>("busy").unwrap();
    let mut writes = 0;
    while total_size(&source) < writes * 32 * KB + 2 * MB {
        overwrite(&idle, 1, 32 * KB, writes..writes + 1);
        writes += 1;
    }
    copy_dir(&source, &dir);
    let store = Store::options().disk_budget(total_size(&dir));
    let store = store.open(&dir).unwrap();
    overwrite(&store.get_object("busy").unwrap(), 4, 16 * KB, 0..200);
    assert_holds(&store, "idle", 1, writes);
    let idle: PPages = store.get_object("idle").unwrap();
    assert!(idle.recovery().crashed);
}

#[test]
fn a_kill_while_the_volume_is_full_loses_nothing_and_leaves_a_way_out() {
    const PAGE: u64 = 24 * KB;
    const DROPPED: u64 = 6;
    if let Some(role) = child_role() {
        let store = volume::open(Store::options(), &role[0], role[1].parse().ok()).unwrap();
        let pages: PPages = store.get_or_create("pages").unwrap();
        loop {
            let count = grow(&pages, PAGE, say);
            say(format_args!("{count} full"));
            pages.keep_first(count - DROPPED).unwrap();
            say(count - DROPPED);
        }
    }
    on_each(3 * MB, |volume| {
        let (mut rng, path) = (rng(), volume.path());
        let budget = volume.budget().map_or("none".into(), |it| it.to_string());
        for _ in 0..5 {
            let mut writer = Child::spawn(&[&path.display(), &budget]);
            let mut heard = std::iter::from_fn(|| writer.hear());
            let full = heard.find(|it| it.ends_with("full")).unwrap();
            let last = heard.take(rng.usize(..9)).last().unwrap_or(full);
            std::thread::sleep(std::time::Duration::from_micros(rng.u64(..30_000)));
            let last = writer.kill().pop().unwrap_or(last);
            let count: u64 = last.trim_end_matches(" full").parse().unwrap();
            let next = match last.ends_with("full") {
                true => count - DROPPED,
                false => count + 1,
            };
            let found = volume::open(Store::options().read_only(true), &path, None);
            let found = found.unwrap().get_object::<PPages>("pages").unwrap();
            let found = found.writes().unwrap();
            let is_found = |count| found.iter().copied().eq(0..count);
            assert!(is_found(count) || is_found(next), "{last}: {found:?}");
        }
        let store = volume.open();
        let pages: PPages = store.get_object("pages").unwrap();
        pages.keep_first(5).unwrap();
        overwrite(&pages, 5, PAGE, 0..200);
        store.close().unwrap();
    });
}
