//! Converts an object that is stored as another type, or that holds older versions of the types
//! inside its root.

use std::any::Any;

use pronto_files::error::{Divergence, Error, Problem, Result};
use pronto_files::journal::slots::{self, Found};
use pronto_files::journal::{Catalog, Folder, Kind, Manifest};

use super::divergence;
use super::goal::{Goal, Placement};
use super::handover::{self, Arrived};
use super::identity::{build_mark, check_features, check_identity, check_type};
use crate::options::Options;
use crate::resident::{Resident, guarded};
use crate::state::{self, Conversion, Root, Upgrader};
use crate::stored;

/// Follows a type's `from` chain down to the stored version, then converts back up, in memory.
struct Climb<'a> {
    folder: &'a Folder,
    manifest: &'a Manifest,
    options: &'a Options,
    /// A [`Reached`] of the type that the last step led to.
    reached: Result<Option<Box<dyn Any>>>,
}

pub(super) struct Reached<T> {
    state: T,
    calls: u64,
    migration: Migration,
}

impl<T: Root> From<Arrived<T>> for Reached<T> {
    fn from(
        Arrived {
            loaded,
            foreign_calls,
            ..
        }: Arrived<T>,
    ) -> Self {
        let divergence = loaded.replay.findings.divergence;
        Self {
            state: loaded.resident.into_state(),
            calls: loaded.replay.calls,
            migration: Migration {
                divergence,
                foreign_calls,
            },
        }
    }
}

impl Climb<'_> {
    /// `None` if neither `T` nor a type before it is the stored one.
    fn reach<T: Root>(&mut self) -> Result<Option<Reached<T>>> {
        if check_type::<T>(&self.folder.object, &self.manifest.identity).is_ok() {
            let goal = Goal::new(Placement::Plain).reporting_progress();
            let arrived = handover::load(self.folder, self.manifest, self.options, goal)?;
            return Ok(Some(arrived.into()));
        }
        T::upgrade(self);
        let reached = std::mem::replace(&mut self.reached, Ok(None))?;
        match reached.and_then(|reached| reached.downcast().ok()) {
            Some(reached) => Ok(Some(*reached)),
            None => Ok(load_nested(self.folder, self.manifest, self.options)?.map(Reached::from)),
        }
    }

    fn convert<Old: Root, New>(
        &mut self,
        convert: impl FnOnce(Old) -> New,
    ) -> Result<Option<Reached<New>>> {
        let Some(Reached {
            state,
            calls,
            migration,
        }) = self.reach::<Old>()?
        else {
            return Ok(None);
        };
        Ok(Some(Reached {
            state: guarded(&self.folder.object, "from", || convert(state))?,
            calls,
            migration,
        }))
    }
}

impl Upgrader for Climb<'_> {
    fn step<Old: Root, New: Root>(&mut self, convert: fn(Old) -> New) {
        let boxed = |reached: Reached<New>| Box::new(reached) as Box<dyn Any>;
        self.reached = self.convert(convert).map(|reached| reached.map(boxed));
    }
}

/// A conversion that was made.
pub struct Migration {
    /// How the replay of the old type went, if not as the calls had.
    pub(super) divergence: Option<Divergence>,
    pub(super) foreign_calls: u64,
}

/// Converts an object that is stored as `Old`, or as a type before it. `None` if it is neither.
pub fn migrate<Old: Root, New: Root>(
    folder: &Folder,
    options: &Options,
    convert: impl FnOnce(Old) -> New,
) -> Result<Option<Migration>> {
    let found = read_manifest(folder)?;
    let mut climb = Climb {
        folder,
        manifest: &found.manifest,
        options,
        reached: Ok(None),
    };
    let Some(reached) = climb.convert(convert)? else {
        return Ok(None);
    };
    replace(folder, options, found, reached).map(Some)
}

/// Swaps all of an object's files for a checkpoint of another state, in one update of the manifest.
pub(super) fn replace<New: Root>(
    folder: &Folder,
    options: &Options,
    Found {
        manifest, slots, ..
    }: Found,
    Reached {
        state,
        calls,
        mut migration,
    }: Reached<New>,
) -> Result<Migration> {
    let aside = handover::set_aside(folder, &manifest, options, migration.foreign_calls);
    if let Some(found) = &mut migration.divergence {
        let copy = || divergence::keep(folder, &manifest, options.parity_percent);
        found.kept = Some(aside.map_or_else(copy, Ok)?);
        divergence::announce(found);
    }
    let catalog = Catalog::new(folder.clone(), manifest, slots, options.parity_percent);
    catalog.secure()?;
    let draft = catalog.draft(Kind::Checkpoint);
    let resident = Resident::new(Box::new(state), None);
    let checkpoint = stored::write(folder, draft.file, calls, resident, options.parity_percent)?;
    catalog.update(|manifest| {
        manifest.identity = state::recorded_identity::<New>();
        manifest.lineage = pronto_files::entropy::word();
        manifest.checkpoints = vec![checkpoint];
        manifest.segments.clear();
        manifest.image = None;
        manifest.writer.become_build(build_mark::<New>());
    })?;
    tracing::info!(
        object = folder.object,
        to = state::identity::<New>().name,
        "migrated"
    );
    catalog.sweep().map(|()| migration)
}

/// Reads the manifest of an object that a store may write.
pub(super) fn read_manifest(folder: &Folder) -> Result<Found> {
    let found = slots::read(folder)?;
    if found.manifest.replica.is_some() {
        let reason = format!(
            "{:?} belongs to a replica; open it through its node, or read-only",
            folder.object
        );
        return Err(Error::invalid_input(reason));
    }
    Ok(found)
}

/// Builds the state in memory, with each value converted. `None` if no `from` inside `T` leads to what is stored.
fn load_nested<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
) -> Result<Option<Arrived<T>>> {
    let conversion = Conversion::of::<T>(&manifest.identity);
    if check_identity(&folder.object, &manifest.identity, conversion.source()).is_err() {
        return Ok(None);
    }
    check_features::<T>(&folder.object, &manifest.identity)?;
    let incompatible = |reason| {
        Problem::Incompatible {
            object: folder.object.clone(),
            reason,
        }
        .into_error()
    };
    let adapter = conversion.adapter().map_err(incompatible)?;
    let goal = Goal::new(Placement::Plain).through(&adapter);
    let arrived = handover::load::<T>(folder, manifest, options, goal.reporting_progress())?;
    let loaded = &arrived.loaded;
    if conversion.converts_root() && loaded.replay.replayed > 0 {
        return Err(incompatible(format!(
            "its log holds {} call(s) to the old version of the root, so keep that version's \
             #[persistent] impl",
            loaded.replay.replayed
        )));
    }
    Ok(Some(arrived))
}
