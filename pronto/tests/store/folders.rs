//! A store is the folder that was opened, whatever becomes of its path and whatever else is in it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::mpsc::channel;

use pronto::prelude::*;
use pronto::{Durability, Snapshots};
use pronto_files::tools::Files;
use pronto_testkit::sim::{Device, Fault, SimDisk};
use pronto_testkit::{contents, eventually, files_ending, flip_byte, temp_dir};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

/// Makes a closed store whose note 0 is `text`.
fn store_saying(dir: &Path, text: &str) {
    let store = Store::open(dir).unwrap();
    let notes: PNotes = store.get_or_create("notes").unwrap();
    notes.add(0, text).unwrap();
    store.close().unwrap();
}

fn note(dir: &Path, id: u64) -> Option<String> {
    let notes: PNotes = Store::open(dir).unwrap().get_object("notes").unwrap();
    notes.get(id).unwrap()
}

/// Touches files in every way that a writer can.
fn work(store: &Store, backup: &Path) {
    let notes: PNotes = store.get_object("notes").unwrap();
    (1..20).for_each(|id| drop(notes.add(id, &"x".repeat(9000)).unwrap()));
    notes.snapshot().unwrap();
    notes.checkpoint().unwrap();
    notes.add(1, "later").unwrap();
    notes.verify().unwrap();
    store.get_or_create::<PNotes>("passing").unwrap();
    assert!(store.remove_object("passing").unwrap());
    store.scrub().unwrap();
    store.backup(backup).unwrap();
    store.close().unwrap();
}

#[test]
fn a_link_that_is_pointed_elsewhere_takes_no_writer_reader_or_command_along() {
    let dir = temp_dir();
    let [first, second, link, copy, other_copy] =
        ["first", "second", "link", "copy", "other"].map(|name| dir.path().join(name));
    store_saying(&first, "first");
    store_saying(&second, "second");
    symlink(&first, &link).unwrap();
    let writer = Store::open(&link).unwrap();
    let reader = Store::options().read_only(true).open(&link).unwrap();
    let command = Files::open(&link, |_| {}).unwrap();
    fs::remove_file(&link).unwrap();
    symlink(&second, &link).unwrap();
    let untouched = contents(&second);

    work(&writer, &copy);
    let followed: PNotes = reader.get_object("notes").unwrap();
    assert_eq!(followed.get(1).unwrap().unwrap(), "later");
    flip_byte(&files_ending(&first, ".checkpoint")[0], 100);
    let repaired = command.repair().unwrap();
    assert!(repaired[0].findings[0].path.starts_with(&link));
    command.backup(&other_copy).unwrap();

    assert!(contents(&second) == untouched);
    for dir in [first, copy, other_copy] {
        assert_eq!(note(&dir, 0).unwrap(), "first");
        assert_eq!(note(&dir, 1).unwrap(), "later");
    }
}

#[test]
fn a_writer_goes_with_its_folder_and_leaves_a_new_store_at_the_old_path_alone() {
    let dir = temp_dir();
    let [path, moved, copy] = ["store", "moved", "copy"].map(|name| dir.path().join(name));
    store_saying(&path, "old");
    let writer = Store::open(&path).unwrap();
    fs::rename(&path, &moved).unwrap();
    assert_error!(Store::open(&moved), Locked);
    store_saying(&path, "new");
    let untouched = contents(&path);
    work(&writer, &copy);
    assert!(contents(&path) == untouched);
    assert_eq!(note(&moved, 1).unwrap(), "later");
}

#[test]
fn calls_fail_once_the_folder_is_deleted_and_its_successor_is_left_alone() {
    for durability in [Durability::default(), Durability::Power] {
        let options = Store::options().snapshots(Snapshots::Manual);
        let bench = Bench::with(options.durability(durability));
        bench.fill(0..1);
        bench.store.sync().unwrap();
        eventually("it is deleted", || fs::remove_dir_all(&bench.dir).is_ok());
        store_saying(bench.dir.path(), "successor");
        let untouched = contents(&bench.dir);

        assert!(bench.store.sync().is_err(), "with nothing new to sync");
        // One call is enough, so it is not the need for a new segment that brings it out.
        let is_refused = bench.notes.add(1, "lost").is_err();
        eventually("the store notices", || {
            is_refused || bench.notes.stats().background_error.is_some()
        });
        let path = bench.dir.path().to_str().unwrap();
        let outcomes = [
            bench.notes.add(2, "refused").map(drop),
            bench.notes.checkpoint(),
            bench.store.sync(),
            bench.store.objects().map(drop),
            bench.store.get_or_create::<PNotes>("new").map(drop),
            bench.store.remove_object("other").map(drop),
            bench.store.close(),
        ];
        for outcome in outcomes {
            let message = outcome.unwrap_err().to_string();
            assert!(
                message.contains("has been deleted") && message.contains(path),
                "{message}"
            );
        }
        assert!(contents(&bench.dir) == untouched);
    }
}

#[test]
fn stray_files_are_overlooked_and_left_alone() {
    let (dir, copy) = (temp_dir(), temp_dir());
    for name in [".DS_Store", "._store", ".gitkeep", ".nfs000000000001"] {
        fs::write(dir.path().join(name), "stray").unwrap();
        fs::write(copy.path().join(name), "stray").unwrap();
    }
    store_saying(dir.path(), "mine");
    let object = files_ending(&dir, "manifest-a")[0].with_file_name("");
    let name = object.file_name().unwrap().to_str().unwrap();
    let limbo = name.replace(".object", ".limbo");
    let beside = [
        format!("._{name}"),
        format!("._{limbo}"),
        format!("Copy of {name}"),
    ];
    let inside = [
        "._manifest-a",
        "._00000001-0000000000000001.segment",
        ".DS_Store",
    ];
    let beside = beside.map(|name| dir.path().join(name));
    let strays = [beside, inside.map(|name| object.join(name))].concat();
    (strays.iter()).for_each(|path| fs::write(path, "stray").unwrap());

    let store = Store::open(&dir).unwrap();
    assert_eq!(store.objects().unwrap(), ["notes"]);
    work(&store, copy.path());
    let checked = Files::open(dir.path(), |_| {}).unwrap().check().unwrap();
    assert!(checked.len() == 1 && checked[0].findings.is_empty());
    assert_eq!(note(copy.path(), 0).unwrap(), "mine");
    assert!(strays.iter().all(|path| path.exists()));
}

/// A store with three calls on an object whose folder cannot be renamed, as on overlayfs.
fn with_an_unmovable_object(seed: u64) -> (SimDisk, Store) {
    let disk = SimDisk::new(Device::Block, seed);
    let options = Store::options().simulated(disk.clone());
    let store = options.open("/store").unwrap();
    let notes: PNotes = store.get_or_create("notes").unwrap();
    (0..3).for_each(|id| drop(notes.add(id, "old").unwrap()));
    store.sync().unwrap();
    disk.fail_once(disk.steps(), Fault::CrossDevice);
    (disk, store)
}

/// The calls of "notes", which a reader and then a writer must agree on. Nothing of a removed
/// object may be left after that.
fn calls_on(disk: &SimDisk) -> Option<u64> {
    let [read, written] = [true, false].map(|read_only| {
        let options = Store::options().simulated(disk.clone());
        let store = options.read_only(read_only).open("/store").unwrap();
        let calls = match store.get_object::<PNotes>("notes") {
            Err(pronto::Error::NotFound { .. }) => None,
            notes => Some(notes.unwrap().all().unwrap().edits),
        };
        assert_eq!(store.objects().unwrap().len(), calls.iter().len());
        calls
    });
    assert_eq!(read, written);
    assert!(
        read.is_some() || disk.files().len() == 1,
        "{:?}",
        disk.files()
    );
    read
}

#[test]
fn an_object_whose_folder_cannot_be_renamed_is_removed_whole_or_not_at_all() {
    for seed in 0..12 {
        let (disk, store) = with_an_unmovable_object(seed);
        let (sender, wrecks) = channel();
        disk.before_each_step(move |disk, step| {
            if step.action.changes_disk() {
                sender
                    .send([disk.power_cut(), disk.process_kill()])
                    .unwrap();
            }
        });
        let found = || Vec::from_iter(wrecks.try_iter().flatten().map(|it| calls_on(&it)));
        assert!(store.remove_object("notes").unwrap());
        assert_eq!(disk.failures(), 1);
        assert!(found().iter().all(|calls| matches!(calls, None | Some(3))));
        let notes: PNotes = store.get_or_create("notes").unwrap();
        assert!(found().iter().all(|calls| matches!(calls, None | Some(0))));
        disk.clear_hook();
        notes.add(0, "new").unwrap();
        store.sync().unwrap();
        assert_eq!(calls_on(&disk.power_cut()), Some(1));
    }
}

#[test]
fn a_removal_that_fails_halfway_does_not_take_the_next_object_of_that_name() {
    for step in 0.. {
        let (disk, store) = with_an_unmovable_object(step);
        let left = std::sync::Mutex::new(step);
        disk.before_each_step(move |disk, now| {
            let mut left = left.lock().unwrap();
            if disk.failures() == 1 && left.checked_sub(1).map(|less| *left = less).is_none() {
                disk.fail_once(now.number, Fault::Io);
            }
        });
        if store.remove_object("notes").is_ok() {
            assert!(step > 5);
            break;
        }
        let notes: PNotes = store.get_or_create("notes").unwrap();
        notes.add(0, "new").unwrap();
        store.sync().unwrap();
        let edits = notes.all().unwrap().edits;
        assert!(edits == 1 || edits == 4);
        assert_eq!(calls_on(&disk.power_cut()), Some(edits));
    }
}
