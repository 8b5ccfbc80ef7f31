//! What the process around a store may do: fork, close its standard descriptors, limit its files,
//! or be root.
#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_files::storage::{Access, Disk, LOCK_FILE, OsDisk};
use pronto_files::tools::Files;
use pronto_testkit::{Child, child_role, files, files_ending, say, temp_dir};
use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};

use crate::assert_error;
use crate::resources::alone;
use crate::shared::{Bench, PNotes};

pub fn limit(resource: Resource, most: u64) {
    let maximum = getrlimit(resource).maximum;
    let current = Some(most);
    setrlimit(resource, Rlimit { current, maximum }).unwrap();
}

#[test]
fn a_forked_child_does_not_keep_the_store_of_its_killed_parent_locked() {
    if let Some(role) = child_role() {
        let _store = Store::open(&role[0]).unwrap();
        let (mut started, signal) = std::io::pipe().unwrap();
        // SAFETY: the child only closes descriptors, sleeps and ends.
        let forked = unsafe { libc::fork() };
        drop(signal);
        if forked == 0 {
            // SAFETY: as above.
            unsafe {
                libc::close(1);
                libc::sleep(600);
                libc::_exit(0);
            }
        }
        std::io::copy(&mut started, &mut std::io::sink()).unwrap();
        say(forked);
        std::thread::sleep(std::time::Duration::from_secs(600));
    }
    let dir = temp_dir();
    // With this file there, both kinds of lock are taken.
    File::create(dir.path().join(LOCK_FILE)).unwrap();
    let mut writer = Child::spawn(&[&dir.path().display()]);
    let forked: i32 = writer.hear().unwrap().parse().unwrap();
    let beside_the_writer = Store::open(&dir).map(drop);
    writer.kill();
    let beside_its_child = Store::open(&dir);
    // SAFETY: it takes no pointer. The process is the one that was forked above, which sleeps.
    assert_eq!(unsafe { libc::kill(forked, libc::SIGKILL) }, 0);
    assert_error!(beside_the_writer, Locked);
    beside_its_child.unwrap();
}

#[test]
fn the_first_releases_lock_on_the_folder_counts_both_ways() {
    let dir = temp_dir();
    let old_writer = File::open(&dir).unwrap();
    old_writer.try_lock().unwrap();
    assert_error!(Store::open(&dir), Locked);
    old_writer.unlock().unwrap();
    let _store = Store::open(&dir).unwrap();
    assert!(old_writer.try_lock().is_err());
}

/// What the process has open under `dir`, by descriptor.
fn open_under(dir: &Path) -> Vec<PathBuf> {
    let dir = dir.canonicalize().unwrap();
    let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let is_under = |link: &PathBuf| fs::read_link(link).is_ok_and(|it| it.starts_with(&dir));
    descriptors.map(|it| it.path()).filter(is_under).collect()
}

#[test]
fn a_closed_store_holds_no_descriptor_though_its_handles_live() {
    let bench = Bench::new();
    bench.fill(0..1);
    assert!(!open_under(bench.dir.path()).is_empty());
    bench.store.close().unwrap();
    assert_eq!(open_under(bench.dir.path()), [""; 0].map(PathBuf::from));
}

#[test]
fn what_is_printed_to_closed_descriptors_does_not_reach_the_files() {
    const NOISE: &[u8] = b"printed by another thread";
    alone(|| {
        let (dir, done) = (temp_dir(), AtomicBool::new(false));
        // SAFETY: nothing here owns these descriptors.
        let saved = unsafe { [libc::dup(1), libc::dup(2)] };
        // SAFETY: as above.
        (0..3).for_each(|descriptor| _ = unsafe { libc::close(descriptor) });
        let outcome = std::thread::scope(|scope| {
            scope.spawn(|| {
                for descriptor in (0..3).cycle().take_while(|_| !done.load(Relaxed)) {
                    // SAFETY: the pointer and the length are those of a slice.
                    unsafe { libc::write(descriptor, NOISE.as_ptr().cast(), NOISE.len()) };
                    std::thread::yield_now();
                }
            });
            let outcome = Store::open(&dir).and_then(|store| {
                let notes: PNotes = store.get_or_create("notes")?;
                for id in 0..5 {
                    notes.add(id, "mine")?;
                    notes.checkpoint()?;
                }
                let is_ours = |it| fs::read_link(format!("/proc/self/fd/{it}"));
                let targets = (0..3).filter_map(|it| is_ours(it).ok());
                let taken = targets.filter(|it| it.starts_with(&dir)).count();
                store.close().map(|()| taken)
            });
            done.store(true, Relaxed);
            outcome
        });
        // SAFETY: as above.
        unsafe { [libc::dup2(saved[0], 1), libc::dup2(saved[1], 2)] };
        assert_eq!(outcome.unwrap(), 0);
        for (path, bytes) in pronto_testkit::contents(&dir) {
            assert!(
                !bytes.windows(NOISE.len()).any(|it| it == NOISE),
                "{path:?}"
            );
        }
    });
}

#[test]
fn a_write_past_the_limit_on_file_sizes_is_an_error_and_no_signal() {
    const MOST: u64 = 100_000;
    alone(|| {
        let bench = Bench::new();
        let path = bench.dir.path().join("._longer");
        let file = OsDisk.open(&path, Access::Create).unwrap();
        file.allocate(2 * MOST).unwrap();
        limit(Resource::Fsize, MOST);
        assert_eq!(OsDisk.room(bench.dir.path()).unwrap().largest_file, MOST);
        file.write_at(b"fits", MOST - 4).unwrap();
        file.truncate(MOST + 9).unwrap();
        for outcome in [
            file.write_at(b"x", MOST),
            file.write_at(b"xx", MOST - 1),
            file.allocate(MOST + 10),
            file.truncate(MOST + 10),
        ] {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::FileTooLarge);
        }
        let refused = bench.notes.add(0, &"x".repeat(MOST as usize)).unwrap_err();
        assert_eq!(
            refused.io_kind(),
            Some(ErrorKind::FileTooLarge),
            "{refused}"
        );
        bench.fill(0..1);
    });
}

#[test]
fn an_object_with_more_files_than_descriptors_is_still_read_and_copied() {
    alone(|| {
        let options = Store::options().snapshots(Snapshots::Manual);
        let (bench, copy) = (Bench::with(options.keep_calls(u64::MAX)), temp_dir());
        for id in 0..12 {
            bench.fill(id..id + 1);
            bench.notes.checkpoint().unwrap();
        }
        bench.store.close().unwrap();
        assert!(files(&bench.dir).len() > 48);
        limit(Resource::Nofile, 32);
        let reader = Store::options().read_only(true).open(&bench.dir).unwrap();
        reader.backup(&copy).unwrap();
        let copy = Store::open(&copy).unwrap();
        let early: PNotes = copy.get_object_at("notes", 3).unwrap();
        assert_eq!(early.all().unwrap().edits, 3);
    });
}

#[test]
fn what_root_writes_into_a_store_belongs_to_its_owner() {
    const OWNER: (u32, u32) = (65534, 65533);
    let bench = Bench::new();
    bench.fill(0..3);
    bench.store.close().unwrap();
    let entries = || {
        let files = files(&bench.dir);
        let all = files.iter().flat_map(|file| file.ancestors());
        Vec::from_iter(
            all.filter(|it| it.starts_with(&bench.dir))
                .map(Path::to_owned),
        )
    };
    let give = |path: &PathBuf| lchown(path, Some(OWNER.0), Some(OWNER.1));
    if !geteuid().is_root() || entries().iter().try_for_each(give).is_err() {
        return println!("skipped: only root can write into another user's store");
    }
    let lost = [
        files_ending(&bench.dir, ".parity"),
        files_ending(&bench.dir, "-a"),
    ]
    .concat();
    lost.iter().for_each(|path| fs::remove_file(path).unwrap());
    let files = Files::open(bench.dir.path(), |_| {}).unwrap();
    assert_eq!(files.repair().unwrap()[0].findings.len(), lost.len());
    let store = Store::open(&bench.dir).unwrap();
    let new: PNotes = store.get_or_create("new").unwrap();
    new.add(0, "").unwrap();
    new.snapshot().unwrap();
    store.close().unwrap();
    for path in entries() {
        let found = path.metadata().unwrap();
        assert_eq!((found.uid(), found.gid()), OWNER, "{path:?}");
    }
}
