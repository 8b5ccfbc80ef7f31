//! The paths that need persistent memory, hyperthreads or reserved huge pages. `.ci/hardware` runs
//! them on an emulated machine, one at a time, with `TMPDIR` on a DAX file system.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, mem, thread};

use pronto::prelude::*;
use pronto::{Durability, Logging, Snapshots, Source};
use pronto_testkit::{eventually, temp_dir};
use serde::{Deserialize, Serialize};

use crate::shared::Bench;

const MB: usize = 1 << 20;

/// The value after `key` in one of the kernel's tables.
fn field(text: &str, key: &str) -> String {
    let value = text.lines().find_map(|line| line.strip_prefix(key));
    value.expect(key).trim().to_owned()
}

/// Whether each mapping whose heading `is_wanted` has `flag`.
fn flagged(flag: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<bool> {
    let maps = fs::read_to_string("/proc/self/smaps").unwrap();
    let (mut heading, mut found) = (None, Vec::new());
    for line in maps.lines() {
        let first = *heading.get_or_insert(line);
        if let Some(flags) = line.strip_prefix("VmFlags:") {
            found.extend(is_wanted(first).then(|| flags.split(' ').any(|it| it == flag)));
            heading = None;
        }
    }
    found
}

#[test]
#[ignore = "needs persistent memory"]
fn the_log_is_mapped_with_map_sync() {
    for durability in [Durability::Process, Durability::Power] {
        let bench = Bench::with(Store::options().durability(durability));
        bench.fill(0..100);
        let synchronous = flagged("sf", |heading| heading.ends_with(".segment"));
        assert!(synchronous.contains(&true) && !synchronous.contains(&false));
    }
}

fn sibling_of(cpu: usize) -> usize {
    let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
    let list = fs::read_to_string(path).unwrap();
    let mut cpus = list.trim().split([',', '-']).map(|it| it.parse().unwrap());
    cpus.find(|&other| other != cpu).expect("a hyperthread")
}

/// The one CPU that a thread may use.
fn pinned_cpu(thread: &std::path::Path) -> Option<usize> {
    let status = fs::read_to_string(thread.join("status")).ok()?;
    field(&status, "Cpus_allowed_list:").parse().ok()
}

fn cpus_of_loggers() -> Vec<Option<usize>> {
    let threads = fs::read_dir("/proc/self/task")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let loggers =
        threads.filter(|it| fs::read(it.join("comm")).is_ok_and(|name| name == b"pronto-logger\n"));
    loggers.map(|logger| pinned_cpu(&logger)).collect()
}

#[test]
#[ignore = "needs two cores with two hyperthreads each"]
fn each_logger_sits_on_its_workers_sibling() {
    let bench = Bench::with(Store::options().logging(Logging::Async).pin_workers(true));
    let all_placed = Barrier::new(2);
    let work = || {
        bench.fill(0..1);
        let cpu = pinned_cpu("/proc/thread-self".as_ref()).unwrap();
        eventually("the logger is on the sibling", || {
            bench.fill(0..1);
            cpus_of_loggers().contains(&Some(sibling_of(cpu)))
        });
        let loggers = (
            all_placed.wait(),
            cpus_of_loggers().len(),
            all_placed.wait(),
        )
            .1;
        (cpu, loggers)
    };
    let [(one, loggers), (other, _)] =
        thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|it| it.join().unwrap()));
    assert!(loggers == 2 && other != one && other != sibling_of(one));
}

#[test]
#[ignore = "needs two hyperthreads on each core"]
fn a_logger_follows_a_worker_that_moves() {
    let cpus = thread::available_parallelism().unwrap().get();
    let bench = Bench::with(Store::options().logging(Logging::Async));
    let work = || {
        for cpu in 0..cpus {
            // SAFETY: a zeroed set is a valid empty one, and this is its size.
            unsafe {
                let mut set = mem::zeroed();
                libc::CPU_SET(cpu, &mut set);
                assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
            }
            eventually("the logger has followed", || {
                bench.fill(0..1);
                cpus_of_loggers() == [Some(sibling_of(cpu))]
            });
        }
    };
    thread::scope(|scope| scope.spawn(work).join().unwrap());
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Sheets(Vec<String>);

#[persistent]
impl Sheets {
    fn add(&mut self, count: usize) {
        self.0.extend((0..count).map(|_| "a".repeat(MB)));
    }

    fn stamp(&mut self, letter: char) {
        let stamp = |sheet: &mut String| sheet.replace_range(..1, letter.encode_utf8(&mut [0; 4]));
        self.0.iter_mut().for_each(stamp);
    }
}

fn free_in_pool() -> usize {
    let memory = fs::read_to_string("/proc/meminfo").unwrap();
    field(&memory, "HugePages_Free:").parse::<usize>().unwrap() * 2 * MB
}

fn last_is_from_pool(sheets: &PSheets) -> bool {
    let address = sheets.read().unwrap().0.last().unwrap().as_ptr().addr();
    let has_it = |heading: &str| {
        let mut bounds = heading
            .split(['-', ' '])
            .map(|it| usize::from_str_radix(it, 16).unwrap());
        (bounds.next().unwrap()..bounds.next().unwrap()).contains(&address)
    };
    flagged("ht", has_it) == [true]
}

/// Takes both kinds of snapshot while a writer touches every huge page, and ends with an image.
fn snapshot_beside_a_writer(sheets: &PSheets) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                sheets.stamp('b').and_then(|()| sheets.stamp('c')).unwrap();
                thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        let taken = sheets.snapshot().and_then(|()| sheets.checkpoint());
        done.store(true, Relaxed);
        taken.unwrap();
    });
    sheets.stamp('d').and_then(|()| sheets.snapshot()).unwrap();
}

fn use_the_pool_and_run_out_of_it() {
    let (dir, pool) = (temp_dir(), free_in_pool());
    assert!(pool >= 32 * MB, "the pool has {pool} bytes");
    let open = || {
        let store = Store::options()
            .snapshots(Snapshots::Manual)
            .open(&dir)
            .unwrap();
        (store.get_or_create::<PSheets>("sheets").unwrap(), store)
    };
    let mut count = 0;
    for (more, fits) in [(12, true), (pool / MB, false)] {
        let (sheets, store) = open();
        sheets.add(more).unwrap();
        count += more;
        assert_eq!(last_is_from_pool(&sheets), fits);
        assert!(sheets.stats().huge_pages && free_in_pool() < pool);
        snapshot_beside_a_writer(&sheets);
        store.close().unwrap();
        assert_eq!(free_in_pool(), pool);
        let (sheets, _store) = open();
        assert_eq!(sheets.recovery().source, Source::Image);
        assert_eq!(last_is_from_pool(&sheets), fits);
        assert!(sheets.read().unwrap().0 == vec!["d".to_owned() + &"a".repeat(MB - 1); count]);
    }
}

#[test]
#[ignore = "needs a reserved pool of huge pages to itself"]
fn the_heap_comes_from_the_pool_until_that_runs_out() {
    use_the_pool_and_run_out_of_it();
}

/// A write beside a fork needs a second huge page. With none to be had, the fork loses its own.
#[test]
#[ignore = "needs a reserved pool of huge pages to itself"]
fn images_by_fork_do_no_harm_when_the_pool_runs_out() {
    let (done, has_blocked) = (std::sync::mpsc::channel::<()>(), &Barrier::new(2));
    thread::scope(|scope| {
        scope.spawn(move || {
            // SAFETY: the set is valid, and the old mask is optional.
            unsafe {
                let mut all = mem::zeroed();
                libc::sigfillset(&mut all);
                libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut());
            }
            has_blocked.wait();
            _ = done.1.recv();
        });
        let _done = done.0;
        has_blocked.wait();
        use_the_pool_and_run_out_of_it();
    });
}
