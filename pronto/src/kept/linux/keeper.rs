//! The kept builds of a store that is open, and the deletion of those that no object needs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::Mutex;
use pronto_files::error::Result;
use pronto_files::journal::{Folder, LogReader, held};
use pronto_files::layout::Layout;

use super::shelf::{Entry, Shelf};
use super::{family, program};
use crate::background::Lane;
use crate::runtime::Runtime;

pub(super) const MOMENT: Duration = Duration::from_millis(100);

/// The kept builds of one store.
pub struct Keeper {
    pub(super) runtime: Arc<Runtime>,
    pub(super) layout: Layout,
    pub(super) opened_at: Instant,
    has_given_up: AtomicBool,
    sweep_is_queued: AtomicBool,
    /// Held through each background job, which may have a build open.
    job: Mutex<()>,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Whether the store is open for writing, on a real disk.
    pub(super) is_active: bool,
    /// The builds that were there before, which any object may need.
    pub(super) inherited: BTreeSet<u32>,
    /// The objects that this run may have logged calls for.
    opened: BTreeMap<PathBuf, Folder>,
    /// A copy that other stores of this process may link to.
    pub(super) copy: Option<Arc<fs::File>>,
}

impl Keeper {
    pub fn new(runtime: &Arc<Runtime>, layout: &Layout) -> Arc<Self> {
        Arc::new(Self {
            runtime: runtime.clone(),
            layout: layout.clone(),
            opened_at: Instant::now(),
            has_given_up: false.into(),
            sweep_is_queued: false.into(),
            job: Mutex::default(),
            state: Mutex::default(),
        })
    }

    /// Whether the store has kept this executable.
    pub fn has_this_build(layout: &Layout) -> bool {
        let shelf = layout.disk.descriptor(&layout.path).map(Shelf);
        shelf.is_ok_and(|shelf| matches!(best_of_ours(&shelf), Ok(Some(_))))
    }

    pub(super) fn shelf(&self) -> io::Result<Shelf> {
        self.layout.disk.descriptor(&self.layout.path).map(Shelf)
    }

    pub(super) fn goes_on(&self) -> io::Result<()> {
        match self.has_given_up.load(Relaxed) {
            true => Err(io::ErrorKind::Interrupted.into()),
            false => Ok(()),
        }
    }

    /// Takes note of an object that has been opened for writing, and so needs no older build.
    pub fn note_open(self: &Arc<Self>, folder: &Folder) {
        let ours = program::current_family();
        let mut state = self.state.lock();
        if state.is_active {
            state.opened.insert(folder.path.clone(), folder.clone());
        }
        if state.inherited.iter().any(|&it| Some(it) != ours)
            && !self.sweep_is_queued.swap(true, Relaxed)
        {
            self.later(MOMENT, |this| {
                this.sweep_is_queued.store(false, Relaxed);
                this.sweep(program::current_family());
            });
        }
    }

    pub(super) fn later(self: &Arc<Self>, delay: Duration, job: fn(&Arc<Self>)) {
        let weak = Arc::downgrade(self);
        self.runtime
            .background
            .submit(Lane::Snapshot, delay, move || {
                if let Some(this) = weak.upgrade() {
                    let _job = this.job.lock();
                    job(&this);
                    this.account(0);
                }
            });
    }

    /// Tells background work to give up.
    pub fn announce_close(&self) {
        self.has_given_up.store(true, Relaxed);
    }

    /// As [`Keeper::announce_close`], and lets go of the copy, which takes room while it is open.
    pub(super) fn give_up(&self) {
        self.announce_close();
        let _job = self.job.lock();
        self.state.lock().copy = None;
    }

    /// Call it after the objects are closed and the background has stopped, with the store locked.
    pub fn close(&self) {
        if self.state.lock().is_active {
            self.sweep(None);
        }
        *self.state.lock() = State::default();
    }

    /// Deletes the builds, other than `spared`, whose calls are all in checkpoints.
    fn sweep(&self, spared: Option<u32>) {
        let swept = self.shelf().and_then(|shelf| {
            let mut entries = shelf.entries()?;
            entries.retain(|it| Some(it.content.family) != spared);
            let inherited = self.state.lock().inherited.clone();
            let (old, new) =
                (entries.iter().map(|it| it.content.family)).partition(|it| inherited.contains(it));
            let opened = || Ok(self.state.lock().opened.values().cloned().collect());
            // An object that cannot be read may need any of them.
            let mut unneeded = self.unneeded(new, opened).unwrap_or_default();
            unneeded.extend(
                self.unneeded(old, || self.layout.object_folders())
                    .unwrap_or_default(),
            );
            entries.retain(|it| unneeded.contains(&it.content.family));
            entries.iter().for_each(|entry| shelf.remove(entry));
            self.state
                .lock()
                .inherited
                .retain(|it| !unneeded.contains(it));
            Ok(())
        });
        note(swept);
    }

    /// Those of `families` that none of the objects in `folders` needs.
    fn unneeded(
        &self,
        mut families: BTreeSet<u32>,
        folders: impl FnOnce() -> Result<Vec<Folder>>,
    ) -> Result<BTreeSet<u32>> {
        let folders = (!families.is_empty()).then(folders).transpose()?;
        for folder in folders.unwrap_or_default() {
            if families.is_empty() {
                break;
            }
            let manifest = match held::current(&folder) {
                Err(_removed) if !self.layout.has(&folder)? => continue,
                other => other?,
            };
            if let Some(family) = manifest
                .writer
                .build
                .map(family)
                .filter(|it| families.contains(it))
                && LogReader::new(&folder, &manifest, manifest.checkpoint().calls)?.advance()?
            {
                families.remove(&family);
            }
        }
        Ok(families)
    }
}

/// The most dependable entry of this build, and its file.
pub(super) fn best_of_ours(shelf: &Shelf) -> io::Result<Option<(Entry, fs::File)>> {
    let mut ours = (shelf.entries()?.into_iter())
        .filter(|it| Some(it.content.family) == program::current_family());
    Ok(ours.find_map(|entry| shelf.open(&entry, false).ok().map(|file| (entry, file))))
}

pub(super) fn note(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!(%error, "a step in keeping builds was left out");
    }
}
