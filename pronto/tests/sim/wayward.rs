//! Operations that are not deterministic. After any crash, a recovery finds the state that was
//! acknowledged, or reports the call that went otherwise, or stops at it and changes nothing.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use pronto::prelude::*;
use pronto::{Durability, Error, Options, ReplayCheck, Snapshots};
use pronto_files::storage::{Access, Disk};
use pronto_testkit::sim::{Device, SimDisk};
use pronto_testkit::{Child, child_role, rounds, say, seed, temp_dir};
use serde::{Deserialize, Serialize};

use crate::run::STORE;
use crate::tap::{Draw, Tap};

/// Rolls are at least this, and the numbers that calls are given are below.
const ROLLED: u64 = 1 << 32;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Dice {
    numbers: Vec<u64>,
    ballast: Vec<u8>,
}

#[persistent]
impl Dice {
    fn add(&mut self, number: u64) {
        self.numbers.push(number);
    }

    /// Never the same twice.
    fn roll(&mut self) -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(ROLLED);
        self.numbers.push(NEXT.fetch_add(1, Relaxed));
        self.numbers[self.numbers.len() - 1]
    }

    fn confirm(&mut self, roll: u64) -> Result<(), ()> {
        self.numbers.contains(&roll).then(|| self.add(1)).ok_or(())
    }

    fn insist(&mut self, roll: u64) {
        self.add(2);
        if !self.numbers.contains(&roll) {
            std::panic::resume_unwind(Box::new("no such roll"));
        }
    }

    fn blot(&mut self) {
        self.add(3);
        std::panic::resume_unwind(Box::new("a blot"));
    }
}

/// What a recovery gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    Exact,
    Reported,
    Refused,
}

/// A crash state, and what may be found in it.
struct Crash {
    disk: SimDisk,
    /// The state before the act in flight, and after it.
    states: [Vec<u64>; 2],
    /// Whether a roll may be in no checkpoint.
    is_exposed: bool,
}

fn options(disk: &SimDisk) -> Options {
    let options = Store::options().durability(Durability::Power);
    options.snapshots(Snapshots::Auto).simulated(disk.clone())
}

fn numbers(dice: &PDice) -> pronto::Result<Vec<u64>> {
    Ok(dice.read()?.numbers.clone())
}

fn contents(disk: &SimDisk) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
    let read = |(path, len): (PathBuf, u64)| {
        let mut bytes = vec![0; len as usize];
        disk.open(&path, Access::Read)?.read_at(&mut bytes, 0)?;
        Ok((path, bytes))
    };
    disk.files().into_iter().map(read).collect()
}

/// Plays a random workload, and draws a crash at its steps.
fn play(rng: &mut Rng) -> Result<Vec<Crash>> {
    let disk = SimDisk::new(Device::Block, rng.u64(..));
    // A large state is checkpointed by a forked child.
    let ballast = vec![1; if rng.u8(..6) == 0 { 530_000 } else { 0 }];
    let tap = Tap::new(
        Draw::Steps(if ballast.is_empty() { 2 } else { 16 }),
        rng.u64(..),
    );
    let store = options(&disk).open(STORE)?;
    let dice: PDice = store.get_or_create_with("dice", || Dice {
        numbers: Vec::new(),
        ballast,
    })?;
    Tap::attach(&tap, &disk);
    let (mut crashes, mut state, mut is_exposed) = (Vec::new(), Vec::new(), false);
    for _ in 0..12 {
        let (before, checkpoints) = (state.clone(), dice.stats().checkpoints);
        let roll = state.iter().copied().rfind(|&number| number >= ROLLED);
        match (rng.u8(..12), roll) {
            (0..3, _) => is_exposed = dice.roll().is_ok(),
            (3, Some(roll)) => ensure!(dice.confirm(roll)?.is_ok()),
            (4, Some(roll)) => dice.insist(roll)?,
            (5 | 6, _) => store.run_background(),
            (7, _) => dice.checkpoint()?,
            (8, _) => ensure!(dice.blot().is_err()),
            _ => dice.add(rng.u64(4..ROLLED))?,
        }
        let after = numbers(&dice);
        match &after {
            Ok(after) if after.starts_with(&before) => {}
            Ok(_) => ensure!(
                is_exposed && dice.stats().divergence.is_some(),
                "memory changed in silence"
            ),
            Err(Error::ReplayFailed { .. }) if is_exposed => ensure!(store.close().is_err()),
            Err(error) => bail!("{error}"),
        }
        state = after.clone().unwrap_or(state);
        let mut tap = tap.lock();
        crashes.extend(tap.wrecks.drain(..).map(|wreck| Crash {
            disk: wreck.disk,
            states: [before.clone(), state.clone()],
            is_exposed,
        }));
        is_exposed &= dice.stats().checkpoints == checkpoints;
        crashes.push(Crash {
            disk: disk.power_cut(),
            states: [state.clone(), state.clone()],
            is_exposed,
        });
        if after.is_err() {
            break;
        }
    }
    disk.clear_hook();
    Ok(crashes)
}

/// Recovers `crash`. With `tap`, it draws crashes from that recovery, and judges those too.
fn judge(crash: Crash, tap: Option<Arc<Mutex<Tap>>>) -> Result<Answer> {
    let Crash {
        disk,
        states,
        is_exposed,
    } = crash;
    let files = contents(&disk)?;
    tap.iter().for_each(|tap| Tap::attach(tap, &disk));
    let open = |options: Options| options.open(STORE)?.get_object::<PDice>("dice");
    let (dice, answer) = match open(options(&disk)) {
        Err(Error::ReplayFailed { method, .. }) if is_exposed => {
            ensure!(
                ["confirm", "insist"].contains(&&*method),
                "it blames `{method}`"
            );
            ensure!(contents(&disk)? == files, "a refusal changed a file");
            (
                open(options(&disk).replay_check(ReplayCheck::Lenient))?,
                Answer::Refused,
            )
        }
        other => (other?, Answer::Reported),
    };
    disk.clear_hook();
    let found = numbers(&dice)?;
    let Some(divergence) = dice.recovery().divergence else {
        ensure!(
            states.contains(&found),
            "found {found:?}, not one of {states:?}"
        );
        return Ok(Answer::Exact);
    };
    ensure!(is_exposed && divergence.method == "roll", "{divergence}");

    // What was reported is final, and the files that gave it outlast a power cut.
    let later = disk.power_cut();
    let again = open(options(&later).replay_check(ReplayCheck::Strict))?;
    ensure!(numbers(&again)? == found, "the state changed once more");
    let reader = options(&later)
        .read_only(true)
        .replay_check(ReplayCheck::Lenient);
    let kept = reader.open(divergence.kept.context("no files were kept")?)?;
    let replayed = kept.get_object::<PDice>("dice")?.recovery().replayed;
    ensure!(
        replayed == dice.recovery().replayed,
        "the kept files have other calls"
    );

    let wrecks = tap.map(|tap| std::mem::take(&mut tap.lock().wrecks));
    for wreck in wrecks.into_iter().flatten() {
        let crash = Crash {
            disk: wreck.disk,
            states: [found.clone(), found.clone()],
            is_exposed,
        };
        judge(crash, None).with_context(|| format!("again before {:?}", wreck.before))?;
    }
    Ok(answer)
}

fn explore() -> Result<BTreeMap<Answer, u64>> {
    let mut answers = BTreeMap::new();
    for seed in seed()..seed() + rounds(10_000).div_ceil(800) {
        let rng = &mut Rng::with_seed(seed);
        let context = || format!("PRONTO_SEED={seed}");
        for crash in play(rng).with_context(context)? {
            let tap = (rng.u8(..24) == 0).then(|| Tap::new(Draw::Steps(8), rng.u64(..)));
            *answers
                .entry(judge(crash, tap).with_context(context)?)
                .or_default() += 1;
        }
    }
    Ok(answers)
}

#[test]
fn a_crash_leaves_the_acknowledged_state_or_a_report_or_a_refusal() -> Result<()> {
    if let Some(role) = child_role() {
        // Each report is printed, and there are hundreds.
        let file = std::fs::File::create(&role[0])?;
        // SAFETY: both descriptors are open.
        unsafe { libc::dup2(file.as_raw_fd(), 2) };
        match explore() {
            Ok(answers) => answers
                .iter()
                .for_each(|(answer, count)| say(format!("{answer:?} {count}"))),
            Err(error) => say(format!("{error:#}")),
        }
        return Ok(());
    }
    let dir = temp_dir();
    let path = dir.path().join("stderr");
    let lines = Child::spawn(&[&path.display()]).succeed();
    println!("{lines:?}");
    let count = |answer: Answer| -> Option<usize> {
        let prefix = format!("{answer:?} ");
        lines
            .iter()
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
    };
    let counts = [Answer::Exact, Answer::Reported, Answer::Refused].map(count);
    ensure!(
        counts[0].is_some() && (rounds(10_000) < 10_000 || !counts.contains(&None)),
        "{lines:?}"
    );
    let printed = std::fs::read_to_string(path)?
        .matches("went otherwise")
        .count();
    ensure!(printed >= counts[1].unwrap_or(0) + counts[2].unwrap_or(0));
    Ok(())
}
