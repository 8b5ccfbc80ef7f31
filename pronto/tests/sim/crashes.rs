//! Power cuts and kills at every step, and again during recovery; and damage on top of them.

use std::collections::BTreeMap;
use std::hash::Hasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use pronto::Snapshots;
use pronto_testkit::sim::Device;
use pronto_testkit::{rounds, seed};

use crate::book::Method;
use crate::check::{Checker, Tally};
use crate::harm::{self, Harm};
use crate::run::{Crash, Run};
use crate::script::{Act, Script, Setup, forked_checkpoint, tours};
use crate::tap::{Cause, Draw};

/// Explores the scripts of one seed after another, until `total` has `wanted` states. It goes on
/// past a seed that fails, so that one long run shows them all, and returns the first failure.
fn explore_seeds(seeds: &AtomicU64, total: &Mutex<Tally>, wanted: u64) -> Result<()> {
    let mut verdict = Ok(());
    while total.lock().states < wanted {
        let (seed, mut checker) = (seeds.fetch_add(1, Relaxed), Checker::new(40));
        let outcome = checker.explore(&Script::random(seed), Draw::Steps(1), seed);
        let mut total = total.lock();
        total.add(checker.tally);
        if let Err(error) = &outcome {
            // A script that fails before its first crash must still bring the end nearer.
            total.states += 100;
            println!("PRONTO_SEED={seed} fails: {}", error.root_cause());
        } else if seed.is_multiple_of(25) {
            println!("at seed {seed}: {total:?}");
        }
        verdict = verdict.and(outcome.with_context(|| format!("PRONTO_SEED={seed}")));
    }
    verdict
}

#[test]
fn every_crash_state_keeps_the_promises() -> Result<()> {
    let (wanted, mut checker) = (rounds(10_000), Checker::new(40));
    let is_replay = wanted < 10_000;
    for tour in tours().iter().filter(|_| !is_replay) {
        checker.explore(tour, Draw::Steps(1), seed())?;
    }
    let (seeds, total) = (AtomicU64::new(seed()), Mutex::new(checker.tally));
    let threads = if wanted > 10_000 {
        thread::available_parallelism()?.get()
    } else {
        1
    };
    thread::scope(|scope| {
        // With this much stack the decoder maps none of its own.
        let builder = || thread::Builder::new().stack_size(256 << 20);
        let spawn = |_| {
            builder()
                .spawn_scoped(scope, || explore_seeds(&seeds, &total, wanted))
                .unwrap()
        };
        let threads: Vec<_> = (0..threads).map(spawn).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap())
    })?;
    let total = total.into_inner();
    println!("seeds {}..{seeds:?}: {total:?}", seed());
    if !is_replay {
        assert!(total.states >= 10_000 && total.nested > 0 && total.trims > 0);
        assert_eq!(total.images > 0, pronto_alloc::installed());
    }
    Ok(())
}

#[test]
fn a_kill_in_a_snapshot_leaves_no_log_under_it_without_parity() -> Result<()> {
    recover_from_kills_in(Act::Snapshot, &[Act::Open, Act::Sync])
}

#[test]
fn a_kill_while_parity_is_extended_leaves_the_next_open_to_finish_it() -> Result<()> {
    recover_from_kills_in(Act::Sync, &[Act::Open; 8])
}

/// Kills a writer at the steps of `act`, plays `then` on each wreck, and cuts the power after that.
fn recover_from_kills_in(act: Act, then: &[Act]) -> Result<()> {
    let mut run = Run::new(Setup::PLAIN, Draw::Nothing, seed());
    run.play(&[Act::Do(Method::Write, 40)])?;
    run.tap.lock().draw = Draw::Steps(1);
    run.play(&[act])?;
    let kills = run
        .into_crashes()
        .into_iter()
        .filter(|crash| crash.wreck.cause == Cause::Kill);
    for Crash {
        wreck,
        model,
        setup,
    } in kills
    {
        let mut run = Run::on(wreck.disk, setup, model, Draw::BetweenActs, seed());
        run.play(then)?;
        Checker::shallow().judge_all(run.into_crashes(), seed())?;
    }
    Ok(())
}

#[test]
fn a_forked_checkpoint_beside_a_writer_can_be_cut_short() -> Result<()> {
    [Snapshots::AfterCalls(2), Snapshots::Auto]
        .into_iter()
        .try_for_each(|it| Checker::new(40).explore(&forked_checkpoint(it), Draw::Steps(6), seed()))
}

#[test]
fn a_seed_gives_the_same_crash_states_again() -> Result<()> {
    let outcomes = |seed| {
        let mut checker = Checker::new(40);
        checker.explore(&tours()[0], Draw::Steps(2), seed)?;
        anyhow::Ok(checker.outcomes.finish())
    };
    assert_eq!(outcomes(seed())?, outcomes(seed())?);
    assert_ne!(outcomes(seed())?, outcomes(seed() + 1)?);
    Ok(())
}

#[test]
fn damage_gives_the_right_state_or_an_error_that_names_the_file() -> Result<()> {
    let mut outcomes = BTreeMap::<_, u64>::new();
    for seed in seed()..seed() + rounds(10_000).div_ceil(2000) {
        let mut script = Script::random(seed);
        script
            .acts
            .retain(|act| !matches!(act, Act::Break(..) | Act::Rot));
        let (mut run, rng) = (
            Run::new(script.setup, Draw::BetweenActs, seed),
            &mut fastrand::Rng::with_seed(seed),
        );
        run.play(&script.acts)?;
        for crash in run.into_crashes() {
            // Damage is told from a torn tail by the parity, or by the note that follows a sync.
            let has_note = crash.wreck.cause == Cause::Kill
                && crash.setup.device == Device::Block
                && !script.acts.iter().any(|act| matches!(act, Act::PowerCut));
            let witnesses = usize::from(has_note) + usize::from(crash.model.is_protected);
            for first in Harm::ALL.into_iter().filter(|_| witnesses > 0) {
                let harms = [first, Harm::ALL[rng.usize(..4)]];
                let outcome = harm::survives_or_refuses(&crash, &harms[..witnesses], rng)
                    .with_context(|| format!("PRONTO_SEED={seed}: {script:?}"))?;
                *outcomes.entry(outcome).or_default() += 1;
            }
        }
    }
    println!("{outcomes:?}");
    assert!(
        outcomes.len() == 3 || rounds(10_000) < 10_000,
        "only {outcomes:?}"
    );
    Ok(())
}
