//! What snapshots cost a running program, and what they save it at a restart.

use anyhow::Result;

use super::{COST, LATENCY, Measure, ORDERED, UPKEEP, bytes_name, entry, held, space, tenfold};
use crate::maps::Shape;
use crate::race::{Contender, Race, Rules};
use crate::report::{Bound, Chart, Column, Section};
use crate::sample::{MB, Metric, Phase};
use crate::trial::bare::Bare;
use crate::trial::map::{MapJob, Restart, Step};
use crate::trial::objects::{Heap, PAGE};
use crate::trial::{Setup, Trial};

pub const PAUSE: Measure = Measure {
    name: "pause",
    about: "The pause to start an image, beside a bare mprotect",
    unit: "MB of heap; also an eighth of it",
    quick: 1024,
    full: 8192,
    run: pause,
};

fn pause(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for bytes in [size * MB / 8, size * MB] {
        let contenders = [
            Contender::new(
                "`mprotect` of huge pages",
                Trial::Bare(Bare::Protect(bytes as usize)),
            ),
            Contender::new(
                "Start of an image",
                Trial::Heap(Heap::Pause(bytes as usize / PAGE)),
            ),
        ];
        let race = held(rules, bytes_name(bytes), contenders)?;
        let name = format!("Pause ÷ `mprotect`, {}", race.name);
        section.target(
            name,
            race.ratio(1, Phase::Main, Metric::Pause),
            Bound::AtMost(10.0),
        );
        races.push(race);
    }
    let columns = [Column::Spread(Metric::Pause), Column::Ratio(Metric::Pause)];
    section.table(
        "How long operations are held back.",
        &races,
        Phase::Main,
        &columns,
    );
    Ok(races)
}

pub const UPDATES: Measure = Measure {
    name: "updates",
    about: "Random updates with automatic snapshots and without, and their stalls, memory and disk",
    unit: "MB of state; also a tenth of it",
    quick: 64,
    full: 1024,
    run: updates,
};

fn updates(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let (mut races, usual) = (Vec::new(), Setup::default());
    for bytes in tenfold(size) {
        let shape = Shape::filling(bytes, 1024);
        // Even a small state must see enough log for a snapshot.
        let calls = Shape::filling((2 * bytes).max(size.min(128) * MB), 1024).records;
        let job = |setup, step| ORDERED.persistent(shape, setup).timing_each().then(&[step]);
        let contenders = [
            entry(
                "No snapshots",
                job(usual.without_snapshots(), Step::Update(calls)),
            ),
            entry(
                "Automatic",
                job(usual, Step::UpdatePastCheckpoint(calls)).then(&[Step::Settle]),
            ),
        ];
        let race = held(rules, bytes_name(bytes), contenders)?;
        let name = format!("Cost with snapshots ÷ without, {}", race.name);
        section.target(
            name,
            race.ratio(1, Phase::Update, Metric::Cost),
            Bound::AtMost(1.15),
        );
        space::add_disk_target(section, &race.contenders[1], shape, &race.name);
        races.push(race);
    }
    let columns = [
        &COST[..3],
        &LATENCY,
        &[Column::Median(Metric::Calls)],
        &UPKEEP[2..],
    ]
    .concat();
    section.table(
        "Updates of 1 KB in a `PMap`.",
        &races,
        Phase::Update,
        &columns,
    );
    let peaks = [
        Column::Spread(Metric::PeakMemory),
        Column::Ratio(Metric::PeakMemory),
        Column::Spread(Metric::PeakDisk),
        Column::Spread(Metric::Pause),
    ];
    section.table(
        "Peaks, which take in the automatic checkpoints.",
        &races,
        Phase::Update,
        &peaks,
    );
    Ok(races)
}

pub const RESTART: Measure = Measure {
    name: "restart",
    about: "Restart from an image beside reading its files, and from a checkpoint and from the log",
    unit: "MB of state; also a tenth of it",
    quick: 128,
    full: 1024,
    run: restart,
};

fn restart(rules: &Rules, size: u64, section: &mut Section) -> Result<Vec<Race>> {
    let mut races = Vec::new();
    for bytes in tenfold(size) {
        let filled = ORDERED.persistent(
            Shape::filling(bytes, 1024),
            Setup::default().without_snapshots(),
        );
        let sources: [(_, &[Step]); 3] = [
            ("image", &[Step::Image]),
            ("checkpoint", &[Step::Checkpoint]),
            ("log", &[]),
        ];
        for (source, steps) in sources {
            let (map, is_image) = (filled.clone().then(steps), source == "image");
            let mut race = Race::new(
                format!("{} from its {source}", bytes_name(bytes)),
                restarts(&map, is_image),
            );
            race.fixture = Some(Trial::Map(map));
            rules.run(&mut race)?;
            if is_image {
                let took =
                    |index: usize| race.contenders[index].figure(Phase::Main, Metric::Elapsed);
                for (cache, read) in [("warm", 0), ("cold", 3)] {
                    let name = format!(
                        "Restart from an image ÷ reading it, {}, {cache} cache",
                        bytes_name(bytes)
                    );
                    section.target(name, took(read + 2) / took(read), Bound::AtMost(1.0));
                }
            }
            races.push(race);
        }
    }
    let columns = [
        Column::Spread(Metric::Elapsed),
        Column::Median(Metric::PeakResident),
    ];
    section.table(
        "From opening a crashed store to the answer of a first lookup.",
        &races,
        Phase::Main,
        &columns,
    );
    let title = "Milliseconds to restart (less is better)";
    section.charts.push(Chart::of(
        "restart",
        title,
        &races,
        Phase::Main,
        Metric::Elapsed,
    ));
    Ok(races)
}

/// For an image, two bare reads and a restart, first with a warm cache and then with a cold one.
fn restarts(map: &MapJob, is_image: bool) -> Vec<Contender> {
    let restart = |name: &str, is_cold| {
        Contender::new(
            name,
            Trial::Restart(Restart {
                map: map.clone(),
                is_cold,
            }),
        )
    };
    if !is_image {
        return vec![restart("Restart, warm", false)];
    }
    let with_cache = |(cache, is_cold)| {
        let read = |name, huge_pages| {
            Contender::new(
                format!("{name}, {cache}"),
                Trial::Bare(Bare::ReadImage {
                    is_cold,
                    huge_pages,
                }),
            )
        };
        [
            read("Read", false),
            read("Read into huge pages", true),
            restart(&format!("Restart, {cache}"), is_cold),
        ]
    };
    [("warm", false), ("cold", true)]
        .into_iter()
        .flat_map(with_cache)
        .collect()
}
