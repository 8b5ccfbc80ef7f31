//! Judges crash states: recovers each, and crashes some of those recoveries in turn.

use std::hash::{DefaultHasher, Hash};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use pronto::{Error, Source};
use pronto_testkit::sim::{Action, Step};

use crate::book::{Method, Pen};
use crate::faults::FAULTS;
use crate::model::{Backup, NAMES, State};
use crate::run::{BACKUP, Crash, Run};
use crate::script::{Act, Script};
use crate::tap::{Cause, Draw};
use crate::{audit, harm};

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// The crash states judged.
    pub states: u64,
    /// Those of them that were drawn during or after a recovery from another.
    pub nested: u64,
    /// How many recoveries started from an image, and how many trimmed a tail.
    pub images: u64,
    pub trims: u64,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.states += other.states;
        self.nested += other.nested;
        self.images += other.images;
        self.trims += other.trims;
    }
}

pub struct Checker {
    rng: Rng,
    /// One in this many crash states is carried on from, and crashed again.
    deep_one_in: u32,
    pub tally: Tally,
    /// A hash of how many calls each recovery replayed.
    pub outcomes: DefaultHasher,
}

impl Checker {
    pub fn new(deep_one_in: u32) -> Self {
        Self {
            rng: Rng::with_seed(0),
            deep_one_in,
            tally: Tally::default(),
            outcomes: DefaultHasher::new(),
        }
    }

    /// Recovers each crash state, and goes no further.
    pub fn shallow() -> Self {
        Self::new(u32::MAX)
    }

    /// Plays `script` and judges a crash before each of its steps.
    pub fn explore(&mut self, script: &Script, draw: Draw, seed: u64) -> Result<()> {
        let mut run = Run::new(script.setup, draw, seed);
        run.play(&script.acts)
            .and_then(|()| self.judge_all(run.into_crashes(), seed))
            .with_context(|| format!("{script:?}"))
    }

    pub fn judge_all(&mut self, crashes: Vec<Crash>, seed: u64) -> Result<()> {
        self.rng.seed(seed);
        crashes.into_iter().try_for_each(|crash| {
            let is_deep = self.rng.u32(..self.deep_one_in) == 0;
            self.judge(crash, is_deep)
        })
    }

    fn judge(&mut self, crash: Crash, is_deep: bool) -> Result<()> {
        let (cause, before) = (crash.wreck.cause, crash.wreck.before);
        self.tally.states += 1;
        self.recover(crash, is_deep)
            .with_context(|| format!("after a {cause:?} before {before:?}"))
    }

    fn recover(&mut self, crash: Crash, is_deep: bool) -> Result<()> {
        if let Some(backup) = crash
            .model
            .backup
            .as_ref()
            .filter(|it| is_deep || !it.is_finished || crash.wreck.before.is_none())
        {
            check_backup(&crash, backup).context("in the backup")?;
        }
        let syncs = |step: Step| step.action == Action::Sync;
        if !crash.model.has_damage
            && (is_deep
                || crash.model.is_protected
                || crash.wreck.before.is_some_and(syncs) && self.rng.bool())
        {
            audit::parity(&crash.wreck.disk, crash.model.is_protected)?;
        }
        if crash.model.is_protected
            && !crash.model.has_damage
            && crash.wreck.cause == Cause::PowerCut
        {
            harm::one_flip_is_repaired(&crash, &mut self.rng)?;
        }
        let Crash {
            wreck,
            mut model,
            setup,
        } = crash;
        model.backup = None;
        model.has_cached_repair |= model.has_damage
            && wreck.cause == Cause::Kill
            && audit::parity(&wreck.disk, false).is_ok();
        let draw = if is_deep {
            Draw::Steps(3)
        } else {
            Draw::Nothing
        };
        let mut run = Run::on(wreck.disk, setup, model, draw, self.rng.u64(..));
        if is_deep && self.rng.u8(..3) == 0 {
            let (first, fault) = (self.rng.usize(..80), FAULTS[self.rng.usize(..FAULTS.len())]);
            run.tap.lock().outage = Some((fault, first..first + [1, 100][self.rng.usize(..2)]));
            let acts =
                [[Act::Open, Act::Checkpoint], [Act::Migrate, Act::Drop]][self.rng.usize(..2)];
            run.play(&acts)
                .with_context(|| format!("with {fault:?} from step {first}"))?;
            run.tap.lock().outage = None;
        }
        run.play(&[Act::Open])?;
        for recovery in &run.recoveries {
            self.tally.images += u64::from(recovery.source == Source::Image);
            self.tally.trims += u64::from(recovery.trimmed_bytes > 0);
            recovery.replayed.hash(&mut self.outcomes);
        }
        if is_deep {
            let stop = [Act::Kill, Act::PowerCut, Act::Sync][self.rng.usize(..3)];
            let object = Act::Use(self.rng.usize(..NAMES.len()));
            run.tap.lock().draw = Draw::Steps(12);
            run.play(&[object, Act::Do(Method::Stamp, 70), stop, Act::Open])?;
        }
        run.into_crashes().into_iter().try_for_each(|crash| {
            self.tally.nested += 1;
            self.judge(crash, false)
        })
    }
}

/// A backup is whole, or is unfinished and refuses to open.
fn check_backup(crash: &Crash, backup: &Backup) -> Result<()> {
    let options = crash.setup.options(&crash.wreck.disk).read_only(true);
    let store = match options.open(BACKUP) {
        Err(Error::NotAStore { .. } | Error::Io { .. }) if !backup.is_finished => return Ok(()),
        other => other?,
    };
    for (name, history) in NAMES.iter().zip(&backup.objects) {
        let pen = Pen::open(&store, name)?;
        let state = pen.as_ref().map_or(Ok(State::Absent), Pen::state)?;
        history.clone().found(&state)?;
        let repaired = pen.map_or(0, |pen| pen.recovery().repaired);
        ensure!(repaired == 0, "{name:?} needed a repair");
    }
    Ok(())
}
