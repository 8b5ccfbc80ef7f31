//! The simulator must produce every outcome that it promises, and no other.

use super::{contents, setting};
use pronto_files::storage::tree::locked;
use pronto_files::storage::{Access, Disk, File, Mapping, Pace, Route};
use pronto_testkit::sim::*;
use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

fn path() -> &'static Path {
    "/file".as_ref()
}

/// A disk with one durable file of `len` zeros.
fn disk_with_file(device: Device, len: u64) -> (SimDisk, Box<dyn File>) {
    let disk = SimDisk::new(device, setting("PRONTO_SEED", 1));
    let file = disk.open(path(), Access::Create).unwrap();
    file.allocate(len).unwrap();
    file.sync().unwrap();
    disk.sync_dir("/".as_ref()).unwrap();
    (disk, file)
}

fn disk_with_mapping(device: Device) -> (SimDisk, Box<dyn Mapping>) {
    let (disk, file) = disk_with_file(device, 1024);
    (disk, file.map(1024, Pace::Bulk).unwrap())
}

/// All that `view` sees over many power cuts.
fn outcomes<T: Ord>(disk: &SimDisk, view: impl Fn(&SimDisk) -> T) -> Vec<T> {
    let seen: BTreeSet<_> = (0..2_000).map(|_| view(&disk.power_cut())).collect();
    seen.into_iter().collect()
}

fn bytes_at<const N: usize>(offsets: [usize; N]) -> impl Fn(&SimDisk) -> [u8; N] {
    move |disk| {
        let bytes = contents(disk, path()).unwrap();
        offsets.map(|offset| bytes[offset])
    }
}

fn listing(disk: &SimDisk) -> String {
    let files = disk.files().into_iter();
    files
        .map(|(path, len)| format!("{}:{len} ", path.display()))
        .collect()
}

#[test]
fn each_unsynced_sector_keeps_any_of_its_versions() {
    let (disk, mut mapping) = disk_with_mapping(Device::Block);
    mapping.mark(0, 1);
    mapping.mark(0, 2);
    mapping.mark(512, 3);
    mapping.fence();
    let ends = bytes_at([0, 512]);
    assert_eq!(
        outcomes(&disk, &ends),
        [[0, 0], [0, 3], [1, 0], [1, 3], [2, 0], [2, 3]]
    );
    mapping.pager().sync(0..8).unwrap();
    assert_eq!(outcomes(&disk, &ends), [[2, 0], [2, 3]]);
}

#[test]
fn writes_tear_between_words_and_never_inside_one() {
    for device in [Device::Block, Device::Pmem] {
        let (disk, mut mapping) = disk_with_mapping(device);
        mapping.write(4, &[1; 12], Route::Cached);
        let seen = outcomes(&disk, bytes_at([4, 8, 15]));
        assert_eq!(seen, [[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 1, 1]]);
    }
}

#[test]
fn persistent_memory_is_sure_only_of_what_its_own_thread_fenced() {
    let (disk, mut mapping) = disk_with_mapping(Device::Pmem);
    thread::scope(|scope| _ = scope.spawn(|| mapping.write(0, &[1; 16], Route::Streamed)));
    mapping.mark(8, 2);
    mapping.fence();
    mapping.mark(16, 3);
    let seen = outcomes(&disk, bytes_at([0, 8, 16]));
    assert_eq!(seen, [[0, 2, 0], [0, 2, 3], [1, 2, 0], [1, 2, 3]]);
}

#[test]
fn a_sync_misses_streamed_writes_until_they_are_fenced() {
    let (disk, mut mapping) = disk_with_mapping(Device::Block);
    mapping.write(0, &[1], Route::Streamed);
    mapping.pager().sync(0..1).unwrap();
    assert_eq!(outcomes(&disk, bytes_at([0])), [[0], [1]]);
    mapping.fence();
    mapping.pager().sync(0..1).unwrap();
    assert_eq!(outcomes(&disk, bytes_at([0])), [[1]]);
}

#[test]
fn an_unsynced_length_or_truncation_may_be_forgotten() {
    let (disk, file) = disk_with_file(Device::Block, 0);
    file.write_at(&[1; 8], 0).unwrap();
    file.sync().unwrap();
    file.truncate(0).unwrap();
    file.allocate(9).unwrap();
    assert_eq!(
        outcomes(&disk, listing),
        ["/file:0 ", "/file:8 ", "/file:9 "]
    );
    assert!(outcomes(&disk, |disk| contents(disk, path()).unwrap()).contains(&vec![1; 8]));
    file.sync().unwrap();
    assert_eq!(
        outcomes(&disk, |disk| contents(disk, path()).unwrap()),
        [[0; 9]]
    );
}

#[test]
fn unsynced_names_are_forgotten_one_by_one() {
    let (disk, _) = disk_with_file(Device::Block, 1);
    let draft = disk.open("/draft".as_ref(), Access::Create).unwrap();
    draft.allocate(2).unwrap();
    draft.sync().unwrap();
    disk.rename("/draft".as_ref(), "/new".as_ref()).unwrap();
    disk.remove(path()).unwrap();
    let expected = [
        "",
        "/draft:2 ",
        "/draft:2 /file:1 ",
        "/file:1 ",
        "/file:1 /new:2 ",
        "/new:2 ",
    ];
    assert_eq!(outcomes(&disk, listing), expected);
    disk.sync_dir("/".as_ref()).unwrap();
    assert_eq!(outcomes(&disk, listing), ["/new:2 "]);
}

#[test]
fn a_synced_folder_is_lost_with_its_unsynced_name() {
    let disk = SimDisk::new(Device::Block, 1);
    disk.create_dir("/store".as_ref()).unwrap();
    disk.open("/store/file".as_ref(), Access::Create).unwrap();
    disk.sync_dir("/store".as_ref()).unwrap();
    assert_eq!(outcomes(&disk, listing), ["", "/store/file:0 "]);
}

#[test]
fn a_killed_process_leaves_its_writes_cached_and_its_locks_free() {
    let (disk, mut mapping) = disk_with_mapping(Device::Pmem);
    let _held = disk.lock("/".as_ref()).unwrap();
    mapping.mark(0, 1);
    let killed = disk.process_kill();
    mapping.mark(0, 2);
    killed.lock("/".as_ref()).unwrap();
    assert_eq!(bytes_at([0])(&killed), [1]);
    let file = killed.open(path(), Access::Write).unwrap();
    file.map(8, Pace::Bulk).unwrap().fence();
    assert_eq!(outcomes(&killed, bytes_at([0])), [[0], [1]]);
    file.sync().unwrap();
    assert_eq!(outcomes(&killed, bytes_at([0])), [[1]]);
}

#[test]
fn the_hook_sees_each_step_and_can_kill_the_process_inside_a_write() {
    let (disk, mut mapping) = disk_with_mapping(Device::Block);
    let (first, seen) = (disk.steps(), Arc::new(Mutex::new(BTreeSet::new())));
    let shared = seen.clone();
    disk.before_each_step(move |disk, step| {
        let kills = (0..200).map(|_| bytes_at([0, 1])(&disk.process_kill()));
        locked(&shared).extend(kills.map(|bytes| (step.number - first, step.action, bytes)));
    });
    mapping.write(0, &[1, 1], Route::Cached);
    mapping.mark(0, 0x0202);
    disk.clear_hook();
    mapping.fence();
    let stores = [[0, 0], [1, 0], [1, 1]].map(|bytes| (0, Action::Store, bytes));
    let expected = stores.into_iter().chain([(1, Action::Mark, [1, 1])]);
    assert_eq!(*locked(&seen), expected.collect());
}

#[test]
fn a_failed_sync_loses_sectors_unless_they_are_written_again() {
    let (disk, file) = disk_with_file(Device::Block, 1024);
    file.write_at(&[1; 1024], 0).unwrap();
    disk.fail_once(disk.steps(), Fault::Io);
    assert_eq!(file.sync().unwrap_err().raw_os_error(), Some(libc::EIO));
    file.write_at(&[2], 513).unwrap();
    file.sync().unwrap();
    let view = bytes_at([0, 512, 513]);
    assert_eq!(view(&disk.process_kill()), [1, 1, 2]);
    assert_eq!(outcomes(&disk, view), [[0, 1, 2]]);
}

#[test]
fn a_lasting_fault_strikes_what_it_can_until_healed() {
    let (disk, file) = disk_with_file(Device::Block, 0);
    disk.fail_from(disk.steps() + 1, Fault::NoSpace);
    file.sync().unwrap();
    for _ in 0..40 {
        let error = file.write_at(&[1; 100], 0).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }
    assert!((1..100).contains(&file.size().unwrap()), "partly written");
    assert_eq!(disk.failures(), 40);
    disk.heal();
    file.write_at(&[1; 100], 0).unwrap();
}

#[test]
fn a_full_disk_takes_what_fits_and_has_room_again_after_a_removal() {
    let (disk, _) = disk_with_file(Device::Block, 60);
    disk.set_capacity(Some(100));
    let other = disk.open("/other".as_ref(), Access::Create).unwrap();
    assert!(other.write_at(&[1; 50], 0).is_err() && other.allocate(50).is_err());
    assert_eq!((other.size().unwrap(), disk.used()), (40, 100));
    other.write_at(&[2; 40], 0).unwrap();
    disk.remove(path()).unwrap();
    other.allocate(100).unwrap();
}

#[test]
fn ignoring_any_one_site_can_lose_data() {
    let survives = |ignored: Option<Site>| {
        let sim = SimDisk::new(Device::Block, 1);
        ignored.into_iter().for_each(|site| sim.ignore(site));
        let disk: &dyn Disk = &sim;
        let file = disk.open(path(), Access::Create).unwrap();
        file.write_at(&[1; 1024], 0).unwrap();
        file.sync().unwrap();
        disk.sync_dir("/".as_ref()).unwrap();
        let mut mapping = file.map(8, Pace::Synced).unwrap();
        mapping.write(0, &[2], Route::Streamed);
        mapping.fence();
        mapping.pager().sync(0..1).unwrap();
        let states = outcomes(&sim, |disk| contents(disk, path()).ok());
        (states.len() == 1, sim.sites())
    };
    let (is_safe, sites) = survives(None);
    assert!(is_safe);
    assert_eq!(sites.len(), 4);
    for site in sites {
        assert_eq!(site.location.file(), file!());
        assert!(!survives(Some(site)).0, "{site}");
    }
}

#[test]
fn damage_shows_at_once_and_after_a_power_cut() {
    let (disk, file) = disk_with_file(Device::Block, 1024);
    file.write_at(&[7; 1024], 0).unwrap();
    disk.flip_bit(path(), 8 + 3).unwrap();
    disk.lose(path(), 512..4096).unwrap();
    let view = bytes_at([0, 1, 511, 512]);
    assert_eq!(view(&disk), [7, 15, 7, 0]);
    file.sync().unwrap();
    assert_eq!(outcomes(&disk, view), [[7, 15, 7, 0]]);
    assert!(disk.flip_bit(path(), 8 * 1024).is_err());
}

#[test]
fn a_seed_reproduces_its_crash_states() {
    let states = |seed| {
        let disk = SimDisk::new(Device::Block, seed);
        disk.open(path(), Access::Create)
            .unwrap()
            .write_at(&[1; 5000], 0)
            .unwrap();
        [(); 30].map(|()| contents(&disk.power_cut(), path()).ok())
    };
    assert!(states(5) == states(5) && states(5) != states(6));
}
