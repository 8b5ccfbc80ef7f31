//! The measures: which races each runs, and what it reports of them.

mod calls;
mod logging;
mod peers;
mod snapshots;
mod space;

use anyhow::Result;

use crate::maps::{Engine, Shape};
use crate::race::{Contender, Race, Rules};
use crate::report::{Column, Section};
use crate::sample::{MB, Metric};
use crate::trial::map::MapJob;
use crate::trial::{Setup, Trial};

pub struct Measure {
    pub name: &'static str,
    pub about: &'static str,
    /// What its size counts.
    pub unit: &'static str,
    pub quick: u64,
    pub full: u64,
    /// Runs the races at a size, reports on them, and hands them back.
    pub run: fn(&Rules, u64, &mut Section) -> Result<Vec<Race>>,
}

pub const ALL: &[Measure] = &[
    calls::INSERT,
    peers::PEERS,
    calls::LOOKUP,
    calls::THREADS,
    logging::POWER,
    logging::MODES,
    calls::INSERT_MODES,
    logging::STORES,
    logging::PARITY,
    snapshots::PAUSE,
    snapshots::UPDATES,
    snapshots::RESTART,
    space::OVERWRITE,
    space::MEMORY,
    space::HEAP,
    space::DISK,
    space::GROWTH,
];

/// The unit of measures that use [`both_shapes`].
const RECORDS: &str = "1,000 records of 100 B; a third as many of 1 KB";

/// How much background work a run took in.
const UPKEEP: [Column; 4] = [
    Column::Median(Metric::Segments),
    Column::Median(Metric::Syncs),
    Column::Median(Metric::Images),
    Column::Median(Metric::Checkpoints),
];

const COST: [Column; 4] = [
    Column::Spread(Metric::Cost),
    Column::Ratio(Metric::Cost),
    Column::Median(Metric::CpuCost),
    Column::Median(Metric::PeakResident),
];

const LATENCY: [Column; 3] = [
    Column::Median(Metric::P99),
    Column::Median(Metric::P9999),
    Column::Spread(Metric::WorstStall),
];

/// One of Pronto's maps, and its twin in std.
#[derive(Clone, Copy)]
struct Twins {
    name: &'static str,
    twin: &'static str,
    is_hashed: bool,
}

const ORDERED: Twins = Twins {
    name: "PMap",
    twin: "BTreeMap",
    is_hashed: false,
};

const HASHED: Twins = Twins {
    name: "PHashMap",
    twin: "HashMap",
    is_hashed: true,
};

impl Twins {
    fn volatile(self, shape: Shape) -> MapJob {
        let engine = if self.is_hashed {
            Engine::HashMap
        } else {
            Engine::BTreeMap
        };
        MapJob::new(engine, shape)
    }

    fn persistent(self, shape: Shape, setup: Setup) -> MapJob {
        let engine = if self.is_hashed {
            Engine::PHashMap
        } else {
            Engine::PMap
        };
        MapJob::new(engine(setup), shape)
    }

    /// The std map and then Pronto's on its defaults, each with the job that `adapt` makes of it.
    fn pair(self, shape: Shape, adapt: impl Fn(MapJob) -> MapJob) -> Vec<Contender> {
        vec![
            entry(self.twin, adapt(self.volatile(shape))),
            entry(self.name, adapt(self.persistent(shape, Setup::default()))),
        ]
    }

    fn without_allocator(self, shape: Shape, adapt: impl Fn(MapJob) -> MapJob) -> Contender {
        let job = self.persistent(shape, Setup::default().without_allocator());
        entry(format!("{}, no allocator", self.name), adapt(job))
    }
}

fn entry(name: impl Into<String>, job: MapJob) -> Contender {
    Contender::new(name, Trial::Map(job))
}

/// Runs a race.
fn held(
    rules: &Rules,
    name: String,
    contenders: impl IntoIterator<Item = Contender>,
) -> Result<Race> {
    let mut race = Race::new(name, contenders);
    rules.run(&mut race).map(|()| race)
}

fn both_shapes(thousands: u64) -> [Shape; 2] {
    [
        Shape::bytes(thousands * 1000, 100),
        Shape::bytes(thousands * 1000 / 3, 1024),
    ]
}

/// A tenth of a size in MB, and all of it, in bytes.
fn tenfold(megabytes: u64) -> [u64; 2] {
    [megabytes * MB / 10, megabytes * MB]
}

fn bytes_name(bytes: u64) -> String {
    let units = [(1 << 30, "GB"), (MB, "MB"), (1 << 10, "KB")];
    let fits =
        |&(unit, _): &(u64, &str)| bytes >= 4 * unit || (bytes > 0 && bytes.is_multiple_of(unit));
    let (unit, name) = units.into_iter().find(fits).unwrap_or((1, "B"));
    format!("{:.0} {name}", bytes as f64 / unit as f64)
}

fn value_name(shape: Shape) -> String {
    bytes_name(shape.value_bytes as u64)
}

/// As in "750k × 100 B".
fn shape_name(shape: Shape) -> String {
    format!("{:.0}k × {}", shape.records as f64 / 1e3, value_name(shape))
}
