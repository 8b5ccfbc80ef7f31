//! Read-only objects: one that follows a writer in another process, or stands at an earlier call.
//!
//! They take no lock, and [hold](held) the files that they read, which the writer may delete.

use std::sync::Arc;

use parking_lot::Mutex;
use pronto_files::error::{Error, Result};
use pronto_files::journal::held::{self, Held, Since};
use pronto_files::journal::slots::Found;
use pronto_files::journal::{Folder, Manifest, Source, Survey};

use super::goal::{Goal, Placement};
use super::handover::{self, Arrived};
use super::identity::check_type;
use super::load::{self, Loaded};
use super::open::report;
use super::replay::Hindsight;
use super::walk::Start;
use super::{Backing, Memory, Status, divergence, ready};
use crate::operation::frame;
use crate::options::{Durability, Options};
use crate::resident::Resident;
use crate::runtime::Runtime;
use crate::state::Root;
use crate::stored::Print;

/// Where a read-only object stands.
pub(super) struct Position {
    pub manifest: Manifest,
    pub start: Start,
    /// It was opened as of one call, and stays there.
    frozen: bool,
}

impl Position {
    fn of<T>(loaded: &Loaded<T>, found: &Found, frozen: bool) -> Self {
        let start = Start {
            calls: loaded.replay.calls,
            bookmark: loaded.replay.bookmark,
        };
        Self {
            manifest: found.manifest.clone(),
            start,
            frozen,
        }
    }
}

fn load_as_of<T: Root>(
    Held { folder, found, .. }: &Held,
    options: &Options,
    call: Option<u64>,
) -> Result<Arrived<T>> {
    check_type::<T>(&folder.object, &found.manifest.identity)?;
    let goal = call.map_or(Goal::new(Placement::Heap), |call| {
        Goal::new(Placement::Plain).as_of(call)
    });
    let arrived = handover::load::<T>(folder, &found.manifest, options, goal.reporting_progress())?;
    make_durable(folder, options, &arrived.loaded.replay.survey)?;
    Ok(arrived)
}

/// Whether the files of `manifest` go back to call `calls` of the history `lineage`.
fn reaches(manifest: &Manifest, lineage: u64, calls: u64) -> bool {
    manifest.lineage == lineage && manifest.checkpoints[0].calls <= calls
}

/// Under `Power`, a reader must not show what the writer has not synced yet. Syncing changes no byte.
fn make_durable(folder: &Folder, options: &Options, survey: &Survey) -> Result<()> {
    use std::io::ErrorKind::{InvalidInput, ReadOnlyFilesystem};
    for mark in survey
        .read
        .iter()
        .filter(|_| options.durability == Durability::Power)
    {
        match Source::open(folder, mark.file)?.sync() {
            Err(error) if !matches!(error.io_kind(), Some(InvalidInput | ReadOnlyFilesystem)) => {
                return Err(error);
            }
            _ => {}
        }
    }
    Ok(())
}

impl<T: Root> Memory<T> {
    /// Opens an object read-only, as it is now or as it was after `call`.
    pub fn open_read_only(
        runtime: &Arc<Runtime>,
        folder: Folder,
        call: Option<u64>,
    ) -> Result<Self> {
        held::read(&folder, call.map_or(Since::Newest, Since::Call), |held| {
            let (arrived, found) = (load_as_of::<T>(held, &runtime.options, call)?, &held.found);
            let (recovery, loaded) = (report(&arrived, found), arrived.loaded);
            let backing = Backing::Reader(Box::new(Mutex::new(Position::of(
                &loaded,
                found,
                call.is_some(),
            ))));
            recovery
                .divergence
                .as_ref()
                .inspect(|it| divergence::announce(it));
            Ok(Self::new(
                runtime,
                folder.clone(),
                backing,
                loaded.resident,
                recovery,
            ))
        })
    }

    pub(super) fn reload(&self, position: &mut Position) -> Result<Resident<T>> {
        let call = position.frozen.then_some(position.start.calls);
        let since = call.map_or(Since::Newest, Since::Call);
        held::read(&self.folder, since, |held| {
            let loaded = load_as_of::<T>(held, &self.runtime.options, call)?.loaded;
            *position = Position::of(&loaded, &held.found, position.frozen);
            if let Some(divergence) = loaded.replay.findings.divergence {
                self.diverged(divergence);
            }
            Ok(loaded.resident)
        })
    }

    /// Whether a second replay gives `live` again. If the files no longer reach back to it, two
    /// replays of what they hold now are compared instead: `live` was no more than a replay.
    pub(super) fn replays_alike(&self, live: Print, position: &Mutex<Position>) -> Result<bool> {
        let (calls, lineage) = {
            let position = position.lock();
            (position.start.calls, position.manifest.lineage)
        };
        held::read(&self.folder, Since::Call(calls), |held| {
            let (manifest, plain) = (held.manifest(), Goal::new(Placement::Plain).going_on());
            let replay = |goal| -> Result<_> {
                let loaded = load::load::<T>(&held.folder, manifest, &self.runtime.options, goal)?;
                let print = Print::of(&self.folder.object, loaded.resident.state())?;
                Ok((print, loaded.replay.calls))
            };
            let (first, calls) = match reaches(manifest, lineage, calls) {
                true => (live, calls),
                false => replay(plain)?,
            };
            Ok(replay(plain.as_of(calls))?.0 == first)
        })
    }

    pub fn catch_up(&self) -> Result<u64> {
        frame::refuse_nested()?;
        let Backing::Reader(position) = &self.backing else {
            return Ok(0);
        };
        let before = position.lock().start.calls;
        let mut writing = self.write()?;
        if position.lock().frozen {
            return Ok(0);
        }
        let held = Held::take(&self.folder, Since::Call(position.lock().start.calls))?;
        // Until the replay has ended well, the state is not to be trusted.
        self.set_status(Status::Tainted);
        if self
            .step_forward(ready(writing.as_mut()), held, position)
            .is_ok()
        {
            self.set_status(Status::Ready);
        }
        self.make_ready(&mut writing)?;
        Ok(position.lock().start.calls.saturating_sub(before))
    }

    /// Fails if the log no longer reaches back to the state, as for any other reason to reload.
    fn step_forward(
        &self,
        resident: &mut Resident<T>,
        Held { folder, found, .. }: Held,
        position: &Mutex<Position>,
    ) -> Result<()> {
        let (start, lineage) = {
            let position = position.lock();
            (position.start, position.manifest.lineage)
        };
        let manifest = found.manifest;
        if !reaches(&manifest, lineage, start.calls) {
            return Err(Error::aborted("the history has moved on"));
        }
        let options = &self.runtime.options;
        let replay = load::replay(
            &folder,
            &manifest,
            options,
            Goal::new(Placement::Heap),
            resident,
            start,
            &Hindsight::default(),
        )?;
        if !replay.findings.failed.is_empty() || replay.findings.unlogged_facts.is_some() {
            return Err(Error::aborted(
                "it takes more than one pass to tell the state",
            ));
        }
        if let Some(divergence) = replay.findings.divergence {
            self.diverged(divergence);
        }
        if replay.replayed > 0 {
            make_durable(&folder, options, &replay.survey)?;
        }
        let start = Start {
            calls: replay.calls,
            bookmark: replay.bookmark,
        };
        *position.lock() = Position {
            manifest,
            start,
            frozen: false,
        };
        Ok(())
    }
}
