//! Threads, descriptors, mappings, memory and CPUs. Each test runs alone in a process of its own.
#![cfg(target_os = "linux")]

use std::fs;
use std::time::Duration;

use pronto::Logging;
use pronto::prelude::*;
use pronto_testkit::{Child, child_role, eventually, say, temp_dir, total_size};

use crate::shared::{Bench, PNotes};

const MODES: [Logging; 4] = [
    Logging::Auto,
    Logging::Sync,
    Logging::Async,
    Logging::Shared(2),
];

/// Runs `test` in a process of its own.
pub fn alone(test: impl FnOnce()) {
    match child_role() {
        None => drop(Child::spawn(&[&"alone"]).succeed()),
        Some(_) => {
            test();
            say("done");
        }
    }
}

fn count(dir: &str) -> usize {
    fs::read_dir(dir).unwrap().count()
}

fn threads() -> usize {
    count("/proc/self/task")
}

/// The value of `key` in a `status` file of `/proc`.
fn status(path: impl AsRef<std::path::Path>, key: &str) -> String {
    let text = fs::read_to_string(path.as_ref().join("status")).unwrap();
    text.lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))
        .unwrap()
        .trim()
        .to_owned()
}

#[test]
fn a_thousand_opens_and_drops_leave_nothing_behind() {
    alone(|| {
        let dir = temp_dir();
        let cycle = |round: u64| {
            let store = Store::options()
                .logging(MODES[round as usize % 4])
                .open(&dir)
                .unwrap();
            let notes: PNotes = store.get_or_create("notes").unwrap();
            if round.is_multiple_of(9) {
                notes.add(0, "again").unwrap();
                notes.snapshot().unwrap();
            }
        };
        let maps = || fs::read_to_string("/proc/self/maps").unwrap();
        let (threads_before, descriptors) = (threads(), count("/proc/self/fd"));
        // The C library keeps a few stacks and arenas for later threads.
        (0..100).for_each(cycle);
        let mappings = maps().lines().count();
        (100..1000).for_each(cycle);
        eventually("the threads are gone", || threads() == threads_before);
        assert_eq!(count("/proc/self/fd"), descriptors);
        assert!(
            maps().lines().count() <= mappings + 16 && !maps().contains(".segment"),
            "{}",
            maps()
        );
        assert!(total_size(&dir) < 1 << 20);
    });
}

#[test]
fn a_thousand_small_objects_fit_in_few_descriptors_and_little_memory_and_disk() {
    alone(|| {
        assert_eq!(
            // SAFETY: the pointer is to a live `rlimit`.
            unsafe {
                libc::setrlimit(
                    libc::RLIMIT_NOFILE,
                    &libc::rlimit {
                        rlim_cur: 64,
                        rlim_max: 64,
                    },
                )
            },
            0
        );
        let bench = Bench::new();
        bench.fill(0..1);
        let threads_with_one = threads();
        let open = |id| {
            bench
                .store
                .get_or_create::<PNotes>(&format!("object {id}"))
                .unwrap()
        };
        let all: Vec<_> = (0..1000).map(open).collect();
        for id in 0..20 {
            all.iter()
                .for_each(|notes| drop(notes.add(id, "a short note").unwrap()));
        }
        bench.store.sync().unwrap();
        assert!(threads() <= threads_with_one);
        let kilobytes: u64 = status("/proc/self", "VmHWM")
            .trim_end_matches(" kB")
            .parse()
            .unwrap();
        assert!(kilobytes < 200_000, "{kilobytes} kB of memory");
        assert!(
            total_size(&bench.dir) < 200_000_000,
            "{} bytes of disk",
            total_size(&bench.dir)
        );
        bench.store.close().unwrap();
        let store = Store::options().read_only(true).open(&bench.dir).unwrap();
        let edits = |name: &String| {
            store
                .get_object::<PNotes>(name)
                .unwrap()
                .read()
                .unwrap()
                .edits
        };
        assert_eq!(
            store.objects().unwrap().iter().map(edits).sum::<u64>(),
            20_001
        );
    });
}

#[test]
fn short_lived_workers_leave_no_loggers_and_an_idle_store_uses_no_cpu() {
    alone(|| {
        for logging in MODES {
            let bench = Bench::with(Store::options().logging(logging));
            let before = threads();
            for id in 0..200 {
                std::thread::scope(|scope| {
                    drop(scope.spawn(|| bench.notes.add(id, &"x".repeat(2000)).unwrap()))
                });
            }
            eventually("the loggers end", || threads() <= before);
            bench.fill(0..1);
            let this_thread = fs::canonicalize("/proc/thread-self").unwrap();
            let activity = || {
                let tasks = fs::read_dir("/proc/self/task")
                    .unwrap()
                    .map(|task| task.unwrap().path());
                let others = tasks.filter(|task| task.file_name() != this_thread.file_name());
                others
                    .map(|task| {
                        [
                            status(&task, "State"),
                            status(&task, "voluntary_ctxt_switches"),
                        ]
                    })
                    .collect::<Vec<_>>()
            };
            eventually("every thread stays asleep", || {
                let before = activity();
                std::thread::sleep(Duration::from_millis(350));
                before == activity() && before.iter().all(|[state, _]| state.starts_with('S'))
            });
            assert_eq!(bench.notes.read().unwrap().edits, 201);
        }
    });
}

fn affinity() -> String {
    status("/proc/thread-self", "Cpus_allowed_list")
}

#[test]
fn the_affinity_of_the_callers_threads_is_left_alone() {
    let before = affinity();
    for logging in MODES {
        let bench = Bench::with(Store::options().logging(logging));
        (0..200).for_each(|id| drop(bench.notes.add(id, &"x".repeat(4000)).unwrap()));
        assert_eq!(
            (affinity(), std::thread::spawn(affinity).join().unwrap()),
            (before.clone(), before.clone())
        );
    }
}

#[test]
fn every_mode_works_on_the_last_cpu_alone() {
    alone(|| {
        let last: usize = affinity()
            .rsplit([',', '-'])
            .next()
            .unwrap()
            .parse()
            .unwrap();
        // SAFETY: zeros are an empty set, and the call is given its size.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(last, &mut set);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        }
        for logging in MODES {
            let bench = Bench::with(Store::options().logging(logging).pin_workers(true));
            bench.fill(0..2000);
            bench.notes.snapshot().unwrap();
            assert_eq!(
                bench
                    .after_kill::<PNotes>("notes")
                    .unwrap()
                    .read()
                    .unwrap()
                    .edits,
                2000
            );
            assert_eq!(affinity(), last.to_string());
        }
    });
}

#[test]
fn a_forked_child_cannot_harm_its_parents_store() {
    alone(|| {
        let bench = Bench::new();
        bench.fill(0..3);
        // SAFETY: the child uses only the store and the allocator, and then ends.
        let child = unsafe { libc::fork() };
        if child == 0 {
            let Bench { notes, store, .. } = bench;
            let outcomes = [notes.add(9, "child").map(drop), store.sync(), store.close()];
            let is_refused = |outcome| matches!(outcome, Err(pronto::Error::Forked { .. }));
            let failed = !outcomes.into_iter().all(is_refused);
            drop((notes, store));
            // SAFETY: it has no precondition.
            unsafe { libc::_exit(failed.into()) };
        }
        let mut status = -1;
        // SAFETY: the status is valid for writing.
        unsafe { libc::waitpid(child, &mut status, 0) };
        bench.fill(3..5);
        let found = bench.after_kill::<PNotes>("notes").unwrap();
        assert_eq!(found.all().unwrap(), bench.notes.all().unwrap());
        assert_eq!(status, 0);
    });
}
