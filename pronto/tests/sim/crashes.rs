//! Power cuts and kills at every step, and again during recovery; and damage on top of them.

use std::collections::BTreeMap;
use std::hash::Hasher;

use anyhow::{Context, Result};
use pronto::__private::storage::sim::Device;
use pronto_testkit::{rounds, seed};

use crate::check::Checker;
use crate::harm::{self, Harm};
use crate::run::Run;
use crate::script::{Act, Script, shadow_checkpoint, tours};
use crate::tap::{Cause, Draw};

#[test]
fn every_crash_state_keeps_the_promises() -> Result<()> {
    let (wanted, mut checker) = (rounds(10_000), Checker::new(40));
    for tour in tours().iter().filter(|_| wanted >= 10_000) {
        checker.explore(tour, Draw::Steps(1), seed())?;
    }
    let mut seeds = seed()..;
    while checker.states < wanted {
        let seed = seeds.next().unwrap();
        checker
            .explore(&Script::random(seed), Draw::Steps(1), seed)
            .with_context(|| format!("PRONTO_SEED={seed}"))?;
    }
    let Checker {
        states,
        nested,
        images,
        trims,
        ..
    } = checker;
    println!(
        "{states} crash states from seeds {}..{}: {nested} nested, {images} images loaded, {trims} tails trimmed",
        seed(),
        seeds.start
    );
    if wanted >= 10_000 {
        assert!(states >= 10_000 && nested > 0 && trims > 0);
        assert_eq!(images > 0, pronto_alloc::installed());
    }
    Ok(())
}

#[test]
fn a_shadow_checkpoint_beside_a_writer_can_be_cut_short() -> Result<()> {
    Checker::new(40).explore(&shadow_checkpoint(), Draw::Steps(4), seed())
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
