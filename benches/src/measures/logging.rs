//! The ways to write the log: syncs, logger threads, non-temporal stores and parity.

use anyhow::Result;

use super::{
    COST, HASHED, Measure, ORDERED, RECORDS, UPKEEP, both_shapes, bytes_name, entry, held,
    shape_name, value_name,
};
use crate::figure::{Figure, number};
use crate::maps::Shape;
use crate::race::{Contender, Race, Rules};
use crate::report::{Bound, Cell, Chart, Column, Section};
use crate::sample::{MB, Metric, Phase};
use crate::trial::bare::Bare;
use crate::trial::map::MapJob;
use crate::trial::objects::Work;
use crate::trial::{Mode, Setup, Trial};

pub const POWER: Measure = Measure {
    name: "power",
    about: "Durability::Power beside a bare write and fdatasync, and with 16 writers",
    unit: "calls by each writer",
    quick: 400,
    full: 4000,
    run: power,
};

fn power(rules: &Rules, calls: u64, section: &mut Section) -> Result<Vec<Race>> {
    let setup = Setup {
        power: true,
        ..Setup::default()
    };
    let bytes = Shape::bytes(1, 100).data_bytes() as usize;
    let bare = |name, in_place| {
        Contender::new(
            name,
            Trial::Bare(Bare::Sync {
                calls,
                bytes,
                in_place,
            }),
        )
    };
    let writers = |threads| MapJob {
        threads,
        ..ORDERED
            .persistent(Shape::bytes(threads * calls, 100), setup)
            .timing_each()
    };
    let contenders = [
        bare("Write in place and `fdatasync`", true),
        bare("Append and `fdatasync`", false),
        entry("PMap, 1 writer", writers(1)),
        entry("PMap, 16 writers", writers(16)),
    ];
    let races = vec![held(rules, "100 B".to_owned(), contenders)?];
    let cost = |index: usize| races[0].contenders[index].figure(Phase::Main, Metric::Cost);
    section.target(
        "One writer's cost ÷ a write in place and `fdatasync`",
        cost(2) / cost(0),
        Bound::AtMost(1.1),
    );
    section.target(
        "One writer's cost ÷ an append and `fdatasync`",
        cost(2) / cost(1),
        Bound::AtMost(1.1),
    );
    section.target(
        "Throughput of 16 writers ÷ one",
        cost(2) / cost(3),
        Bound::AtLeast(8.0),
    );
    let counts = [Metric::P50, Metric::P99, Metric::Calls, Metric::Syncs].map(Column::Median);
    section.table(
        "Synced writes.",
        &races,
        Phase::Main,
        &[COST, counts].concat(),
    );
    Ok(races)
}

pub const MODES: Measure = Measure {
    name: "modes",
    about: "Auto beside each fixed logging mode, by length of operation and size of entry",
    unit: "milliseconds for a sample, roughly",
    quick: 60,
    full: 150,
    run: modes,
};

fn modes(rules: &Rules, millis: u64, section: &mut Section) -> Result<Vec<Race>> {
    let (turn_nanos, mut races) = (Work::turn_nanos(), Vec::new());
    for nanos in [100, 1000, 10_000, 100_000] {
        for entry_bytes in [64, 1024, 16 << 10] {
            let calls = (millis * 1_000_000 / (nanos + 150 + entry_bytes as u64 / 2)).max(1);
            let turns = (nanos as f64 / turn_nanos) as u64;
            let contender = |mode| {
                let setup = Setup::default().logging(mode);
                Contender::new(
                    format!("{mode:?}"),
                    Trial::Work(Work {
                        setup,
                        turns,
                        entry_bytes,
                        calls,
                    }),
                )
            };
            let name = format!(
                "{} µs, {}",
                nanos as f64 / 1e3,
                bytes_name(entry_bytes as u64)
            );
            let race = held(
                rules,
                name,
                Mode::FIXED.into_iter().chain([Mode::Auto]).map(contender),
            )?;
            judge_modes(&race, section);
            races.push(race);
        }
    }
    Ok(races)
}

/// Adds the race's target and its row.
fn judge_modes(race: &Race, section: &mut Section) {
    let cost = |contender: &Contender| contender.figure(Phase::Main, Metric::Cost);
    let costs: Vec<_> = race.contenders.iter().map(cost).collect();
    if let [fixed @ .., auto] = &costs[..]
        && let Some(best) = fixed.iter().min_by(|a, b| a.value.total_cmp(&b.value))
    {
        let name = format!("`Auto` ÷ the best fixed mode, {}", race.name);
        section.target(name, auto.clone() / best.clone(), Bound::AtMost(1.1));
    }
    let [time, cpu] =
        [Metric::Cost, Metric::CpuCost].map(|metric| race.ratio(1, Phase::Main, metric));
    let verdict = [
        ("Async ÷ Sync", time.clone().into()),
        ("The same in CPU time", number(cpu.value).as_str().into()),
        ("The logger", outcome(&time).into()),
    ];
    let modes = race.contenders.iter().map(|contender| &*contender.name);
    let cells = modes.zip(costs.into_iter().map(Cell::from)).chain(verdict);
    let caption =
        "Nanoseconds for each call. The logger wins or loses if it did so in every round.";
    section.row(caption, &race.name, cells);
}

/// How the dividend of a ratio of costs fared.
fn outcome(ratio: &Figure) -> &'static str {
    match ratio.spread() {
        _ if !ratio.is_known() => "–",
        (_, ..1.0) => "wins",
        (1.0.., _) => "loses",
        _ => "ties",
    }
}

pub const STORES: Measure = Measure {
    name: "stores",
    about: "Non-temporal stores and a fence beside a plain copy, into a mapped file",
    unit: "MB copied",
    quick: 64,
    full: 128,
    run: stores,
};

fn stores(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let (total, mut races) = ((size * MB) as usize, Vec::new());
    for entry in [64, 256, 1 << 10, 4 << 10, 16 << 10, 64 << 10] {
        let copy = |(name, streams)| {
            Contender::new(
                name,
                Trial::Bare(Bare::Copy {
                    total,
                    entry,
                    streams,
                }),
            )
        };
        let contenders = [("Plain", false), ("Non-temporal", true)].map(copy);
        let race = held(rules, bytes_name(entry as u64), contenders)?;
        let cost = |index: usize| race.contenders[index].figure(Phase::Main, Metric::Cost);
        let ratio = race.ratio(1, Phase::Main, Metric::Cost);
        let cells = [
            ("Plain, ns", cost(0).into()),
            ("Non-temporal and fence, ns", cost(1).into()),
            ("Ratio", ratio.clone().into()),
            ("Streaming", outcome(&ratio).into()),
        ];
        section.row("Copying one entry.", &race.name, cells);
        races.push(race);
    }
    let title = "Nanoseconds to copy an entry into the log (less is better)";
    section.charts.push(Chart::of(
        "stores",
        title,
        &races,
        Phase::Main,
        Metric::Cost,
    ));
    Ok(races)
}

pub const PARITY: Measure = Measure {
    name: "parity",
    about: "Inserts with the default 3% of parity beside inserts with none",
    unit: RECORDS,
    quick: 210,
    full: 600,
    run: parity,
};

fn parity(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for twins in [ORDERED, HASHED] {
        for shape in both_shapes(size) {
            let with = |(name, no_parity)| {
                entry(
                    name,
                    twins.persistent(
                        shape,
                        Setup {
                            no_parity,
                            ..Setup::default()
                        },
                    ),
                )
            };
            let contenders = [("No parity", true), ("3% parity", false)].map(with);
            let race = held(
                rules,
                format!("{}, {}", twins.name, shape_name(shape)),
                contenders,
            )?;
            let name = format!(
                "Throughput with parity ÷ without, `{}`, {}",
                twins.name,
                value_name(shape)
            );
            section.target(
                name,
                race.ratio(1, Phase::Main, Metric::Rate),
                Bound::AtLeast(0.95),
            );
            races.push(race);
        }
    }
    section.table("Inserts.", &races, Phase::Main, &[COST, UPKEEP].concat());
    Ok(races)
}
