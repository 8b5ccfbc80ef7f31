//! Loggers as real threads.

use std::cell::RefCell;
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{current, scope, sleep, spawn};
use std::time::Duration;

use parking_lot::Mutex;

use super::*;

/// Loggers that believe in `parallelism` CPUs, so that the tests mean the same on any machine.
fn loggers_on(parallelism: usize, mode: Logging) -> Loggers {
    let mut cpus = Cpus::of_this_thread();
    cpus.parallelism = parallelism;
    Loggers::on(cpus, mode, false)
}

/// Offers `probe` until this thread's logger is the one to run it.
fn on_logger<T: Send>(loggers: &Loggers, probe: impl Fn() -> T + Sync) -> T {
    let (worker, found) = (current().id(), Mutex::new(None));
    let job = || *found.lock() = (current().id() != worker).then(&probe);
    let mut offers = (0..20_000).filter_map(|_| {
        loggers.beside(&job, |_| sleep(Duration::from_micros(300)));
        found.lock().take()
    });
    offers.next().expect("no logger ever took a job")
}

/// Gives this thread's logger a share in `token` that lasts as long as its thread.
fn tag_logger(loggers: &Loggers, token: &Arc<()>) {
    thread_local!(static TOKEN: RefCell<Option<Arc<()>>> = const { RefCell::new(None) });
    on_logger(loggers, || TOKEN.set(Some(token.clone())));
}

#[test]
fn every_job_runs_exactly_once_in_every_mode() {
    use Logging::*;
    for mode in [Auto, Sync, Async, Shared(0), Shared(1), Shared(2)] {
        let loggers = loggers_on(4, mode);
        let worker = || {
            let runs = AtomicUsize::new(0);
            for call in 1..=5_000 {
                loggers.beside(&|| _ = runs.fetch_add(1, Relaxed), |ticket| {
                    (0..call % 64).for_each(|_| std::hint::spin_loop());
                    ticket.wait();
                    assert_eq!(runs.load(Relaxed), call);
                });
            }
        };
        scope(|scope| _ = [(); 3].map(|()| scope.spawn(worker)));
    }
}

#[test]
fn workers_get_as_many_loggers_as_the_mode_allows() {
    for (mode, expected) in [
        (Logging::Async, 5),
        (Logging::Shared(2), 2),
        (Logging::Auto, 3),
    ] {
        let (loggers, seen) = (loggers_on(6, mode), Mutex::new(HashSet::new()));
        let all_seated = Barrier::new(5);
        let worker = || {
            let logger = on_logger(&loggers, || current().id());
            seen.lock().insert(logger);
            all_seated.wait();
        };
        scope(|scope| _ = [(); 5].map(|()| scope.spawn(worker)));
        assert_eq!(seen.lock().len(), expected, "{mode:?}");
    }
}

#[test]
fn a_logger_ends_with_its_worker() {
    let (loggers, token) = (loggers_on(2, Logging::Async), Arc::new(()));
    for _ in 0..200 {
        scope(|scope| scope.spawn(|| tag_logger(&loggers, &token)).join().unwrap());
        assert_eq!((loggers.crew.size(), Arc::strong_count(&token)), (0, 1));
    }
}

#[test]
fn a_shared_logger_outlives_all_but_its_last_worker() {
    let loggers = loggers_on(2, Logging::Shared(1));
    let logger = || on_logger(&loggers, || current().id());
    let first = logger();
    assert_eq!(scope(|scope| scope.spawn(logger).join().unwrap()), first);
    assert_eq!(logger(), first);
}

#[test]
fn dropping_the_loggers_ends_those_of_living_workers() {
    let token = Arc::new(());
    for _ in 0..3 {
        let loggers = loggers_on(2, Logging::Async);
        tag_logger(&loggers, &token);
        assert_eq!(Arc::strong_count(&token), 2);
        drop(loggers);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}

#[test]
fn thread_local_destructors_can_hand_off_before_and_after_ours() {
    struct LastWords(Arc<Loggers>, Arc<AtomicUsize>);
    impl Drop for LastWords {
        fn drop(&mut self) {
            let plan = self.0.plan(1, 4096);
            self.0.beside(&|| _ = self.1.fetch_add(1, Relaxed), |_| ());
            self.0.finish(plan);
        }
    }
    thread_local! {
        static EARLY: RefCell<Option<LastWords>> = const { RefCell::new(None) };
        static LATE: RefCell<Option<LastWords>> = const { RefCell::new(None) };
    }
    let (loggers, runs) = (Arc::new(loggers_on(2, Logging::Auto)), Arc::default());
    let [early, late] = [(); 2].map(|()| LastWords(loggers.clone(), Arc::clone(&runs)));
    let worker = spawn(move || {
        EARLY.set(Some(early));
        late.0.beside(&|| (), |_| ());
        LATE.set(Some(late));
    });
    worker.join().unwrap();
    assert_eq!((runs.load(Relaxed), loggers.crew.size()), (2, 0));
}

#[test]
fn hand_offs_nest_inside_work_and_inside_jobs() {
    let (loggers, runs) = (loggers_on(2, Logging::Async), AtomicUsize::new(0));
    let job = || _ = runs.fetch_add(1, Relaxed);
    loggers.beside(&job, |outer| loggers.beside(&job, |_| outer.wait()));
    on_logger(&loggers, || loggers.beside(&job, |_| ()));
    assert_eq!((runs.load(Relaxed), loggers.crew.size()), (3, 1));
}

#[test]
fn a_failed_job_cannot_be_waited_into_success() {
    let loggers = loggers_on(2, Logging::Async);
    let mut failures = 0;
    let call = AssertUnwindSafe(|| {
        loggers.beside(&|| resume_unwind(Box::new(())), |ticket| {
            let wait = || catch_unwind(AssertUnwindSafe(|| ticket.wait()));
            failures = [wait(), wait()].iter().filter(|wait| wait.is_err()).count();
        });
    });
    assert!(catch_unwind(call).is_err());
    assert_eq!(failures, 2);
    assert_ne!(on_logger(&loggers, || current().id()), current().id());
}

#[test]
fn small_entries_and_single_cpus_never_hand_off() {
    let cases = [
        (8, Logging::Auto, auto::SMALLEST_HAND_OFF - 1),
        (8, Logging::Sync, 1 << 20),
        (1, Logging::Auto, 1 << 20),
        (1, Logging::Async, 1 << 20),
    ];
    for (parallelism, mode, len) in cases {
        let loggers = loggers_on(parallelism, mode);
        for _ in 0..50_000 {
            let plan = loggers.plan(1, len);
            assert!(!plan.hands_off());
            loggers.finish(plan);
        }
        assert!(!loggers.handed_off());
        assert_eq!(loggers.crew.size(), 0);
    }
}

#[test]
fn auto_settles_on_handing_off_for_the_key_that_gains() {
    let loggers = loggers_on(2, Logging::Auto);
    let settled = (0..20_000).any(|_| {
        let plan = loggers.plan(1, 1 << 20);
        if !plan.hands_off() {
            sleep(Duration::from_micros(200));
        }
        loggers.finish(plan);
        loggers.handed_off()
    });
    assert!(settled && loggers.plan(1, 3 << 19).hands_off());
    assert!(!loggers.plan(2, 1 << 20).hands_off());
    assert!(!loggers.plan(1, 1024).hands_off());
}

#[cfg(all(target_os = "linux", not(pronto_portable)))]
mod linux {
    use super::*;
    use std::fs;

    fn eventually(mut holds: impl FnMut() -> bool) -> bool {
        (0..2_000).any(|_| holds())
    }

    #[test]
    fn an_idle_logger_sleeps_until_its_next_job() {
        let loggers = loggers_on(2, Logging::Async);
        let task = on_logger(&loggers, || fs::canonicalize("/proc/thread-self").unwrap());
        let activity = || {
            let status = fs::read_to_string(task.join("status")).unwrap();
            let wanted = |line: &&str| line.starts_with("State") || line.contains("ctxt_switches");
            status.lines().filter(wanted).collect::<String>()
        };
        assert!((0..100).any(|_| {
            let before = activity();
            sleep(Duration::from_millis(50));
            before.contains("sleeping") && before == activity()
        }));
        assert_ne!(on_logger(&loggers, || current().id()), current().id());
    }

    #[test]
    fn a_logger_follows_its_worker_and_leaves_it_unpinned() {
        let worker = spawn(|| {
            let (allowed, loggers) = (affinity::allowed(), loggers_on(2, Logging::Async));
            loggers.finish(loggers.plan(1, 4096));
            on_logger(&loggers, || ());
            assert_eq!(affinity::allowed(), allowed);
            for &cpu in allowed.iter().take(4) {
                affinity::confine(&[cpu]);
                let expected = loggers.crew.cpus().for_logger(Some(cpu));
                assert!(eventually(
                    || on_logger(&loggers, affinity::allowed) == expected
                ));
            }
        });
        worker.join().unwrap();
    }

    #[test]
    fn pinned_workers_get_one_cpu_each_and_can_still_open_stores_on_all() {
        let everywhere = affinity::allowed();
        let loggers = Loggers::new(Logging::Sync, true);
        let pinned = || {
            loggers.finish(loggers.plan(1, 8));
            assert_eq!(Cpus::of_this_thread().for_logger(None), everywhere);
            affinity::allowed()
        };
        let in_new_thread = || scope(|scope| scope.spawn(pinned).join().unwrap());
        let first = in_new_thread();
        assert_eq!(first.len(), 1);
        assert_eq!(in_new_thread(), first, "an ended worker frees its core");
    }
}
