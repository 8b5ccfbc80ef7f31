//! Creates, converts and opens an object for writing.

use std::any::Any;
use std::io::ErrorKind::FileTooLarge;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::handover::{self, Arrived};
use super::load::{self, Goal, Placement};
use super::resident::{Resident, guarded};
use super::serve::Replays;
use super::summon::Handed;
use super::upkeep::Upkeep;
use super::{Backing, Closing, Core, Runtime, Status, divergence, nested, rollback, stored};
use crate::error::Divergence;
use crate::error::{Error, Problem, Result};
use crate::failure::{self, Waits};
use crate::image::BuildId;
use crate::journal::catalog::Catalog;
use crate::journal::folder::{FileId, Folder, Kind};
use crate::journal::log::Log;
use crate::journal::manifest::{Manifest, Writer};
use crate::journal::mend::Source as DataFile;
use crate::journal::settle::settle;
use crate::journal::slots::{self, Found, Slots};
use crate::kept::{self, Keeper};
use crate::options::{Durability, Options};
use crate::report::{Recovery, Source};
use crate::scrub::restore_sidecars;
use crate::state::{self, Identity, Returned, Root, Upgrader};
use crate::storage::Pace;
use crate::thread::gate::Gate;
use crate::thread::stack;

/// Stands for this executable and the Rust type `T` in it, where executables can be told apart.
pub(super) fn build_mark<T: Root>() -> Option<u64> {
    BuildId::current().map(|BuildId(id)| id as u64 ^ u64::from(load::type_mark::<T>()))
}

/// Writes a new object with `state` into the empty `folder`.
pub fn create<T: Root>(folder: &Folder, options: &Options, state: T) -> Result<()> {
    let file = FileId {
        number: 1,
        salt: crate::entropy::word(),
        kind: Kind::Checkpoint,
    };
    let resident = Resident::new(Box::new(state), None);
    let manifest = Manifest {
        name: folder.object.clone(),
        generation: 1,
        lineage: crate::entropy::word(),
        identity: state::recorded_identity::<T>(),
        clean: true,
        checkpoints: vec![stored::write(
            folder,
            file,
            0,
            resident,
            options.parity_percent,
        )?],
        segments: Vec::new(),
        image: None,
        replica: None,
        writer: Writer {
            build: build_mark::<T>(),
            ..Writer::default()
        },
    };
    Slots::default().write(folder, &manifest)
}

/// Checks that an object stored as `stored` can be read as `T` without a conversion.
pub fn check_type<T: Root>(object: &str, stored: &Identity) -> Result<()> {
    check_identity(object, stored, state::identity::<T>())?;
    nested::check_current::<T>(object, stored)
}

pub(super) fn check_identity(object: &str, stored: &Identity, wanted: Identity) -> Result<()> {
    let object = object.to_owned();
    if stored.name != wanted.name {
        return Err(Problem::WrongType {
            object,
            stored: stored.name.clone(),
            requested: wanted.name,
        }
        .into_error());
    }
    for (type_name, ours) in wanted.versions {
        let Some(theirs) = stored.versions.get(&type_name) else {
            continue;
        };
        if let Some(&stored) = theirs.difference(&ours).last() {
            let requested = ours.last().copied().unwrap_or_default();
            return Err(Problem::WrongVersion {
                object,
                type_name,
                stored,
                requested,
            }
            .into_error());
        }
    }
    Ok(())
}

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
            None => Ok(nested::load(self.folder, self.manifest, self.options)?.map(Reached::from)),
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
    divergence: Option<Divergence>,
    foreign_calls: u64,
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
    if let Some(found) = &mut migration.divergence {
        found.kept = Some(divergence::keep(folder, &manifest, options.parity_percent)?);
        divergence::announce(found);
    }
    let catalog = Catalog::new(folder.clone(), manifest, slots, options.parity_percent);
    catalog.secure()?;
    let draft = catalog.draft(Kind::Checkpoint);
    let resident = Resident::new(Box::new(state), None);
    let checkpoint = stored::write(folder, draft.file, calls, resident, options.parity_percent)?;
    catalog.update(|manifest| {
        manifest.identity = state::recorded_identity::<New>();
        manifest.lineage = crate::entropy::word();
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

impl<T: Root> Core<T> {
    /// Recovers an object and takes it over for writing. `is_new` says that it was just created.
    pub fn open(runtime: &Arc<Runtime>, folder: Folder, is_new: bool) -> Result<Arc<Self>> {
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
        let mut kept = Ok(());
        if let Some(divergence) = &mut recovery.divergence {
            let copied = divergence::keep(&folder, &found.manifest, options.parity_percent);
            kept = copied.map(|path| divergence.kept = Some(path));
            divergence::announce(divergence);
        }
        let is_settled =
            recovery.divergence.is_none() && is_settled(&folder, &found.manifest, &arrived)?;
        let handed = arrived.handed.as_mut().and_then(Handed::take_file);
        let (loaded, has_read_its_own) = (arrived.loaded, arrived.handed.is_none());
        let is_suspect =
            loaded.source == Source::Image && !has_its_checkpoint(&folder, &found.manifest)?;
        let stack = usize::try_from(found.manifest.writer.stack / 9 * 8).unwrap_or(usize::MAX);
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
        recovery.repaired += restore_sidecars(&catalog, &loaded.replay.survey, checkpoint)?;
        settle(&catalog, &loaded.replay.survey)?;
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
        let core = Self::assemble(
            runtime,
            folder,
            Backing::Writer(Box::new(log)),
            loaded.resident,
            recovery,
        );
        if options.flush_on_failure {
            failure::watch(core.this.clone());
        }
        core.stack.fetch_max(stack, Relaxed);
        core.upkeep.owes_copy.store(kept.is_err(), Relaxed);
        if !is_settled {
            core.owe_checkpoint();
        }
        core.start_upkeep(loaded.replay.took, is_suspect);
        // A state that cannot be written, or finds no room, can still be read.
        let settled = core
            .pay_checkpoint()
            .or_else(|error| match error.io_kind() {
                Some(kind) if !error.is_disk_full() && kind != FileTooLarge => Err(error),
                _ => {
                    core.note(Err(error));
                    Ok(())
                }
            });
        Keeper::note_open(runtime, &core.folder);
        settled
            .and_then(|()| core.run_restart_handler())
            .inspect_err(|_| _ = core.close(Closing::Discard))?;
        Ok(core)
    }

    /// The manifest says "open" by now, so dying in the handler is one more unclean stop.
    fn run_restart_handler(&self) -> Result<()> {
        let Some(method) = T::ON_RESTART.filter(|_| self.recovery.crashed) else {
            return Ok(());
        };
        self.call(method, &[], |state, args| {
            let outcome = state.replay(method, args)?;
            Ok(Returned { outcome, value: () })
        })
    }

    pub(super) fn assemble(
        runtime: &Arc<Runtime>,
        folder: Folder,
        backing: Backing,
        resident: Resident<T>,
        recovery: Recovery,
    ) -> Arc<Self> {
        tracing::info!(object = folder.object, ?recovery, "opened");
        if recovery.trimmed_bytes > 0 && matches!(backing, Backing::Writer(_)) {
            tracing::warn!(
                object = folder.object,
                bytes = recovery.trimmed_bytes,
                "trimmed the log's tail"
            );
        }
        let is_writer = matches!(backing, Backing::Writer(_));
        Arc::new_cyclic(|this| Self {
            upkeep: Upkeep::new(resident.heap.clone(), recovery.divergence.clone()),
            gate: Gate::new(Some(resident), Self::CONCURRENT),
            status: (Status::Ready as u8).into(),
            taints: 0.into(),
            hushing_reads: super::read::HushingReads::of::<T>(),
            shares_locks: state::shares_locks::<T>(),
            turns: super::concurrent::Turns::of::<T>(),
            stack: (stack::USUAL / 9 * 8).into(),
            waits_for_disk: Waits::new(&runtime.options, is_writer),
            backing,
            runtime: runtime.clone(),
            folder,
            batch: Mutex::default(),
            recovery,
            this: this.clone(),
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
