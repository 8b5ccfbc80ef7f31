//! One logger thread. It polls its workers' slots while jobs keep coming, and parks when they stop.
//!
//! A worker looks at `asleep` without a fence, so it can miss a logger that is just dozing off.
//! That costs one job its overlap, and the next job wakes the logger.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};
use std::{hint, io, mem, process};

use parking_lot::Mutex;

use super::affinity::{self, Cpu};
use super::slot::Slot;
use super::topology::Cpus;

/// How long a logger polls after its last job. Waking it costs its worker a system call, which
/// is lost in the noise only between calls that are further apart than this.
pub(super) const PATIENCE: Duration = Duration::from_micros(200);

/// Empty polls between looks at the clock and offers of the CPU to other threads.
const POLLS: u32 = 256;

const NOWHERE: usize = usize::MAX;

/// What a logger shares with its workers. It is rarely written, so all of them keep it cached.
#[repr(align(128))]
struct Desk {
    roster: Mutex<Vec<Arc<Slot>>>,
    roster_changed: AtomicBool,
    asleep: AtomicBool,
    /// Where the only worker last ran.
    worker_cpu: AtomicUsize,
    has_one_worker: AtomicBool,
}

/// A worker's line to its logger.
#[derive(Clone)]
pub(super) struct Bell {
    desk: Arc<Desk>,
    thread: Thread,
}

impl Bell {
    /// Tells the logger that a job is posted, and where its worker runs.
    #[inline]
    pub(super) fn ring(&self) {
        let desk = &*self.desk;
        if desk.has_one_worker.load(Relaxed)
            && let Some(Cpu(cpu)) = affinity::current()
            && desk.worker_cpu.load(Relaxed) != cpu
        {
            desk.worker_cpu.store(cpu, Relaxed);
        }
        if desk.asleep.load(Relaxed) && desk.asleep.swap(false, Relaxed) {
            self.thread.unpark();
        }
    }
}

/// A running logger, which is stopped and joined on drop.
pub(super) struct Logger {
    bell: Bell,
    handle: Option<JoinHandle<()>>,
    process: u32,
}

impl Logger {
    /// Starts a logger for the worker that owns `slot`. Its thread runs inside `frame`.
    pub(super) fn start(cpus: Cpus, slot: Arc<Slot>, frame: fn(&dyn Fn())) -> io::Result<Self> {
        let desk = Arc::new(Desk {
            roster: Mutex::new(vec![slot]),
            roster_changed: AtomicBool::new(true),
            asleep: AtomicBool::new(false),
            worker_cpu: AtomicUsize::new(NOWHERE),
            has_one_worker: AtomicBool::new(true),
        });
        let shared = desk.clone();
        let builder = thread::Builder::new().name("pronto-logger".into());
        let handle = builder.spawn(move || frame(&|| run(&shared, &cpus)))?;
        let thread = handle.thread().clone();
        Ok(Self {
            bell: Bell { desk, thread },
            handle: Some(handle),
            process: process::id(),
        })
    }

    pub(super) fn bell(&self) -> Bell {
        self.bell.clone()
    }

    pub(super) fn workers(&self) -> usize {
        self.bell.desk.roster.lock().len()
    }

    pub(super) fn serves(&self, slot: &Arc<Slot>) -> bool {
        let roster = self.bell.desk.roster.lock();
        roster.iter().any(|held| Arc::ptr_eq(held, slot))
    }

    /// Changes whose slots are polled. A logger that is left with none ends.
    pub(super) fn edit_roster(&self, edit: impl FnOnce(&mut Vec<Arc<Slot>>)) {
        let desk = &self.bell.desk;
        let mut roster = desk.roster.lock();
        edit(&mut roster);
        desk.has_one_worker.store(roster.len() == 1, Relaxed);
        drop(roster);
        desk.roster_changed.store(true, Release);
        self.bell.thread.unpark();
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        let handle = self.handle.take();
        if self.process != process::id() {
            // A forked child has the handle but not the thread.
            return mem::forget(handle);
        }
        self.edit_roster(Vec::clear);
        if handle.is_some_and(|handle| handle.join().is_err()) {
            tracing::error!("a logger thread panicked");
        }
    }
}

fn run(desk: &Desk, cpus: &Cpus) {
    let mut slots = Vec::new();
    let mut placed_for = None;
    let mut idleness = Idleness::default();
    loop {
        if desk.roster_changed.load(Relaxed) && desk.roster_changed.swap(false, Acquire) {
            slots.clone_from(&desk.roster.lock());
            if slots.is_empty() {
                return;
            }
        }
        let cpu = desk.worker_cpu.load(Relaxed);
        let worker = (slots.len() == 1 && cpu != NOWHERE).then_some(Cpu(cpu));
        if placed_for.replace(worker) != Some(worker) {
            affinity::confine(&cpus.for_logger(worker));
        }
        if slots.iter().filter(|slot| slot.serve()).count() > 0 {
            idleness = Idleness::default();
        } else if idleness.is_long() {
            desk.asleep.store(true, Relaxed);
            thread::park();
            desk.asleep.store(false, Relaxed);
            idleness = Idleness::default();
        }
    }
}

#[derive(Default)]
struct Idleness {
    polls: u32,
    since: Option<Instant>,
}

impl Idleness {
    /// Pauses after an empty poll, and says whether it is time to sleep.
    fn is_long(&mut self) -> bool {
        self.polls += 1;
        if !self.polls.is_multiple_of(POLLS) {
            hint::spin_loop();
            return false;
        }
        let since = *self.since.get_or_insert_with(Instant::now);
        thread::yield_now();
        since.elapsed() >= PATIENCE
    }
}
