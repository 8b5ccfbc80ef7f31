//! What one child process measured: a number for each metric of each phase.

use serde::{Deserialize, Serialize};

/// A stretch of a trial that is measured by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The trial's main work: the inserts of a map, or the only thing that it does.
    Main,
    Lookup,
    YcsbA,
    YcsbB,
    Update,
    Image,
    Increment,
    Checkpoint,
    Rest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Metric {
    Calls,
    /// Wall-clock time for each call, with all threads together.
    Cost,
    /// CPU time of every thread for each call, in the kernel too.
    CpuCost,
    Rate,
    Elapsed,
    P50,
    P99,
    P9999,
    WorstStall,
    Pause,
    /// Private memory at the end of the phase, above what the process began with.
    Memory,
    /// The most private memory seen during the phase.
    PeakMemory,
    /// The process's peak so far, with the pages of mapped files.
    PeakResident,
    Disk,
    PeakDisk,
    Written,
    Segments,
    Syncs,
    Images,
    Checkpoints,
}

impl Metric {
    /// A column heading, with the unit of the values.
    pub fn heading(self) -> &'static str {
        match self {
            Self::Calls => "Calls",
            Self::Cost => "ns/call",
            Self::CpuCost => "CPU ns/call",
            Self::Rate => "1000 calls/s",
            Self::Elapsed => "ms",
            Self::P50 => "p50 µs",
            Self::P99 => "p99 µs",
            Self::P9999 => "p99.99 µs",
            Self::WorstStall => "Worst stall ms",
            Self::Pause => "Pause µs",
            Self::Memory => "Private MB",
            Self::PeakMemory => "Peak private MB",
            Self::PeakResident => "Peak RSS MB",
            Self::Disk => "Disk MB",
            Self::PeakDisk => "Peak disk MB",
            Self::Written => "Written MB",
            Self::Segments => "Segments",
            Self::Syncs => "Syncs",
            Self::Images => "Images",
            Self::Checkpoints => "Checkpoints",
        }
    }
}

/// The bytes in an MB, everywhere in the suite.
pub const MB: u64 = 1 << 20;

pub fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / MB as f64
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sample(pub Vec<(Phase, Metric, f64)>);

impl Sample {
    pub fn set(&mut self, phase: Phase, metric: Metric, value: f64) {
        self.0.retain(|old| (old.0, old.1) != (phase, metric));
        if value.is_finite() {
            self.0.push((phase, metric, value));
        }
    }

    pub fn get(&self, phase: Phase, metric: Metric) -> Option<f64> {
        let found = self.0.iter().find(|old| (old.0, old.1) == (phase, metric));
        found.map(|found| found.2)
    }
}
