//! Takes the readings of a trial, phase by phase.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use pronto::Stats;

use crate::probe;
use crate::sample::{Metric, Phase, Sample};

/// How often a watched phase has its memory read. Its files are read every fourth time.
const WATCH_EVERY: Duration = Duration::from_millis(5);

pub struct Meter<'a> {
    pub dir: &'a Path,
    pub sample: Sample,
    first_memory: f64,
    /// The syncs, images and checkpoints of earlier phases.
    counted: [u64; 3],
}

impl<'a> Meter<'a> {
    pub fn new(dir: &'a Path) -> Self {
        Self {
            dir,
            sample: Sample::default(),
            first_memory: probe::private_memory(),
            counted: [0; 3],
        }
    }

    /// Times `body`, which returns how many calls it made.
    pub fn time(&mut self, phase: Phase, body: impl FnOnce() -> Result<u64>) -> Result<()> {
        let (written, cpu, start) = (probe::written(), probe::cpu_time(), Instant::now());
        let calls = body()? as f64;
        let (seconds, cpu) = (start.elapsed().as_secs_f64(), probe::cpu_time() - cpu);
        let readings = [
            (Metric::Calls, calls),
            (Metric::Cost, seconds * 1e9 / calls),
            (Metric::CpuCost, cpu.as_secs_f64() * 1e9 / calls),
            (Metric::Rate, calls / seconds / 1e3),
            (Metric::Elapsed, seconds * 1e3),
            (Metric::Written, probe::written() - written),
        ];
        self.record(phase, readings);
        self.footprint(phase);
        Ok(())
    }

    /// Times `call(0)`, `call(1)` and so on, up to and with the first that returns false.
    #[inline]
    pub fn time_calls(
        &mut self,
        phase: Phase,
        each: bool,
        mut call: impl FnMut(u64) -> Result<bool>,
    ) -> Result<()> {
        let mut nanos = Histogram::<u64>::new_with_max(1 << 40, 2)?;
        self.time(phase, || {
            let (mut calls, mut last) = (0, Instant::now());
            loop {
                let goes_on = call(calls)?;
                calls += 1;
                if each {
                    let now = Instant::now();
                    nanos.saturating_record((now - last).as_nanos() as u64);
                    last = now;
                }
                if !goes_on {
                    return Ok(calls);
                }
            }
        })?;
        if each {
            let micros = |quantile| nanos.value_at_quantile(quantile) as f64 / 1e3;
            let readings = [
                (Metric::P50, micros(0.5)),
                (Metric::P99, micros(0.99)),
                (Metric::P9999, micros(0.9999)),
                (Metric::WorstStall, nanos.max() as f64 / 1e6),
            ];
            self.record(phase, readings);
        }
        Ok(())
    }

    /// Runs `body` while another thread notes the peaks of disk and of memory, that of forked children
    /// included.
    pub fn watch(
        &mut self,
        phase: Phase,
        body: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let (dir, (running, stopped)) = (self.dir, mpsc::channel::<()>());
        let (outcome, (memory, disk)) = thread::scope(|scope| {
            let watcher = scope.spawn(move || {
                let (mut memory, mut disk) = (f64::NAN, 0.0_f64);
                let mut look_at_children = Instant::now();
                for turn in 0_u64.. {
                    let is_last =
                        stopped.recv_timeout(WATCH_EVERY) != Err(RecvTimeoutError::Timeout);
                    let (start, mut children) = (Instant::now(), 0.0);
                    if start >= look_at_children {
                        children = probe::memory_of_children();
                        look_at_children = start + start.elapsed() * 10;
                    }
                    memory = memory.max(probe::private_memory() + children);
                    if is_last || turn % 4 == 0 {
                        disk = disk.max(probe::disk_in_use(dir));
                    }
                    if is_last {
                        break;
                    }
                }
                (memory, disk)
            });
            let outcome = body(self);
            drop(running);
            (outcome, watcher.join().expect("the watcher only reads"))
        });
        let memory = memory - self.first_memory;
        self.record(
            phase,
            [(Metric::PeakMemory, memory), (Metric::PeakDisk, disk)],
        );
        outcome
    }

    /// Notes the memory and the disk in use now.
    pub fn footprint(&mut self, phase: Phase) {
        let readings = [
            (Metric::Memory, probe::private_memory() - self.first_memory),
            (Metric::PeakResident, probe::peak_resident()),
            (Metric::Disk, probe::disk_in_use(self.dir)),
        ];
        self.record(phase, readings);
    }

    /// Notes the background work that has finished since the last such note.
    pub fn upkeep(&mut self, phase: Phase, stats: &Stats) {
        let counts = [stats.syncs, stats.images, stats.checkpoints];
        let before = std::mem::replace(&mut self.counted, counts);
        let segments = probe::files_ending(self.dir, "segment").len();
        let readings = [
            (Metric::Syncs, (counts[0] - before[0]) as f64),
            (Metric::Images, (counts[1] - before[1]) as f64),
            (Metric::Checkpoints, (counts[2] - before[2]) as f64),
            (Metric::Segments, segments as f64),
            (Metric::Pause, stats.longest_pause.as_secs_f64() * 1e6),
        ];
        self.record(phase, readings);
    }

    pub fn record(&mut self, phase: Phase, readings: impl IntoIterator<Item = (Metric, f64)>) {
        for (metric, value) in readings {
            self.sample.set(phase, metric, value);
        }
    }
}
