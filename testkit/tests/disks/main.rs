//! What all the disks must agree on, and what only the real one can show.

mod sim;

use pronto_files::storage::*;
use pronto_testkit::sim::{Device, SimDisk};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, fs, io, process, thread};

fn on_every_disk(mut test: impl FnMut(&dyn Disk, &Path)) {
    test(&OsDisk, tempfile::tempdir().unwrap().path());
    let dir = tempfile::tempdir().unwrap();
    test(&*Arc::new(OsDisk).enter(dir.path()).unwrap(), dir.path());
    test(&MemoryDisk::default(), "/".as_ref());
    test(&SimDisk::new(Device::Block, 0), "/".as_ref());
    test(&SimDisk::new(Device::Pmem, 0), "/".as_ref());
}

fn contents(disk: &dyn Disk, path: &Path) -> io::Result<Vec<u8>> {
    let file = disk.open(path, Access::Read)?;
    let mut bytes = vec![0xff; file.size()? as usize + 9];
    let read = file.read_at(&mut bytes, 0)?;
    bytes.truncate(read);
    Ok(bytes)
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Makes one random request, and describes what came of it.
fn random_request(disk: &dyn Disk, root: &Path, rng: &mut fastrand::Rng) -> io::Result<String> {
    let names = ["a", "b", "c", "a/a", "a/b", "b/a", "a/a/a"];
    let [path, other] = [(); 2].map(|()| root.join(rng.choice(names).unwrap()));
    let (offset, bytes) = (rng.u64(..1500), vec![rng.u8(1..); rng.usize(..700)]);
    match rng.u8(..11) {
        0 => disk.create_dir(&path)?,
        1 => disk.remove(&path)?,
        // Linux picks among several reasons to refuse a rename in an order of its own.
        2 => return Ok(disk.rename(&path, &other).is_ok().to_string()),
        3 => disk.sync_dir(&path)?,
        4 => return Ok(format!("{:?}", disk.list(&path)?)),
        5 => disk.open(&path, Access::Create)?.write_at(&bytes, offset)?,
        6 => disk.open(&path, Access::Write)?.write_at(&bytes, offset)?,
        7 => disk.open(&path, Access::Write)?.truncate(offset)?,
        8 => disk.open(&path, Access::Write)?.allocate(offset)?,
        9 => {
            let (file, start) = (disk.open(&path, Access::Write)?, offset as usize);
            let mut mapping = file.map(start + bytes.len(), Pace::Bulk)?;
            mapping.write(start, &bytes, Route::Streamed);
            mapping.fence();
        }
        _ => {}
    }
    Ok(format!("{:?}", contents(disk, &path)?))
}

#[test]
fn the_disks_in_memory_answer_as_the_real_one_does() {
    let seed = setting("PRONTO_SEED", 1);
    let mut real = None;
    on_every_disk(|disk, root| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let answers: Vec<_> = (0..setting("PRONTO_ROUNDS", 3_000))
            .map(|_| random_request(disk, root, &mut rng).map_err(|error| error.kind()))
            .collect();
        let real = real.get_or_insert_with(|| answers.clone());
        for (index, (answer, real)) in answers.iter().zip(real.iter()).enumerate() {
            assert_eq!(answer, real, "{disk:?}, request {index}, seed {seed}");
        }
    });
}

#[test]
fn mapped_writes_reach_the_file_and_paging_changes_no_byte() {
    const SIZE: usize = 3 << 20;
    for pace in [Pace::Bulk, Pace::Synced] {
        on_every_disk(|disk, root| {
            let path = root.join("segment");
            let file = disk.open(&path, Access::Create).unwrap();
            file.write_at(b"header", 0).unwrap();
            file.allocate(SIZE as u64).unwrap();
            let mut mapping = file.map(SIZE, pace).unwrap();
            drop(file);
            mapping.write(4093, &[1; 9], Route::Cached);
            mapping.write(SIZE - 777, &[2; 777], Route::Streamed);
            mapping.fence();
            mapping.mark(8, 0x0403);
            let pager = mapping.pager();
            drop(mapping);
            for range in [3..9000, SIZE - 1..SIZE, SIZE..SIZE] {
                pager.prefault(range.clone());
                pager.sync(range).unwrap();
            }

            let mut expected = vec![0; SIZE];
            expected[..10].copy_from_slice(b"header\0\0\x03\x04");
            expected[4093..4102].fill(1);
            expected[SIZE - 777..].fill(2);
            assert!(contents(disk, &path).unwrap() == expected, "{disk:?}");
        });
    }
}

#[test]
fn a_mapping_refuses_to_leave_its_bounds() {
    on_every_disk(|disk, root| {
        let file = disk.open(&root.join("segment"), Access::Create).unwrap();
        file.allocate(128).unwrap();
        assert!(file.map(129, Pace::Bulk).is_err());
        let mut mapping = file.map(64, Pace::Bulk).unwrap();
        let misuses: [fn(&mut dyn Mapping); 5] = [
            |mapping| mapping.write(60, &[0; 5], Route::Cached),
            |mapping| mapping.write(usize::MAX, &[0; 2], Route::Streamed),
            |mapping| mapping.mark(64, 0),
            |mapping| mapping.mark(4, 0),
            |mapping| _ = mapping.pager().sync(0..65),
        ];
        for misuse in misuses {
            assert!(catch_unwind(AssertUnwindSafe(|| misuse(&mut *mapping))).is_err());
        }
    });
}

#[test]
fn a_file_opened_for_reading_cannot_be_changed() {
    on_every_disk(|disk, root| {
        let path = root.join("file");
        disk.open(&path, Access::Create)
            .unwrap()
            .write_at(b"kept", 0)
            .unwrap();
        let file = disk.open(&path, Access::Read).unwrap();
        assert!(file.write_at(b"x", 0).is_err() && file.truncate(0).is_err());
        assert!(file.allocate(9).is_err() && file.map(4, Pace::Bulk).is_err());
    });
}

#[test]
fn a_folder_has_one_lock_at_a_time() {
    on_every_disk(|disk, root| {
        let held = disk.lock(root).unwrap();
        assert_eq!(disk.lock(root).unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(held);
        disk.lock(root).unwrap();
    });
}

#[test]
fn a_lock_is_free_at_once_while_other_threads_spawn_children() {
    let (dir, done) = (tempfile::tempdir().unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let spawned = (0..30).all(|_| process::Command::new("true").status().is_ok());
            done.store(true, Relaxed);
            assert!(spawned);
        });
        while !done.load(Relaxed) {
            OsDisk.lock(dir.path()).unwrap();
        }
    });
}

#[test]
fn files_and_folders_are_private_to_their_owner() {
    let dir = tempfile::tempdir().unwrap();
    let (folder, file) = (dir.path().join("store"), dir.path().join("store/file"));
    OsDisk.create_dir(&folder).unwrap();
    OsDisk.open(&file, Access::Create).unwrap();
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&folder), mode(&file)), (0o700, 0o600));
}

#[test]
fn allocating_claims_the_space_of_holes_too() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("sparse");
    let file = OsDisk.open(&path, Access::Create).unwrap();
    file.write_at(b"kept", 1 << 19).unwrap();
    file.allocate(1 << 20).unwrap();
    assert!(fs::metadata(&path).unwrap().blocks() * 512 >= 1 << 20);
    assert_eq!(
        &contents(&OsDisk, &path).unwrap()[1 << 19..][..5],
        b"kept\0"
    );
}

#[test]
fn a_pipe_in_a_files_place_is_an_error_and_no_hang() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("pipe");
    assert!(
        process::Command::new("mkfifo")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    let error = OsDisk.open(&path, Access::Read).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[test]
fn an_entered_folder_refuses_paths_outside_it() {
    let dir = tempfile::tempdir().unwrap();
    let inner = dir.path().join("store");
    OsDisk.create_dir(&inner).unwrap();
    let disk = Arc::new(OsDisk).enter(&inner).unwrap();
    let refused = disk.create_dir(&dir.path().join("store-2")).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::InvalidInput);
}

#[test]
fn removing_a_folder_follows_no_link() {
    let dir = tempfile::tempdir().unwrap();
    let [doomed, kept] = ["doomed", "kept"].map(|name| dir.path().join(name));
    fs::create_dir_all(doomed.join("images")).unwrap();
    fs::create_dir_all(kept.join("inside")).unwrap();
    std::os::unix::fs::symlink(&kept, doomed.join("images/link")).unwrap();
    OsDisk.remove(&doomed).unwrap();
    assert!(!doomed.exists() && kept.join("inside").exists());
}

#[test]
fn the_room_is_what_the_capacity_leaves() {
    let (disk, root) = (SimDisk::new(Device::Block, 0), Path::new("/"));
    assert_eq!(disk.room(root).unwrap(), Room::UNLIMITED);
    disk.set_capacity(Some(1000));
    let file = disk.open("/file".as_ref(), Access::Create).unwrap();
    file.allocate(300).unwrap();
    assert_eq!(disk.room(root).unwrap().free, 700);
    let real = OsDisk.room(&env::temp_dir()).unwrap();
    assert!((1..u64::MAX).contains(&real.free));
}
