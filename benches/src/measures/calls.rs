//! What a call costs beside the same call on a std container.

use std::convert::identity;

use anyhow::Result;

use super::{
    COST, HASHED, Measure, ORDERED, RECORDS, Twins, UPKEEP, both_shapes, entry, held, shape_name,
    value_name,
};
use crate::maps::{Engine, Shape};
use crate::race::{Contender, Race, Rules};
use crate::report::{Bound, Chart, Column, Section};
use crate::sample::{Metric, Phase};
use crate::trial::map::{MapJob, Step};
use crate::trial::objects::Push;
use crate::trial::{Mode, Setup, Trial};

pub const INSERT: Measure = Measure {
    name: "insert",
    about: "Inserts and pushes beside the std containers",
    unit: RECORDS,
    quick: 210,
    full: 3000,
    run: insert,
};

fn insert(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for (twins, limits) in [(ORDERED, [1.3, 1.5]), (HASHED, [1.5, 2.0])] {
        for (shape, limit) in both_shapes(size).into_iter().zip(limits) {
            for is_text in [false, true] {
                let shape = Shape { is_text, ..shape };
                let kind = if is_text { "`String`" } else { "`Vec<u8>`" };
                let name = format!("{}, {} {kind}", twins.name, shape_name(shape));
                let race = held(rules, name, inserters(twins, shape))?;
                let name = format!(
                    "`{}` ÷ `{}`, {} {kind}",
                    twins.name,
                    twins.twin,
                    value_name(shape)
                );
                section.target(
                    name,
                    race.ratio(1, Phase::Main, Metric::Cost),
                    Bound::AtMost(limit),
                );
                races.push(race);
            }
        }
    }
    let race = held(
        rules,
        format!("PVec, {size}k × 256 B `Vec<u8>`"),
        pushers(size * 1000),
    )?;
    let ratio = race.ratio(1, Phase::Main, Metric::Cost);
    section.target("`PVec` ÷ `Vec`, 256 B", ratio, Bound::AtMost(4.0));
    races.push(race);

    let caption = "Inserts on one thread.";
    section.table(caption, &races, Phase::Main, &[COST, UPKEEP].concat());
    let title = "Nanoseconds for each insert (less is better)";
    section.charts.push(Chart::of(
        "insert",
        title,
        &races,
        Phase::Main,
        Metric::Cost,
    ));
    Ok(races)
}

fn inserters(twins: Twins, shape: Shape) -> Vec<Contender> {
    let mut contenders = twins.pair(shape, identity);
    if !shape.is_text {
        contenders.push(twins.without_allocator(shape, identity));
    }
    contenders
}

fn pushers(count: u64) -> Vec<Contender> {
    let push = |name: &str, setup| Contender::new(name, Trial::Push(Push { setup, count }));
    let usual = Setup::default();
    vec![
        push("Vec", None),
        push("PVec", Some(usual)),
        push("PVec, no allocator", Some(usual.without_allocator())),
    ]
}

pub const INSERT_MODES: Measure = Measure {
    name: "insert-modes",
    about: "Inserts in each logging mode",
    unit: RECORDS,
    quick: 150,
    full: 600,
    run: insert_modes,
};

fn insert_modes(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for twins in [ORDERED, HASHED] {
        for shape in both_shapes(size) {
            let contenders = Mode::FIXED.into_iter().chain([Mode::Auto]).map(|mode| {
                let job = twins.persistent(shape, Setup::default().logging(mode));
                entry(format!("{mode:?}"), job)
            });
            let name = format!("{}, {}", twins.name, shape_name(shape));
            races.push(held(rules, name, contenders)?);
        }
    }
    section.table("Inserts on one thread.", &races, Phase::Main, &COST);
    Ok(races)
}

pub const LOOKUP: Measure = Measure {
    name: "lookup",
    about: "Lookups beside the std maps behind an RwLock",
    unit: "1,000 records, and as many lookups",
    quick: 100,
    full: 400,
    run: lookup,
};

fn lookup(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    // A map that fits in the CPU's cache hides no overhead behind misses.
    let cases = [(1000, 4000 * size), (1000 * size, 1000 * size)];
    for twins in [ORDERED, HASHED] {
        for (records, calls) in cases {
            let shape = Shape::bytes(records, 100);
            let look_up = |job: MapJob| job.then(&[Step::Lookup(calls)]);
            let mut contenders = twins.pair(shape, look_up);
            contenders.push(twins.without_allocator(shape, look_up));
            contenders.push(entry(
                "The loop alone",
                look_up(MapJob::new(Engine::Nothing, shape)),
            ));
            let race = held(
                rules,
                format!("{}, {}", twins.name, shape_name(shape)),
                contenders,
            )?;
            let name = format!(
                "`{}` ÷ `RwLock<{}>`, {}",
                twins.name,
                twins.twin,
                shape_name(shape)
            );
            section.target(
                name,
                race.ratio(1, Phase::Lookup, Metric::Cost),
                Bound::AtMost(1.15),
            );
            races.push(race);
        }
    }
    section.table("Lookups of random keys.", &races, Phase::Lookup, &COST);
    Ok(races)
}

pub const THREADS: Measure = Measure {
    name: "threads",
    about: "What a second inserting thread gains, beside a sharded volatile map",
    unit: RECORDS,
    quick: 210,
    full: 600,
    run: threads,
};

fn threads(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for shape in both_shapes(size) {
        let sharded = MapJob::new(Engine::Sharded, shape);
        let jobs = [
            ("Sharded HashMap", sharded),
            ("PHashMap", HASHED.persistent(shape, Setup::default())),
        ];
        let contenders = jobs.into_iter().flat_map(|(name, job)| {
            let two = MapJob {
                threads: 2,
                ..job.clone()
            };
            [
                entry(format!("{name}, 1 thread"), job),
                entry(format!("{name}, 2 threads"), two),
            ]
        });
        let race = held(rules, shape_name(shape), contenders)?;
        let rate = |index: usize| race.contenders[index].figure(Phase::Main, Metric::Rate);
        let name = format!(
            "Speed-up of `PHashMap` ÷ that of a sharded map, {}",
            value_name(shape)
        );
        section.target(
            name,
            (rate(3) / rate(2)) / (rate(1) / rate(0)),
            Bound::AtLeast(0.8),
        );
        races.push(race);
    }
    let columns = [
        Column::Spread(Metric::Rate),
        Column::Ratio(Metric::Rate),
        Column::Median(Metric::CpuCost),
        Column::Median(Metric::PeakResident),
    ];
    section.table("Inserts.", &races, Phase::Main, &[columns, UPKEEP].concat());
    Ok(races)
}
