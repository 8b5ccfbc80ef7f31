//! Failing steps and a full disk. The program keeps calling, and power is cut afterwards.

use anyhow::{Context, Result, ensure};
use pronto_testkit::sim::{Action, Fault};
use pronto_testkit::{rounds, seed};

use crate::book::Method::*;
use crate::check::Checker;
use crate::run::Run;
use crate::script::Act::{self, *};
use crate::script::{Script, Setup, tours};
use crate::tap::Draw;

pub const FAULTS: [Fault; 3] = [Fault::Io, Fault::NoSpace, Fault::TooManyFiles];

/// The steps that `acts` take when nothing fails.
fn trace(setup: Setup, acts: &[Act]) -> Result<Vec<Action>> {
    let mut run = Run::new(setup, Draw::Nothing, 0);
    run.play(acts)?;
    Ok(run.tap.lock().trace.clone())
}

/// Once the disk is well again, a call succeeds, and a crash leaves what was promised.
fn resume(mut run: Run, checker: &mut Checker) -> Result<()> {
    run.tap.lock().draw = Draw::BetweenActs;
    run.play(&[Use(0)])?;
    run.tap.lock().draw = Draw::Nothing;
    run.tap.lock().outage = None;
    run.disk.set_capacity(None);
    run.is_cramped = false;
    run.play(&[Do(Write, 20), Sync])?;
    run.tap.lock().draw = Draw::BetweenActs;
    run.play(&[Sync])?;
    let seed = run.rng.u64(..);
    let mut crashes = run.into_crashes();
    crashes.retain(|crash| crash.wreck.cause == crate::tap::Cause::PowerCut);
    checker.judge_all(crashes, seed)
}

#[test]
fn a_failure_of_any_step_is_an_error_and_loses_nothing() -> Result<()> {
    let (mut checker, mut rng, mut runs) = (Checker::new(200), pronto_testkit::rng(), 0);
    let is_long = rounds(0) > 0;
    let mut scripts = tours();
    scripts.extend((0..rounds(0) / 100_000).map(|number| Script::random(seed() + number)));
    for mut script in scripts {
        script.acts.retain(|act| !matches!(act, Break(..)));
        for (step, action) in trace(script.setup, &script.acts)?.into_iter().enumerate() {
            let mut faults: Vec<_> = FAULTS
                .into_iter()
                .filter(|it| it.can_strike(action))
                .flat_map(|it| [(it, 1), (it, 40)])
                .collect();
            rng.shuffle(&mut faults);
            let count = if is_long {
                faults.len()
            } else {
                usize::from(rng.u8(..QUICK_ONE_IN) == 0)
            };
            for (fault, steps) in faults.into_iter().take(count) {
                let mut run = Run::new(script.setup, Draw::Nothing, rng.u64(..));
                run.tap.lock().outage = Some((fault, step..step + steps));
                runs += 1;
                run.play(&script.acts)
                    .and_then(|()| resume(run, &mut checker))
                    .with_context(|| format!("{fault:?} for {steps} steps from step {step}, {action:?}, of {script:?}"))?;
            }
        }
    }
    println!("{runs} failures");
    assert!(runs > 100);
    Ok(())
}

/// A quick run fails one step in this many, in one way.
const QUICK_ONE_IN: u8 = 3;

#[test]
fn a_background_failure_shows_in_stats_and_in_the_next_sync_or_close() -> Result<()> {
    let before = [Do(Write, 20_000)];
    let start = trace(Setup::PLAIN, &before)?.len();
    let steps = trace(Setup::PLAIN, &[before[0], Background])?;
    let writes = |action| Fault::NoSpace.can_strike(action);
    let steps: Vec<_> = (start..steps.len())
        .filter(|&step| writes(steps[step]))
        .collect();
    assert!(steps.len() > 10);
    for step in steps {
        let mut run = Run::new(Setup::PLAIN, Draw::Nothing, seed());
        run.tap.lock().outage = Some((Fault::Io, step..step + 1));
        run.play(&[before[0], Background])?;
        let (pen, store) = (run.open(0)?.unwrap(), run.store()?);
        ensure!(
            pen.stats().background_error.is_some(),
            "step {step} failed unseen"
        );
        let told = if step % 2 == 0 {
            store.sync()
        } else {
            store.close()
        };
        ensure!(told.is_err(), "the failure of step {step} was not returned");
        ensure!(
            pen.stats().background_error.is_none(),
            "it is returned once"
        );
    }
    Ok(())
}

#[test]
fn a_full_disk_allows_reopening_and_reads_and_writes_resume() -> Result<()> {
    let (mut checker, mut rng) = (Checker::new(20), pronto_testkit::rng());
    for number in 0..rounds(10_000).div_ceil(400) {
        let mut run = Run::new(Setup::number(number, &mut rng), Draw::Nothing, rng.u64(..));
        run.play(&[Do(Stamp, 50), Background, Do(Write, 9000)])?;
        let room = rng.u64(..100_000) * (number % 3).min(1);
        run.disk.set_capacity(Some(run.disk.used() + room));
        run.is_cramped = true;
        let big = Do(Write, 30_000);
        let stop = [Close, Drop, Kill, PowerCut][rng.usize(..4)];
        let context = format!("{:?} with {room} bytes free and a {stop:?}", run.setup);
        run.play(&[
            big, big, Snapshot, big, Background, Checkpoint, big, big, stop,
        ])
        .context(context.clone())?;
        let calls = run.model.objects[0].newest().clone();
        ensure!(
            matches!(&calls, crate::model::State::Book(lines) if lines.len() < 7),
            "{context}: nothing was refused"
        );
        run.disk.set_capacity(Some(run.disk.used()));
        run.open(0)
            .context(context.clone())?
            .context("the object is there")?;
        run.play(&[big, Checkpoint])
            .and_then(|()| resume(run, &mut checker))
            .context(context)?;
    }
    Ok(())
}

/// Each kill adds a segment to the manifest, which so outgrows its files at some point. A new segment
/// then fits, and a manifest that names it fits only in part.
#[test]
fn a_manifest_that_cannot_grow_keeps_no_object_from_opening() -> Result<()> {
    for spare in [0, 700, 2000] {
        let mut run = Run::new(Setup::PLAIN, Draw::Nothing, spare);
        run.play(&[Do(Write, 20), Kill])?;
        run.open(0)?;
        let before = run.disk.used();
        run.play(&[Do(Write, 20)])?;
        let segment = run.disk.used() - before;
        run.is_cramped = true;
        for kills in 0..16 {
            let context = format!("with {spare} bytes to spare after {kills} kills");
            run.disk.set_capacity(None);
            run.play(&[Do(Write, 20), Kill])?;
            run.open(0)?;
            let capacity = run.disk.used() + segment + spare;
            run.disk.set_capacity(Some(capacity));
            run.play(&[Do(Write, 20)]).context(context.clone())?;
            for _ in 0..2 {
                run.play(&[Kill])?;
                run.disk.set_capacity(Some(run.disk.used()));
                let found = run.open(0).context(context.clone())?;
                ensure!(found.is_some(), "the object is gone {context}");
            }
        }
    }
    Ok(())
}
