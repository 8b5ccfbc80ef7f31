//! Damages the files of a crash state. The outcome is the right state or an error, never wrong data.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use pronto::Error;
use pronto_files::storage::{Access, Disk};
use pronto_testkit::sim::SimDisk;

use crate::model::NAMES;
use crate::run::{Crash, Run, STORE};
use crate::script::Act;
use crate::tap::Draw;

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    FlipBit,
    LoseBlock,
    Cut,
    Delete,
}

impl Harm {
    pub const ALL: [Self; 4] = [Self::FlipBit, Self::LoseBlock, Self::Cut, Self::Delete];

    /// Harms one of the store's files, at or before its last byte in use. Returns its path.
    fn inflict(self, disk: &SimDisk, rng: &mut Rng) -> Result<Option<PathBuf>> {
        let mut files = disk.files();
        // Half of the time, only the files that hold the data.
        let wants_any = rng.bool();
        let holds_data = |path: &Path| {
            path.extension()
                .is_some_and(|it| it == "segment" || it == "checkpoint")
        };
        files.retain(|(path, len)| {
            path.starts_with(STORE) && *len > 0 && (wants_any || holds_data(path))
        });
        let Some((path, len)) = rng.choice(files) else {
            return Ok(None);
        };
        // Small offsets are the likelier, as a segment is mostly empty.
        let at = rng.u64(..=(len - 1) >> rng.clone().u32(..8));
        match self {
            Self::FlipBit => disk.flip_bit(&path, at * 8 + rng.u64(..8))?,
            Self::LoseBlock => disk.lose(&path, at / 4096 * 4096..at / 4096 * 4096 + 4096)?,
            Self::Cut => disk.open(&path, Access::Write)?.truncate(at)?,
            Self::Delete => disk.remove(&path)?,
        }
        Ok(Some(path))
    }
}

/// A process on a copy of `crash`, which may find damage.
fn on_copy(crash: &Crash, rng: &mut Rng) -> Run {
    let mut model = crash.model.clone();
    model.has_damage = true;
    // What was not synced may be taken for a torn tail.
    model.lose_power();
    Run::on(
        crash.wreck.disk.process_kill(),
        crash.setup,
        model,
        Draw::Nothing,
        rng.u64(..),
    )
}

pub fn one_flip_is_repaired(crash: &Crash, rng: &mut Rng) -> Result<()> {
    let mut run = on_copy(crash, rng);
    let path = Harm::FlipBit.inflict(&run.disk, rng)?;
    run.play(&[Act::Open])
        .with_context(|| format!("after a flip in {path:?}"))
}

/// What became of a damaged store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Unnoticed,
    Repaired,
    Refused,
}

pub fn survives_or_refuses(crash: &Crash, harms: &[Harm], rng: &mut Rng) -> Result<Outcome> {
    let mut run = on_copy(crash, rng);
    let paths = harms.iter().map(|harm| harm.inflict(&run.disk, rng));
    let paths: Vec<_> = paths
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
        .collect();
    let outcomes = (0..NAMES.len()).map(|object| open_damaged(&mut run, object, &paths));
    let outcomes = outcomes
        .collect::<Result<Vec<_>>>()
        .with_context(|| format!("after {harms:?} of {paths:?}"))?;
    Ok(outcomes.into_iter().max().expect("there are objects"))
}

fn open_damaged(run: &mut Run, object: usize, harmed: &[PathBuf]) -> Result<Outcome> {
    run.store()?;
    let before = contents(&run.disk)?;
    let error = match run.open(object) {
        Ok(Some(pen)) if pen.recovery().repaired > 0 => return Ok(Outcome::Repaired),
        Ok(_) => return Ok(Outcome::Unnoticed),
        Err(error) => error,
    };
    let Some(Error::Damaged { path, .. }) = error.downcast_ref() else {
        bail!(error)
    };
    ensure!(harmed.contains(path), "another file is blamed: {error}");
    let after = contents(&run.disk)?;
    let changed = (before.keys().chain(after.keys())).find(|it| before.get(*it) != after.get(*it));
    ensure!(changed.is_none(), "{changed:?} was changed before: {error}");
    Ok(Outcome::Refused)
}

/// The bytes of every file but the empty markers.
fn contents(disk: &SimDisk) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
    let read = |(path, len): (PathBuf, u64)| {
        let mut bytes = vec![0; len as usize];
        disk.open(&path, Access::Read)?.read_at(&mut bytes, 0)?;
        Ok((path, bytes))
    };
    disk.files()
        .into_iter()
        .filter(|(_, len)| *len > 0)
        .map(read)
        .collect()
}
