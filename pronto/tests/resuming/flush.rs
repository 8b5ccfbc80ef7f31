//! Flush on failure. Each test signals a child of its own, whose stores are on a simulated disk with
//! no background sync, so only the flush can make a call survive a power cut.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use libc::SIGTERM;
use pronto::{Durability, prelude::*};
use pronto_testkit::sim::{Action, Device, SimDisk};
use pronto_testkit::{Child, child_role, eventually, say, seed};
use serde::{Deserialize, Serialize};

use crate::hang;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Counter(u64);

#[persistent]
impl Counter {
    fn add(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// A store with two counters, of 100 unsynced calls each.
struct Machine {
    disk: SimDisk,
    store: Store,
    counters: [PCounter; 2],
}

impl Machine {
    fn new(flush_on_failure: bool) -> Self {
        let machine = Self::open(SimDisk::new(Device::Block, seed()), flush_on_failure);
        for counter in &machine.counters {
            (0..100).for_each(|_| _ = counter.add().unwrap());
        }
        assert_eq!(machine.synced(), [0, 0]);
        machine
    }

    fn open(disk: SimDisk, flush_on_failure: bool) -> Self {
        let options = Store::options().flush_on_failure(flush_on_failure);
        let store = options.simulated(disk.clone()).open("/store").unwrap();
        let counters = ["a", "b"].map(|name| store.get_or_create(name).unwrap());
        Self {
            disk,
            store,
            counters,
        }
    }

    fn synced(&self) -> [u64; 2] {
        (self.counters.each_ref()).map(|counter| counter.stats().synced_calls)
    }

    fn after_power_cut(&self) -> [u64; 2] {
        let counters = Self::open(self.disk.power_cut(), false).counters;
        counters.map(|counter| counter.read().unwrap().0)
    }
}

/// Runs `body` in a child, and returns how that ended and what it said.
fn in_child(body: impl FnOnce()) -> (ExitStatus, Vec<String>) {
    if child_role().is_some() {
        body();
        say("done");
        std::process::exit(0);
    }
    Child::spawn(&[&"child"]).end()
}

#[track_caller]
fn passes_in_child(body: impl FnOnce()) {
    let (status, said) = in_child(body);
    assert!(status.success() && said == ["done"], "{status}, {said:?}");
}

static HANDLED: AtomicU64 = AtomicU64::new(0);

extern "C" fn count(_: c_int) {
    HANDLED.fetch_add(1, SeqCst);
}

/// Sets a disposition the blunt way, which calls no earlier handler.
fn set(signal: c_int, disposition: libc::sighandler_t) {
    // SAFETY: the only handler that is passed touches one atomic.
    unsafe { libc::signal(signal, disposition) };
}

fn set_counting() {
    set(SIGTERM, count as *const () as libc::sighandler_t);
}

/// Adds a handler the way that `tokio` and `signal-hook` do.
fn register_counting() {
    // SAFETY: it touches one atomic.
    unsafe { signal_hook_registry::register(SIGTERM, || count(SIGTERM)) }.unwrap();
}

/// Returns once this thread has run the handler.
fn raise(signal: c_int) {
    // SAFETY: it has no precondition.
    unsafe { libc::raise(signal) };
}

fn terminate_and_await_handler() {
    let before = HANDLED.load(SeqCst);
    raise(SIGTERM);
    eventually("the handler", || HANDLED.load(SeqCst) == before + 1);
}

#[test]
fn every_store_that_asked_is_synced_before_the_programs_handler_runs() {
    passes_in_child(|| {
        set_counting();
        let [first, second, other] = [true, true, false].map(Machine::new);
        terminate_and_await_handler();
        assert_eq!([first.synced(), second.synced()], [[100; 2]; 2]);
        assert_eq!(first.after_power_cut(), [100; 2]);
        other.counters[0].add().unwrap();
        assert_eq!(other.synced(), [0; 2]);
        terminate_and_await_handler();
    });
}

fn ends_the_process_after_the_flush(signal: c_int) {
    let (status, said) = in_child(|| {
        let machine = Machine::new(true);
        machine.disk.before_each_step(|_, step| {
            // Time for a signal that was let through too early to take effect.
            thread::sleep(std::time::Duration::from_millis(20));
            if step.action == Action::Sync {
                say("sync");
            }
        });
        raise(signal);
        eventually("the end", || false);
    });
    assert_eq!(status.signal(), Some(signal));
    assert_eq!(said, ["sync"; 2]);
}

#[test]
fn sigterm_still_ends_a_program_with_no_handler() {
    ends_the_process_after_the_flush(SIGTERM);
}

#[cfg(target_os = "linux")]
#[test]
fn sigpwr_still_ends_a_program_with_no_handler() {
    ends_the_process_after_the_flush(libc::SIGPWR);
}

#[test]
fn after_an_ignored_signal_each_call_is_synced_also_in_a_new_store() {
    passes_in_child(|| {
        set(SIGTERM, libc::SIG_IGN);
        let old = Machine::new(true);
        raise(SIGTERM);
        for machine in [&old, &Machine::open(SimDisk::new(Device::Block, 1), true)] {
            let counter = &machine.counters[0];
            for _ in 0..5 {
                assert_eq!(counter.add().unwrap(), machine.synced()[0]);
            }
            let deferred = counter.defer(PCounter::add).wait();
            assert_eq!(deferred.unwrap(), machine.after_power_cut()[0]);
            assert_eq!(counter.stats().durability, Durability::Power);
        }
        eventually("the flush", || old.synced()[1] == 100);
    });
}

#[test]
fn a_later_handler_that_calls_ours_works_and_keeps_the_process_alive() {
    passes_in_child(|| {
        let machine = Machine::new(true);
        register_counting();
        terminate_and_await_handler();
        eventually("the flush", || machine.synced() == [100; 2]);
        terminate_and_await_handler();
    });
}

/// Installs handlers after the store has opened, with a background sync after each.
fn stays_ahead_of(installs: &[fn()], handlers: u64) {
    passes_in_child(|| {
        let machine = Machine::new(true);
        for install in installs {
            install();
            machine.store.run_background();
            machine.counters[0].add().unwrap();
        }
        raise(SIGTERM);
        eventually("the handlers", || HANDLED.load(SeqCst) >= handlers);
        assert_eq!(machine.synced()[0], 100 + installs.len() as u64);
        assert_eq!(HANDLED.load(SeqCst), handlers);
    });
}

#[test]
fn a_later_handler_that_replaces_ours_runs_after_the_flush() {
    stays_ahead_of(&[set_counting], 1);
}

#[test]
fn a_chain_of_later_handlers_runs_once_each() {
    stays_ahead_of(&[set_counting, register_counting], 2);
}

#[test]
fn neither_a_read_guard_nor_a_batch_holds_up_the_flush() {
    passes_in_child(|| {
        set_counting();
        let machine = Machine::new(true);
        let _guard = machine.counters[0].read().unwrap();
        let batch = machine.counters[1].batch(|counter| {
            counter.add()?;
            terminate_and_await_handler();
            assert_eq!(machine.after_power_cut(), [100; 2]);
            Ok(())
        });
        batch.unwrap();
        assert_eq!(machine.after_power_cut(), [100, 101]);
    });
}

#[test]
fn busy_writers_lose_nothing_that_was_acknowledged() {
    static ACKNOWLEDGED: AtomicU64 = AtomicU64::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    passes_in_child(|| {
        set_counting();
        let machine = Machine::new(true);
        for counter in vec![machine.counters[0].clone(); 3] {
            thread::spawn(move || {
                while !STOP.load(SeqCst) {
                    ACKNOWLEDGED.fetch_max(counter.add().unwrap(), SeqCst);
                }
                hang()
            });
        }
        eventually("calls", || ACKNOWLEDGED.load(SeqCst) > 500);
        terminate_and_await_handler();
        let flushed = ACKNOWLEDGED.load(SeqCst);
        eventually("calls after the flush", || {
            let acknowledged = ACKNOWLEDGED.load(SeqCst);
            assert!(acknowledged <= machine.synced()[0]);
            acknowledged > flushed + 100
        });
        STOP.store(true, SeqCst);
        assert!(ACKNOWLEDGED.load(SeqCst) <= machine.after_power_cut()[0]);
    });
}

#[test]
fn a_forked_child_takes_its_signal_alone() {
    passes_in_child(|| {
        let machine = Machine::new(true);
        let mut status = 0;
        // SAFETY: the forked child makes only calls that are safe in a signal handler.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(libc::raise(SIGTERM)),
                child => libc::waitpid(child, &mut status, 0),
            }
        };
        assert_eq!(ExitStatus::from_raw(status).signal(), Some(SIGTERM));
        assert_eq!(machine.synced(), [0; 2]);
    });
}
