//! Creates an object, and opens one for writing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pronto_files::error::Result;
use pronto_files::journal::slots::Found;
use pronto_files::journal::{self, Catalog, Folder, Log, Manifest, Source as DataFile};
use pronto_files::scrub;
use pronto_files::storage::Pace;

use super::convert::{migrate, read_manifest};
use super::goal::{Goal, Placement};
use super::handover::{self, Arrived};
use super::identity::{build_mark, check_type};
use super::serve::Replays;
use super::summon::Handed;
use super::{Backing, Memory, divergence, rollback};
use crate::options::{Durability, Options};
use crate::report::{Recovery, Source};
use crate::resident::Resident;
use crate::runtime::Runtime;
use crate::state::{self, Root};
use crate::{kept, stored};

/// Writes a new object with `state` into the empty `folder`.
pub fn create<T: Root>(folder: &Folder, options: &Options, state: T) -> Result<()> {
    let resident = Resident::new(Box::new(state), None);
    journal::create(
        folder,
        state::recorded_identity::<T>(),
        |file| stored::write(folder, file, 0, resident, options.parity_percent),
        |manifest| manifest.writer.build = build_mark::<T>(),
    )
}

/// An object that has been recovered, and what its other parts need to know of how that went.
pub struct Opened<T> {
    pub memory: Memory<T>,
    /// How long the replay took.
    pub took: Duration,
    /// Whether files that an image let it skip are not whole.
    pub is_suspect: bool,
}

impl<T: Root> Memory<T> {
    /// Recovers an object and takes it over for writing. `is_new` says that it was just created.
    pub fn open(runtime: &Arc<Runtime>, folder: Folder, is_new: bool) -> Result<Opened<T>> {
        kept::offer::<Replays<T>>();
        let options = &runtime.options;
        let mut found = read_manifest(&folder)?;
        let mut migration = None;
        if let Err(mismatch) = check_type::<T>(&folder.object, &found.manifest.identity) {
            migration = Some(migrate::<T, T>(&folder, options, |state| state)?.ok_or(mismatch)?);
            found = read_manifest(&folder)?;
        }
        let goal = Goal::new(Placement::Heap).reporting_progress();
        let mut arrived =
            handover::load::<T>(&folder, &found.manifest, options, goal).or_else(|refusal| {
                migration = Some(rollback::roll_back::<T>(&folder, options, refusal)?);
                found = read_manifest(&folder)?;
                handover::load::<T>(&folder, &found.manifest, options, goal)
            })?;
        let mut recovery = report(&arrived, &found);
        let aside = handover::set_aside(&folder, &found.manifest, options, arrived.foreign_calls);
        let mut kept = Ok(());
        if let Some(divergence) = &mut recovery.divergence {
            let copy = || divergence::keep(&folder, &found.manifest, options.parity_percent);
            let copied = aside.map_or_else(copy, Ok);
            kept = copied.map(|path| divergence.kept = Some(path));
            divergence::announce(divergence);
        }
        let is_settled =
            recovery.divergence.is_none() && is_settled(&folder, &found.manifest, &arrived)?;
        let handed = arrived.handed.as_mut().and_then(Handed::take_file);
        let (loaded, has_read_its_own) = (arrived.loaded, arrived.handed.is_none());
        let is_suspect =
            loaded.source == Source::Image && !has_its_checkpoint(&folder, &found.manifest)?;
        let catalog = Catalog::new(
            folder.clone(),
            found.manifest,
            found.slots,
            options.parity_percent,
        );
        catalog.assume(|manifest| {
            manifest.identity = state::recorded_identity::<T>();
            if is_settled {
                manifest.writer.become_build(build_mark::<T>());
            } else if manifest.writer.build != build_mark::<T>() {
                manifest.writer.until.get_or_insert(loaded.replay.calls);
            }
            manifest.checkpoints.extend(handed);
            manifest.image = manifest.image.filter(|_| loaded.source == Source::Image);
        });
        let checkpoint = catalog.manifest().checkpoint().file;
        let checkpoint =
            (loaded.source == Source::Checkpoint && has_read_its_own).then_some(checkpoint);
        recovery.repaired += scrub::take_over(&catalog, &loaded.replay.survey, checkpoint)?;
        if let Some(handed) = handed.filter(|_| is_settled) {
            // Only space is at stake: the next checkpoint drops the old log too.
            _ = (catalog.update(|it| it.add_checkpoint(handed, options.keep_calls)))
                .and_then(|()| catalog.sweep());
        }
        if let Some(migration) = migration {
            recovery.divergence = migration.divergence.or(recovery.divergence);
            recovery.replayed_by_another_build += migration.foreign_calls;
        }
        if is_new {
            recovery.source = Source::New;
        }
        let pace = if options.durability == Durability::Power {
            Pace::Synced
        } else {
            Pace::Bulk
        };
        let log = Log::new(
            catalog,
            state::method_table::<T>(),
            pace,
            loaded.replay.calls,
        );
        log.respect(runtime.reserve.clone());
        let backing = Backing::Writer(Box::new(log));
        let memory = Self::new(runtime, folder, backing, loaded.resident, recovery);
        memory.owes_copy.store(kept.is_err(), Relaxed);
        if !is_settled {
            memory.doubt();
        }
        Ok(Opened {
            memory,
            took: loaded.replay.took,
            is_suspect,
        })
    }
}

pub(super) fn report<T>(arrived: &Arrived<T>, found: &Found) -> Recovery {
    let (loaded, handed) = (&arrived.loaded, arrived.handed.as_ref());
    let survey = &loaded.replay.survey;
    Recovery {
        source: loaded.source,
        replayed: loaded.replay.replayed + handed.map_or(0, |it| it.replayed),
        replayed_by_another_build: arrived.foreign_calls,
        crashed: !found.manifest.clean,
        repaired: (survey.repairs.len() + found.damaged.len()) as u64,
        trimmed_bytes: survey.trimmed_bytes,
        image_passed_over: loaded.image_passed_over.clone(),
        divergence: loaded.replay.findings.divergence.clone(),
    }
}

/// Whether the next recovery is sure to give this state again. What another build wrote can be read
/// otherwise each time, as when the default of a new field is a random id.
fn is_settled<T: Root>(folder: &Folder, manifest: &Manifest, arrived: &Arrived<T>) -> Result<bool> {
    let (build, loaded) = (manifest.writer.build, &arrived.loaded);
    let is_ours = build.is_some() && build == build_mark::<T>() && arrived.foreign_calls == 0;
    if is_ours || loaded.source == Source::Image {
        return Ok(true);
    }
    let checkpoint = arrived
        .handed
        .as_ref()
        .map_or(Some(manifest.checkpoint()), |it| it.file());
    match checkpoint.filter(|_| loaded.replay.replayed == 0) {
        Some(checkpoint) => stored::is_as_stored(folder, checkpoint, loaded.resident.state()),
        None => Ok(false),
    }
}

/// Whether the files that an image let recovery skip are still there, at their full length.
fn has_its_checkpoint(folder: &Folder, manifest: &Manifest) -> Result<bool> {
    let checkpoint = manifest.checkpoint();
    let sealed = manifest
        .segments
        .iter()
        .filter_map(|segment| Some((segment.file, segment.sealed?.bytes)));
    for (file, size) in sealed.chain([(checkpoint.file, checkpoint.size)]) {
        if DataFile::open(folder, file)?.size()? < size {
            return Ok(false);
        }
    }
    Ok(true)
}
