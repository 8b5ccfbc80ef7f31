//! Memory and disk, and how the figures move with ten times the data.

use anyhow::Result;

use super::{
    COST, HASHED, LATENCY, Measure, ORDERED, UPKEEP, bytes_name, entry, held, shape_name, tenfold,
    value_name,
};
use crate::maps::Shape;
use crate::race::{Contender, Race, Rules};
use crate::report::{Bound, Column, Section};
use crate::sample::{MB, Metric, Phase, megabytes};
use crate::trial::map::{MapJob, Step};
use crate::trial::objects::{Heap, PAGE};
use crate::trial::{Setup, Trial};

pub const OVERWRITE: Measure = Measure {
    name: "overwrite",
    about: "Peak memory, peak disk and stalls while the state is overwritten 12 times with no rest",
    unit: "MB of state",
    quick: 32,
    full: 500,
    run: overwrite,
};

fn overwrite(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let (shape, mut races) = (Shape::filling(size * MB, 1024), Vec::new());
    let calls = 12 * shape.records;
    for (name, step) in [
        ("skewed", Step::SkewedUpdate(calls)),
        ("uniform", Step::Update(calls)),
    ] {
        let adapt = |job: MapJob| job.timing_each().then(&[Step::Settle, step, Step::Close]);
        let contenders = [
            entry("PMap", adapt(ORDERED.persistent(shape, Setup::default()))),
            ORDERED.without_allocator(shape, adapt),
        ];
        let race = held(rules, format!("{size} MB, {name}"), contenders)?;
        for contender in &race.contenders {
            let figure = |phase, metric| contender.figure(phase, metric);
            let (case, rest) = (
                format!("{name}, {}", contender.name),
                figure(Phase::Rest, Metric::Memory),
            );
            let allowed = 5.0 * megabytes(shape.data_bytes()) + DISK_CONSTANT;
            for (when, phase) in [("updates", Phase::Update), ("`close()`", Phase::Checkpoint)] {
                let memory = figure(phase, Metric::PeakMemory) / rest.clone();
                let label = format!("Peak memory in {when} ÷ at rest, {case}");
                section.target(label, memory, Bound::AtMost(1.35));
                let label =
                    format!("Peak disk in {when} ÷ (5 × state + {DISK_CONSTANT} MB), {case}");
                section.target(
                    label,
                    figure(phase, Metric::PeakDisk) / allowed,
                    Bound::AtMost(1.0),
                );
            }
            let stall = figure(Phase::Update, Metric::WorstStall);
            section.target(
                format!("Worst stall in ms, {case}"),
                stall,
                Bound::AtMost(100.0),
            );
        }
        races.push(race);
    }
    let peaks = [Metric::PeakMemory, Metric::PeakDisk, Metric::Pause].map(Column::Spread);
    section.table(
        "Updates of 1 KB. Skewed ones go to a scattered twentieth of the records 99 times in 100.",
        &races,
        Phase::Update,
        &[&COST[..1], &LATENCY, &peaks, &UPKEEP[3..]].concat(),
    );
    Ok(races)
}

pub const MEMORY: Measure = Measure {
    name: "memory",
    about: "Memory beside the std maps: at rest, during an image and during a checkpoint",
    unit: "MB of 1 KB records; also a tenth of it, in 100 B records too, and a hundredth",
    quick: 200,
    full: 1024,
    run: memory,
};

fn memory(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let ([tenth, whole], mut races) = (tenfold(size), Vec::new());
    let cases = [
        (HASHED, tenth, 100),
        (ORDERED, tenth, 100),
        (ORDERED, tenth / 10, 1024),
        (ORDERED, tenth, 1024),
        (ORDERED, whole, 1024),
    ];
    for (twins, bytes, value_bytes) in cases {
        let shape = Shape::filling(bytes, value_bytes);
        let ours = twins.persistent(shape, Setup::default().without_snapshots());
        let contenders = [
            entry(twins.twin, twins.volatile(shape).then(&[Step::Rest])),
            entry(
                twins.name,
                ours.timing_each()
                    .then(&[Step::BusyImage, Step::Checkpoint, Step::Rest]),
            ),
        ];
        let name = format!("{} of {}", bytes_name(bytes), value_name(shape));
        let race = held(rules, format!("{}, {name}", twins.name), contenders)?;
        let plain = race.contenders[0].figure(Phase::Rest, Metric::Memory);
        let targets = [
            ("at rest", Phase::Rest, Metric::Memory, 1.2),
            ("in an image", Phase::Image, Metric::PeakMemory, 1.5),
        ];
        for (when, phase, metric, most) in targets {
            let ratio = race.contenders[1].figure(phase, metric) / plain.clone();
            section.target(
                format!("`{}` {when} ÷ `{}`, {name}", twins.name, twins.twin),
                ratio,
                Bound::AtMost(most),
            );
        }
        races.push(race);
    }
    let rest = [
        Column::Spread(Metric::Memory),
        Column::Ratio(Metric::Memory),
        Column::Median(Metric::PeakResident),
    ];
    section.table(
        "At rest, after an image and a checkpoint.",
        &races,
        Phase::Rest,
        &rest,
    );
    let peak = [Metric::PeakMemory, Metric::Elapsed].map(Column::Spread);
    let caption = "During an image, with a thread updating random records as fast as it can.";
    section.table(
        caption,
        &races,
        Phase::Image,
        &[&peak[..], &COST[..1], &LATENCY].concat(),
    );
    section.table(
        "During a call of `checkpoint()`.",
        &races,
        Phase::Checkpoint,
        &peak,
    );
    Ok(races)
}

pub const HEAP: Measure = Measure {
    name: "heap",
    about: "What an image writes after 1% of the pages change, and what freeing 90% gives back",
    unit: "MB of heap; also a tenth of it",
    quick: 200,
    full: 1024,
    run: heap,
};

fn heap(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for bytes in tenfold(size) {
        let trial = Trial::Heap(Heap::Change(bytes as usize / PAGE));
        let race = held(rules, bytes_name(bytes), [Contender::new("Pronto", trial)])?;
        let figure = |phase, metric| race.contenders[0].figure(phase, metric);
        let written = figure(Phase::Increment, Metric::Written) / megabytes(bytes / 100);
        section.target(
            format!("Written by the next image ÷ changed, {}", race.name),
            written,
            Bound::AtMost(2.0),
        );
        let kept = figure(Phase::Rest, Metric::Memory) / megabytes(bytes / 10);
        section.target(
            format!("Memory after freeing 90% ÷ still in use, {}", race.name),
            kept,
            Bound::AtMost(1.5),
        );
        races.push(race);
    }
    let columns = [Metric::Written, Metric::Elapsed, Metric::Memory].map(Column::Spread);
    section.table("The first image.", &races, Phase::Image, &columns);
    section.table(
        "The next, after one page in a hundred has changed.",
        &races,
        Phase::Increment,
        &columns,
    );
    section.table(
        "After freeing nine tenths.",
        &races,
        Phase::Rest,
        &columns[2..],
    );
    Ok(races)
}

pub const DISK: Measure = Measure {
    name: "disk",
    about: "Disk in use while the state is overwritten 4 and 40 times",
    unit: "MB of state",
    quick: 8,
    full: 32,
    run: disk,
};

/// The MB of disk allowed beside five times the state.
const DISK_CONSTANT: f64 = 256.0;

pub(super) fn add_disk_target(
    section: &mut Section,
    updater: &Contender,
    shape: Shape,
    case: &str,
) {
    let allowed = 5.0 * megabytes(shape.data_bytes()) + DISK_CONSTANT;
    for (when, phase, metric) in [
        ("afterwards", Phase::Rest, Metric::Disk),
        ("at its peak", Phase::Update, Metric::PeakDisk),
    ] {
        let name = format!("Disk {when} ÷ (5 × state + {DISK_CONSTANT} MB), {case}");
        section.target(
            name,
            updater.figure(phase, metric) / allowed,
            Bound::AtMost(1.0),
        );
    }
}

fn disk(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let (shape, mut races) = (Shape::filling(size * MB, 1024), Vec::new());
    for times in [4, 40] {
        let overwrite =
            |job: MapJob| job.then(&[Step::Update(times * shape.records), Step::Settle]);
        let contenders = [
            entry(
                "PMap",
                overwrite(ORDERED.persistent(shape, Setup::default())),
            ),
            ORDERED.without_allocator(shape, overwrite),
        ];
        let race = held(rules, format!("{size} MB, {times} times over"), contenders)?;
        add_disk_target(section, &race.contenders[0], shape, &race.name);
        races.push(race);
    }
    let space = [
        Metric::PeakDisk,
        Metric::Disk,
        Metric::Cost,
        Metric::PeakMemory,
    ]
    .map(Column::Spread);
    section.table(
        "Random updates of 1 KB, with no rest.",
        &races,
        Phase::Update,
        &[space, UPKEEP].concat(),
    );
    Ok(races)
}

pub const GROWTH: Measure = Measure {
    name: "growth",
    about: "Insert and lookup cost, stalls, memory and disk at one size and at ten times it",
    unit: "1,000 records of 100 B; also a tenth as many",
    quick: 400,
    full: 2000,
    run: growth,
};

fn growth(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for twins in [ORDERED, HASHED] {
        for records in [size * 100, size * 1000] {
            let shape = Shape::bytes(records, 100);
            let contenders = twins.pair(shape, |job| {
                job.timing_each().then(&[Step::Lookup(size * 100)])
            });
            races.push(held(
                rules,
                format!("{}, {}", twins.name, shape_name(shape)),
                contenders,
            )?);
        }
    }
    let space = [Metric::Memory, Metric::Disk].map(Column::Median);
    section.table(
        "Inserts.",
        &races,
        Phase::Main,
        &[&COST[..3], &LATENCY, &space, &UPKEEP[2..]].concat(),
    );
    section.table(
        "Lookups.",
        &races,
        Phase::Lookup,
        &[&COST[..2], &LATENCY].concat(),
    );
    Ok(races)
}
