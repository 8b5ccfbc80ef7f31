//! Inserts and YCSB beside other libraries.

use anyhow::Result;

use super::{
    HASHED, LATENCY, Measure, ORDERED, RECORDS, UPKEEP, both_shapes, entry, held, shape_name,
    value_name,
};
use crate::figure::Figure;
use crate::maps::{Engine, Shape};
use crate::peers::{self, Peer};
use crate::race::{Contender, Race, Rules};
use crate::report::{Bound, Chart, Column, Panel, Section};
use crate::sample::{Metric, Phase};
use crate::trial::map::{MapJob, Step};

pub const PEERS: Measure = Measure {
    name: "peers",
    about: "Throughput and latency of inserts, YCSB A and YCSB B, beside the peers in this build",
    unit: RECORDS,
    quick: 75,
    full: 600,
    run,
};

const WEAKER: &str = "* Loses acknowledged writes in a crash. The std maps keep nothing.";

fn label(peer: &Peer) -> String {
    format!("{}{}", peer.name, if peer.is_weaker { " *" } else { "" })
}

fn contenders(shape: Shape) -> Vec<Contender> {
    let steps = [Step::YcsbA(shape.records), Step::YcsbB(shape.records)];
    let ycsb = |job: MapJob| job.timing_each().then(&steps);
    let mut contenders = Vec::new();
    for twins in [HASHED, ORDERED] {
        contenders.extend(twins.pair(shape, ycsb));
        contenders.push(twins.without_allocator(shape, ycsb));
    }
    let job = |peer: &Peer| ycsb(MapJob::new(Engine::Peer(peer.name.to_owned()), shape));
    contenders.extend(peers::ALL.iter().map(|peer| entry(label(peer), job(peer))));
    contenders
}

fn run(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for shape in both_shapes(size) {
        let race = held(rules, shape_name(shape), contenders(shape))?;
        for (phase, name) in [(Phase::Main, "insert"), (Phase::YcsbA, "YCSB A")] {
            add_targets(
                section,
                &race,
                phase,
                &format!("{name}, {}", value_name(shape)),
            );
        }
        races.push(race);
    }
    let load = [
        Column::Spread(Metric::Rate),
        Column::Median(Metric::CpuCost),
    ];
    let space = [
        Column::Median(Metric::PeakResident),
        Column::Median(Metric::Disk),
    ];
    let columns = [&load[..], &LATENCY, &space, &UPKEEP[1..]].concat();
    let phases = [
        (Phase::Main, "Inserts."),
        (Phase::YcsbA, "YCSB A: half lookups and half updates."),
        (Phase::YcsbB, "YCSB B: 95% lookups."),
    ];
    for (phase, caption) in phases {
        section.table(caption, &races, phase, &columns);
    }
    add_settings(section);
    add_charts(section, &races);
    Ok(races)
}

/// Compares with the fastest peer that keeps the guarantee, and with any weaker one that beats it.
fn add_targets(section: &mut Section, race: &Race, phase: Phase, case: &str) {
    let rate = |contender: &Contender| contender.figure(phase, Metric::Rate);
    let fastest = |admits: fn(&Peer) -> bool| {
        let rivals = race
            .contenders
            .iter()
            .filter(|one| one.trial.peer().is_some_and(admits));
        let rates = rivals.map(|rival| (rival.name.as_str(), rate(rival)));
        rates
            .filter(|(_, rate)| rate.is_known())
            .max_by(|a, b| a.1.value.total_cmp(&b.1.value))
    };
    let equal =
        fastest(|peer| !peer.is_weaker).unwrap_or(("the fastest peer", Figure::median(vec![])));
    let weaker = fastest(|_| true).filter(|(name, _)| *name != equal.0);
    for (twins, least) in [(ORDERED, 1.5), (HASHED, 3.0)] {
        for ours in race.contenders.iter().filter(|one| one.name == twins.name) {
            for (rival, theirs) in [Some(&equal), weaker.as_ref()].into_iter().flatten() {
                let name = format!("`{}` ÷ {rival}, {case}", twins.name);
                section.target(name, rate(ours) / theirs.clone(), Bound::AtLeast(least));
            }
        }
    }
}

fn add_settings(section: &mut Section) {
    if peers::ALL.is_empty() {
        eprintln!("This build has no peers. `benches/peers.sh` installs and runs them.");
    }
    for peer in peers::ALL {
        let survives = if peer.is_weaker { "no" } else { "yes" };
        let cells = [
            ("A write survives the process", survives.into()),
            ("Settings", peer.settings.into()),
        ];
        section.row("The peers.", &label(peer), cells);
    }
}

fn add_charts(section: &mut Section, races: &[Race]) {
    let is_default = |one: &Contender| {
        one.trial
            .setup()
            .is_none_or(|setup| !setup.system_allocator)
    };
    let charts = [
        (
            "headline",
            "Thousands of inserts a second, each committed by itself",
            Phase::Main,
        ),
        (
            "ycsb-a",
            "YCSB A: thousands of calls a second",
            Phase::YcsbA,
        ),
    ];
    for (name, title, phase) in charts {
        let panels = races
            .iter()
            .map(|race| Panel::of(race, phase, Metric::Rate, is_default));
        let has_weaker = peers::ALL.iter().any(|peer| peer.is_weaker);
        section
            .charts
            .push(Chart::new(name, title, panels).noting(if has_weaker { WEAKER } else { "" }));
    }
}
