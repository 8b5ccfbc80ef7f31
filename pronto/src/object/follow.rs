//! Read-only objects: one that follows a writer in another process, or stands at an earlier call.
//!
//! They take no lock, so the writer may delete or trim a file under them. It changes the manifest
//! first, which is how a reader tells that from damage and knows to try again.

use std::sync::Arc;

use parking_lot::Mutex;

use super::load::{self, Goal, Loaded, Placement, Start};
use super::open::{check_type, report};
use super::resident::Resident;
use super::{Backing, Core, Runtime, Status, ready};
use crate::error::{Error, Result};
use crate::journal::folder::Folder;
use crate::journal::manifest::Manifest;
use crate::journal::mend::Source;
use crate::journal::reader::Survey;
use crate::journal::slots::{self, Found};
use crate::options::{Durability, Options};
use crate::state::Root;
use crate::thread::frame;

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
    folder: &Folder,
    found: &Found,
    options: &Options,
    call: Option<u64>,
) -> Result<Loaded<T>> {
    check_type::<T>(&folder.object, &found.manifest.identity)?;
    let goal = call.map_or(Goal::new(Placement::Heap), |call| {
        Goal::new(Placement::Plain).as_of(call)
    });
    let loaded = load::load::<T>(folder, &found.manifest, options, goal.reporting_progress())?;
    make_durable(folder, options, &loaded.replay.survey)?;
    Ok(loaded)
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

impl<T: Root> Core<T> {
    /// Opens an object read-only, as it is now or as it was after `call`.
    pub fn open_read_only(
        runtime: &Arc<Runtime>,
        folder: Folder,
        call: Option<u64>,
    ) -> Result<Arc<Self>> {
        slots::beside_writer(&folder, |found| {
            let loaded = load_as_of::<T>(&folder, found, &runtime.options, call)?;
            let backing = Backing::Reader(Box::new(Mutex::new(Position::of(
                &loaded,
                found,
                call.is_some(),
            ))));
            let recovery = report(&loaded, found);
            Ok(Self::assemble(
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
        slots::beside_writer(&self.folder, |found| {
            let loaded = load_as_of::<T>(&self.folder, found, &self.runtime.options, call)?;
            *position = Position::of(&loaded, found, position.frozen);
            Ok(loaded.resident)
        })
    }

    pub(crate) fn catch_up(&self) -> Result<u64> {
        frame::refuse_nested()?;
        let Backing::Reader(position) = &self.backing else {
            return Ok(0);
        };
        let before = position.lock().start.calls;
        let mut writing = self.write()?;
        if position.lock().frozen {
            return Ok(0);
        }
        let manifest = slots::beside_writer(&self.folder, |found| Ok(found.manifest.clone()))?;
        // Until the replay has ended well, the state is not to be trusted.
        self.set_status(Status::Tainted);
        if self
            .step_forward(ready(writing.as_mut()), manifest, position)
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
        manifest: Manifest,
        position: &Mutex<Position>,
    ) -> Result<()> {
        let (start, lineage) = {
            let position = position.lock();
            (position.start, position.manifest.lineage)
        };
        if manifest.lineage != lineage || manifest.checkpoints[0].calls > start.calls {
            return Err(Error::aborted("the history has moved on"));
        }
        let options = &self.runtime.options;
        let replay = load::replay(
            &self.folder,
            &manifest,
            options,
            Goal::new(Placement::Heap),
            resident,
            start,
        )?;
        if replay.replayed > 0 {
            make_durable(&self.folder, options, &replay.survey)?;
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
