//! Limits on a process's files, addresses and memory. Each test has a process of its own.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pronto::prelude::*;
use pronto_testkit::{copy_dir, temp_dir};
use rustix::process::Resource;

use super::volume::{may_mount, run};
use super::{KB, MB, PPages, assert_holds, overwrite};
use crate::HAS_IMAGES;
use crate::processes::limit;
use crate::resources::alone;

fn a_state_of_1_mb_is_overwritten() {
    let (dir, killed) = (temp_dir(), temp_dir());
    let store = Store::open(&dir).unwrap();
    let pages: PPages = store.get_or_create("pages").unwrap();
    overwrite(&pages, 32, 32 * KB, 0..2500);
    pages.snapshot().unwrap();
    pages.checkpoint().unwrap();
    overwrite(&pages, 32, 32 * KB, 2500..2510);
    copy_dir(&dir, &killed);
    store.close().unwrap();
    assert_holds(&Store::open(&killed).unwrap(), "pages", 32, 2510);
}

#[test]
fn segments_fit_a_limit_on_the_size_of_files() {
    alone(|| {
        limit(Resource::Fsize, 10240 * KB);
        a_state_of_1_mb_is_overwritten();
    });
}

#[test]
fn segments_fit_a_limit_on_the_address_space() {
    alone(|| {
        limit(Resource::As, 400_000 * KB);
        a_state_of_1_mb_is_overwritten();
    });
}

#[test]
fn a_state_that_is_larger_than_any_file_may_be_lives_in_its_log() {
    alone(|| {
        limit(Resource::Fsize, MB);
        let dir = temp_dir();
        for end in [100, 200] {
            let store = Store::open(&dir).unwrap();
            let pages: PPages = store.get_or_create("pages").unwrap();
            overwrite(&pages, 64, 32 * KB, end - 100..end);
            let refusal = pages.checkpoint().unwrap_err();
            assert_eq!(refusal.io_kind(), Some(ErrorKind::FileTooLarge));
        }
        assert_holds(&Store::open(&dir).unwrap(), "pages", 64, 200);
    });
}

/// Hides the real control groups from this thread, behind ones that have `left` bytes to give.
fn pretend_memory_is_limited(left: u64) -> bool {
    let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
    let is_memory = |it: &&str| it.contains(" - cgroup2 ") || it.ends_with(",memory");
    let mut limited = false;
    for mount in mounts.lines().filter(is_memory) {
        let group = Path::new(mount.split(' ').nth(4).unwrap());
        if may_mount() && run("mount", &["-t", "tmpfs", "tmpfs"], &[group]) {
            for (name, bytes) in [
                ("memory.max", MB + left),
                ("memory.current", MB),
                ("memory.limit_in_bytes", MB + left),
                ("memory.usage_in_bytes", MB),
            ] {
                std::fs::write(group.join(name), bytes.to_string()).unwrap();
            }
            limited = true;
        }
    }
    limited
}

#[test]
fn near_a_memory_limit_a_pause_stands_in_for_a_fork_or_an_image() {
    static FORKS: AtomicU32 = AtomicU32::new(0);
    extern "C" fn count() {
        FORKS.fetch_add(1, Relaxed);
    }
    alone(|| {
        // SAFETY: the hook only changes an atomic.
        assert_eq!(unsafe { libc::pthread_atfork(Some(count), None, None) }, 0);
        let (dir, options) = (temp_dir(), Store::options());
        let store = options.snapshots(pronto::Snapshots::Manual).open(&dir);
        let store = store.unwrap();
        let pages: PPages = store.get_or_create("pages").unwrap();
        overwrite(&pages, 48, 128 * KB, 0..48);
        let forks_and_images = || {
            let (forks, images) = (FORKS.load(Relaxed), pages.stats().images);
            pages.checkpoint().unwrap();
            let has_forked = FORKS.load(Relaxed) > forks;
            pages.snapshot().unwrap();
            (has_forked, pages.stats().images > images)
        };
        pretend_memory_is_limited(1000 * MB);
        assert_eq!(forks_and_images(), (true, HAS_IMAGES));
        if pretend_memory_is_limited(20 * MB) {
            overwrite(&pages, 48, 128 * KB, 48..50);
            assert_eq!(forks_and_images(), (false, false));
            store.close().unwrap();
            assert_holds(&Store::open(&dir).unwrap(), "pages", 48, 50);
        }
    });
}
