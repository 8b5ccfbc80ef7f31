//! Kills real writers at random moments, and looks for every call that they acknowledged.

use std::time::Duration;

use pronto::prelude::*;
use pronto::{Durability, Logging, Snapshots, Source};
use pronto_testkit::{Child, child_role, rng, rounds, say, temp_dir};
use serde::{Deserialize, Serialize};

const WRITERS: usize = 2;
const MODES: [Logging; 4] = [
    Logging::Auto,
    Logging::Sync,
    Logging::Async,
    Logging::Shared(1),
];

/// Each writer's calls in order. A call that is lost, repeated or torn breaks the run 0, 1, 2...
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Runs([Vec<Step>; WRITERS]);

#[derive(Debug, PartialEq, Serialize, Deserialize, Persistent)]
struct Step {
    index: usize,
    checksum: u32,
}

#[persistent]
impl Runs {
    fn record(&mut self, writer: usize, index: usize, payload: Vec<u8>) {
        self.0[writer].push(Step {
            index,
            checksum: crc32fast::hash(&payload),
        });
    }
}

/// Mostly small, with some that are larger than a first segment.
fn payload(index: usize) -> Vec<u8> {
    vec![index as u8; [20, 3, 700, 90, 5000, 0, 40_000][index % 7] + index % 13]
}

fn write_until_killed(dir: &str, logging: Logging, durability: Durability) {
    let options = Store::options().logging(logging).durability(durability);
    let store = options
        .snapshots(Snapshots::AfterCalls(50))
        .open(dir)
        .unwrap();
    say("opening");
    let runs: PRuns = store.get_or_create("runs").unwrap();
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let runs = &runs;
            let first = runs.read().unwrap().0[writer].len();
            scope.spawn(move || {
                for index in first..first + 100_000 {
                    runs.record(writer, index, payload(index)).unwrap();
                    say(format_args!("{writer} {index}"));
                    match index % 180 {
                        59 => runs.snapshot().unwrap(),
                        179 => runs.checkpoint().unwrap(),
                        _ => {}
                    }
                }
            });
        }
    });
}

fn survive_kills(durability: Durability) {
    if let Some(role) = child_role() {
        return write_until_killed(
            &role[0],
            MODES[role[1].parse::<usize>().unwrap()],
            durability,
        );
    }
    let (mut rng, mut sources) = (rng(), Vec::new());
    for mode in 0..MODES.len() {
        let (dir, mut known) = (temp_dir(), [0; WRITERS]);
        for round in 0..rounds(8) {
            let mut child = Child::spawn(&[&dir.path().display(), &mode]);
            // Every fourth kill falls in the recovery from the one before.
            let calls = if round % 4 == 3 { 0 } else { rng.usize(1..400) };
            let mut lines: Vec<_> = (0..=calls)
                .map(|_| child.hear().expect("the writer died"))
                .collect();
            std::thread::sleep(Duration::from_micros(rng.u64(0..3000)));
            lines.extend(child.kill());
            for (writer, index) in lines.iter().filter_map(|line| line.split_once(' ')) {
                known[writer.parse::<usize>().unwrap()] = index.parse::<usize>().unwrap() + 1;
            }
            // A read-only look leaves the recovery to the next child.
            let store = Store::options().read_only(true).open(&dir).unwrap();
            let runs: PRuns = store.get_object("runs").unwrap();
            sources.push(runs.recovery().source);
            assert_eq!(runs.recovery().repaired, 0);
            for (steps, known) in runs.read().unwrap().0.iter().zip(&mut known) {
                assert!(
                    (*known..=*known + 1).contains(&steps.len()),
                    "{} of {known}",
                    steps.len()
                );
                for (index, step) in steps.iter().enumerate() {
                    assert_eq!(
                        *step,
                        Step {
                            index,
                            checksum: crc32fast::hash(&payload(index))
                        }
                    );
                }
                *known = steps.len();
            }
        }
    }
    assert_eq!(sources.contains(&Source::Image), crate::HAS_IMAGES);
}

#[test]
fn every_acknowledged_call_survives_a_kill_once_under_process() {
    survive_kills(Durability::Process);
}

#[test]
fn every_acknowledged_call_survives_a_kill_once_under_power() {
    survive_kills(Durability::Power);
}
