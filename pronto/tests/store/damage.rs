//! Each file of a store is damaged in turn, on the simulated disk, and met in each way.

use std::path::{Path, PathBuf};
use std::sync::mpsc::channel;

use pronto::{Handle, ScrubReport, Snapshots, Store};
use pronto_files::journal::Manifest;
use pronto_files::journal::slots;
use pronto_files::journal::{FileId, Folder};
use pronto_files::storage::{Access, Disk};
use pronto_testkit::sim::{Device, Fault, SimDisk};

use crate::shared::PNotes;

const CALLS: u64 = 30;

fn open(disk: &SimDisk) -> Store {
    let options = Store::options().snapshots(Snapshots::Manual).keep_calls(15);
    let options = options.scrub_rate(u64::MAX).simulated(disk.clone());
    options.open("/store").unwrap()
}

/// Two checkpoints, a sealed segment and an open one, all synced.
fn live() -> (SimDisk, Store, PNotes) {
    let disk = SimDisk::new(Device::Block, pronto_testkit::seed());
    let store = open(&disk);
    let notes: PNotes = store.get_or_create("notes").unwrap();
    for id in 0..CALLS {
        notes.add(id, "some text").unwrap();
        if id == 19 {
            notes.checkpoint().unwrap();
        }
    }
    store.sync().unwrap();
    (disk, store, notes)
}

#[track_caller]
fn assert_whole(store: &Store, calls: u64) -> PNotes {
    let notes: PNotes = store.get_object("notes").unwrap();
    let state = notes.all().unwrap();
    assert!(state.texts.keys().copied().eq(0..calls) && state.edits == calls);
    assert!(state.texts.values().all(|text| text == "some text"));
    notes
}

fn touched(report: ScrubReport) -> Vec<PathBuf> {
    [report.repaired, report.discarded].concat()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Delete,
    Zero,
    Flip,
    BadBlock,
}

/// Calls `meet` for each harm to each file, by its place in the sorted list. A harm that needs bytes
/// skips the empty marker.
fn each_harm(mut meet: impl FnMut(&dyn Fn(&SimDisk) -> PathBuf, Harm, bool)) {
    let files = live().0.files();
    let is_segment = |(path, _): &(PathBuf, u64)| path.to_string_lossy().ends_with("segment");
    let open_segment = files.iter().rposition(is_segment).unwrap();
    for (index, &(_, size)) in files.iter().enumerate() {
        for harm in [Harm::Delete, Harm::Zero, Harm::Flip, Harm::BadBlock] {
            let strike = |disk: &SimDisk| {
                let (path, size) = disk.files().remove(index);
                println!("{harm:?} {path:?}");
                match harm {
                    Harm::Delete => disk.remove(&path),
                    Harm::Zero => disk.lose(&path, 0..size),
                    Harm::Flip => disk.flip_bit(&path, 8 * 30),
                    Harm::BadBlock => disk.spoil(&path, 0..512),
                }
                .unwrap();
                path
            };
            if size > 0 || harm == Harm::Delete {
                meet(&strike, harm, index == open_segment);
            }
        }
    }
}

#[test]
fn opening_outlives_the_loss_of_any_one_small_file() {
    each_harm(|strike, harm, is_open_segment| {
        let disk = live().0.process_kill();
        let path = strike(&disk);
        let store = open(&disk);
        if is_open_segment && harm == Harm::Delete {
            // It may have had calls that were too new for the parity.
            crate::assert_error!(store.get_object::<PNotes>("notes"), Damaged, "from 31 on");
            return;
        }
        let repaired = assert_whole(&store, CALLS).recovery().repaired;
        let name = path.to_string_lossy();
        let is_newest = name.contains("00000003-") && name.ends_with("checkpoint");
        if is_open_segment || is_newest || name.contains("manifest") {
            assert_eq!(repaired, 1);
            assert!(touched(store.scrub().unwrap()).is_empty());
        }
    });
}

#[test]
fn a_scrub_mends_any_one_file_of_an_unopened_object() {
    each_harm(|strike, harm, is_open_segment| {
        let disk = live().0.process_kill();
        let store = open(&disk);
        let path = strike(&disk);
        if is_open_segment && harm == Harm::Delete {
            return crate::assert_error!(store.scrub(), Damaged, "is missing");
        }
        assert_eq!(store.scrub().unwrap().repaired, [path]);
        assert!(touched(store.scrub().unwrap()).is_empty());
        let after = open(&disk.power_cut());
        assert_eq!(assert_whole(&after, CALLS).recovery().repaired, 0);
    });
}

#[test]
fn a_scrub_mends_any_one_file_of_a_live_object_which_then_goes_on() {
    each_harm(|strike, _, _| {
        let (disk, store, notes) = live();
        let path = strike(&disk);
        assert_eq!(touched(store.scrub().unwrap()), [path]);
        notes.add(CALLS, "some text").unwrap();
        store.sync().unwrap();
        assert!(touched(store.scrub().unwrap()).is_empty());
        assert_whole(&open(&disk.power_cut()), CALLS + 1);
    });
}

#[test]
fn a_bad_block_past_the_end_of_the_log_does_no_harm() {
    for block in [1, 7] {
        let disk = live().0.process_kill();
        let range = block * 4096..(block + 1) * 4096;
        disk.spoil(&last(&disk, "segment"), range).unwrap();
        let store = open(&disk);
        store.scrub().unwrap();
        assert_whole(&store, CALLS);
    }
}

#[test]
fn opening_replaces_a_checkpoints_sidecar_that_cannot_be_read_at_all() {
    let disk = live().0.process_kill();
    let sidecar = last(&disk, "checkpoint").with_extension("parity");
    disk.spoil(&sidecar, 0..1 << 20).unwrap();
    let store = open(&disk);
    assert_eq!(assert_whole(&store, CALLS).recovery().repaired, 1);
    assert!(touched(store.scrub().unwrap()).is_empty());
}

#[test]
fn a_repair_that_finds_no_room_leaves_the_parity_for_the_next_opening() {
    let damaged = live().0.process_kill();
    let segment = last(&damaged, "segment");
    damaged.flip_bit(&segment, 8 * 30).unwrap();
    let trial = damaged.process_kill();
    let _whole = assert_whole(&open(&trial), CALLS);
    let mut failures = 0;
    for step in 0..trial.steps() {
        let disk = damaged.process_kill();
        let store = open(&disk);
        disk.fail_once(step, Fault::NoSpace);
        let _opened = store.get_object::<PNotes>("notes");
        failures += disk.failures();
        assert_whole(&open(&disk.process_kill()), CALLS);
    }
    assert!(failures > 3, "{failures}");
}

#[test]
fn a_manifest_whose_numbers_would_overflow_is_refused() {
    let edits: [fn(&mut Manifest); 4] = [
        |manifest| manifest.generation = u64::MAX - 2,
        |manifest| manifest.checkpoints[0].file.number = u64::MAX,
        |manifest| manifest.segments[0].size = u64::MAX,
        |manifest| manifest.checkpoints.clear(),
    ];
    for edit in edits {
        let disk = live().0.process_kill();
        let folder = folder(&disk);
        let mut found = slots::read(&folder).unwrap();
        edit(&mut found.manifest);
        for _slot in 0..2 {
            found.manifest.generation += 1;
            found.slots.write(&folder, &found.manifest).unwrap();
        }
        let opened = open(&disk).get_object::<PNotes>("notes");
        crate::assert_error!(opened, Damaged, "manifest");
    }
}

fn last(disk: &SimDisk, extension: &str) -> PathBuf {
    let mut paths = disk.files().into_iter().map(|(path, _)| path);
    let has_it = |path: &PathBuf| path.extension().is_some_and(|it| it == extension);
    paths.rfind(has_it).unwrap()
}

fn folder(disk: &SimDisk) -> Folder {
    Folder {
        disk: std::sync::Arc::new(disk.clone()),
        path: last(disk, "checkpoint").parent().unwrap().to_owned(),
        object: String::new(),
    }
}

fn bytes(disk: &SimDisk, path: &Path) -> Vec<u8> {
    let file = disk.open(path, Access::Read).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn parity_over_other_bytes_never_changes_good_ones() {
    use pronto_files::journal::{coverage, rebuild_sidecar};
    let (disk, store, _notes) = live();
    let path = last(&disk, "checkpoint");
    let good = bytes(&disk, &path);
    let file = FileId::from_name(path.file_name().unwrap().to_str().unwrap()).unwrap();
    let folder = folder(&disk);
    disk.flip_bit(&path, 300).unwrap();
    rebuild_sidecar(&folder, file, coverage(&folder, file).unwrap(), 3).unwrap();
    disk.flip_bit(&path, 300).unwrap();

    assert_eq!(
        touched(store.scrub().unwrap()),
        [path.with_extension("parity")]
    );
    assert_eq!(bytes(&disk, &path), good);
}

#[test]
fn a_power_cut_at_any_step_of_a_scrub_loses_nothing() {
    for is_live in [false, true] {
        let (mut disk, mut store, _notes) = live();
        if !is_live {
            disk = disk.process_kill();
            store = open(&disk);
        }
        for (path, _) in disk.files().iter().filter(|(_, size)| *size > 0) {
            disk.flip_bit(path, 8 * 30).unwrap();
        }
        let (sender, crashes) = channel();
        disk.before_each_step(move |disk, step| {
            if step.action.changes_disk() {
                sender.send(disk.power_cut()).unwrap();
            }
        });
        assert!(store.scrub().unwrap().repaired.len() >= 9);
        disk.clear_hook();
        for crashed in crashes.try_iter() {
            assert_whole(&open(&crashed), CALLS);
        }
    }
}
