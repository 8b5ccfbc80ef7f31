//! Power cuts and failures while syncs are paved and large files are written back in pieces.

use anyhow::{Context, Result, ensure};
use pronto::{Durability, Logging};
use pronto_files::storage::Pacing;
use pronto_testkit::seed;
use pronto_testkit::sim::{Action, Fault};

use crate::book::Method::*;
use crate::check::Checker;
use crate::run::Run;
use crate::script::Act::{self, *};
use crate::script::Setup;
use crate::tap::Draw;

/// A first segment is paved several times, and each file here is written back in several pieces.
const SMALL_STEPS: Pacing = Pacing {
    paving: 4 << 10,
    write_back_step: 8 << 10,
};

const POWER: Setup = Setup {
    durability: Durability::Power,
    ..Setup::PLAIN
};

fn paced(setup: Setup, draw: Draw, seed: u64) -> Run {
    let run = Run::new(setup, draw, seed);
    run.disk.set_pacing(SMALL_STEPS);
    run
}

/// Short calls, which are paved, over the end of a stretch and on to the end of their segment.
fn short_calls() -> Vec<Act> {
    let short = [Do(Write, 900); 6];
    [&short[..], &[Do(Write, 24_000)], &short[..3]].concat()
}

#[test]
fn a_crash_in_paving_keeps_every_acknowledged_call() -> Result<()> {
    for logging in [Logging::Sync, Logging::Async] {
        let mut run = paced(Setup { logging, ..POWER }, Draw::Nothing, seed());
        run.play(&[Do(Write, 5)])?;
        run.tap.lock().draw = Draw::Steps(1);
        run.play(&short_calls())?;
        Checker::shallow().judge_all(run.into_crashes(), seed())?;
    }
    Ok(())
}

#[test]
fn a_crash_in_a_write_back_keeps_every_acknowledged_call() -> Result<()> {
    let mut run = paced(Setup::PLAIN, Draw::Nothing, seed());
    run.play(&[Do(WeighDown, 20_000)])?;
    run.tap.lock().draw = Draw::Steps(1);
    run.play(&[Kill, Open, Checkpoint, Do(Write, 20), Sync])?;
    let mut crashes = run.into_crashes();
    let is_due = |action| matches!(action, Action::WriteBack | Action::Sync);
    crashes.retain(|crash| crash.wreck.before.is_none_or(|step| is_due(step.action)));
    let mut actions = crashes.iter().filter_map(|crash| crash.wreck.before);
    ensure!(actions.any(|step| step.action == Action::WriteBack));
    Checker::shallow().judge_all(crashes, seed())
}

/// Fails each step of the kind `action` in turn, goes on, and cuts the power after every act.
fn fail_each(action: Action, setup: Setup, acts: &[Act]) -> Result<()> {
    let mut run = paced(setup, Draw::Nothing, seed());
    run.play(acts)?;
    let trace = run.tap.lock().trace.clone();
    drop(run);
    let steps = Vec::from_iter((0..trace.len()).filter(|&step| trace[step] == action));
    ensure!(steps.len() > 5);
    for step in steps {
        let seed = seed() + step as u64;
        let mut run = paced(setup, Draw::Nothing, seed);
        run.tap.lock().outage = Some((Fault::Io, step..step + 1));
        let played = run.play(acts).and_then(|()| {
            ensure!(run.tap.lock().failures == 1);
            run.tap.lock().draw = Draw::BetweenActs;
            run.play(&[Use(0), Do(Write, 20), Sync, Sync])
        });
        played
            .and_then(|()| Checker::shallow().judge_all(run.into_crashes(), seed))
            .with_context(|| format!("step {step} failed"))?;
    }
    Ok(())
}

#[test]
fn a_failed_write_back_is_a_failed_sync() -> Result<()> {
    // Both are more than parity can make good.
    let recovery = [Do(Write, 30_000), Kill, Open];
    fail_each(Action::WriteBack, Setup::PLAIN, &recovery)?;
    let checkpoint = [Do(WeighDown, 30_000), Checkpoint];
    fail_each(Action::WriteBack, Setup::PLAIN, &checkpoint)
}

#[test]
fn a_failed_sync_that_was_paved_loses_no_acknowledged_call() -> Result<()> {
    fail_each(Action::Sync, POWER, &short_calls()[..6])
}
