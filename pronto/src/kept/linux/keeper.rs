//! Keeps this executable in a store that is open for writing, and deletes the builds that no
//! object needs.
//!
//! Opening only makes a hard link, where it can. The background then hashes the whole file, and
//! replaces the link with a copy unless the file is cargo's: `cp` would write a new build into it.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::Mutex;
use pronto_files::error::Result;
use pronto_files::journal::folder::Folder;
use pronto_files::journal::held;
use pronto_files::journal::reader::LogReader;
use pronto_files::layout::Layout;

use super::family;
use super::program::{self, PIECE, Program};
use super::shelf::{self, Content, Entry, Shelf};
use crate::background::Lane;
use crate::options::Durability;
use crate::runtime::Runtime;

const MOMENT: Duration = Duration::from_millis(100);

/// What the stores of a process share. Neither lock is waited for, as a fork may have caught it.
static WORK: Mutex<Option<Work>> = Mutex::new(None);
/// The copies in open stores, to which another store on the same file system can link.
static COPIES: Mutex<Vec<(Weak<fs::File>, Content)>> = Mutex::new(Vec::new());

#[derive(Default)]
struct Work {
    /// How far hashing the executable has come.
    hasher: blake3::Hasher,
    /// How many copies were begun.
    copies: u32,
}

/// The kept builds of one store.
pub struct Keeper {
    pub(super) runtime: Arc<Runtime>,
    pub(super) layout: Layout,
    opened_at: Instant,
    has_given_up: AtomicBool,
    sweep_is_queued: AtomicBool,
    /// Held through each background job, which may have a build open.
    job: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Whether the store is open for writing, on a real disk.
    is_active: bool,
    /// The builds that were there before, which any object may need.
    inherited: BTreeSet<u32>,
    /// The objects that this run may have logged calls for.
    opened: BTreeMap<PathBuf, Folder>,
    /// This store's share in [`COPIES`].
    copy: Option<Arc<fs::File>>,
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

    /// Starts to keep this build in a store that has just been locked. No failure stops the store.
    pub fn start(self: &Arc<Self>) {
        let Ok((shelf, entries)) = self
            .shelf()
            .and_then(|it| it.entries().map(|all| (it, all)))
        else {
            return;
        };
        let mut state = self.state.lock();
        state.is_active = true;
        state.inherited = entries.iter().map(|it| it.content.family).collect();
        drop(state);
        let is_wanted = self.runtime.options.keep_builds && shelf.is_usable();
        self.account(0);
        // A link takes room only from a budget.
        let fits = |program: &&Program| {
            self.runtime.options.disk_budget.is_none()
                || self.has_room(program.head.size).unwrap_or(false)
        };
        if let Some(program) = is_wanted.then(Program::current).flatten().filter(fits) {
            note(self.link(&shelf, &entries, program));
            self.account(0);
            self.later(Duration::ZERO, Self::complete);
        }
    }

    /// Keeps the build at once, if that takes no copying.
    fn link(&self, shelf: &Shelf, entries: &[Entry], program: &Program) -> io::Result<()> {
        let (file, head) = (program::open()?, program.head);
        let inode = |file: &fs::File| file.metadata().ok().map(|it| (it.ino(), it.len()));
        let is_kept = entries
            .iter()
            .filter(|it| it.content.family == head.family)
            .any(|entry| {
                let kept = shelf.open(entry, false);
                kept.is_ok_and(|kept| entry.is_copy || inode(&kept) == inode(&file))
            });
        if !is_kept && self.link_to_a_copy(shelf).is_none() && program::can_be_linked(&file) {
            drop_others(shelf, &shelf.link(&file, head, false)?)?;
        }
        Ok(())
    }

    fn link_to_a_copy(&self, shelf: &Shelf) -> Option<Entry> {
        let copies = COPIES.try_lock()?.clone();
        copies.into_iter().find_map(|(copy, content)| {
            let copy = copy.upgrade()?;
            let entry = shelf.link(&copy, content, true).ok()?;
            self.state.lock().copy = Some(copy);
            note(drop_others(shelf, &entry));
            Some(entry)
        })
    }

    fn goes_on(&self) -> io::Result<()> {
        match self.has_given_up.load(Relaxed) {
            true => Err(io::ErrorKind::Interrupted.into()),
            false => Ok(()),
        }
    }

    /// Does the slow part of keeping, or as much of it as is due.
    fn complete(self: &Arc<Self>) {
        let Some(mut work) = WORK.try_lock() else {
            return self.later(MOMENT / 20 + self.opened_at.elapsed() / 2, Self::complete);
        };
        match self.advance(work.get_or_insert_default()) {
            Ok(Some(wait)) => self.later(wait, Self::complete),
            // Most stores that tests open are gone before that.
            Ok(None) if self.runtime.options.durability != Durability::Power => {
                self.later(MOMENT, Self::sync)
            }
            Ok(None) => self.later(Duration::ZERO, Self::sync),
            Err(error) => note(Err(error)),
        }
    }

    /// Returns how long the rest has to wait, if any is left.
    fn advance(&self, work: &mut Work) -> io::Result<Option<Duration>> {
        self.goes_on()?;
        let (shelf, file) = (self.shelf()?, program::open()?);
        let Some(Program { head, is_cargos }) = Program::current() else {
            return Ok(None);
        };
        let hash = program::hash(&mut work.hasher, &file, head.size, || self.goes_on())?;
        let whole = Content {
            hashed: head.size,
            hash,
            ..*head
        };
        let mut link = None;
        for entry in shelf
            .entries()?
            .into_iter()
            .filter(|it| it.content.family == head.family)
        {
            let Ok(kept) = shelf.open(&entry, false) else {
                continue;
            };
            if entry.is_copy {
                let is_shared = self.state.lock().copy.is_some();
                if is_shared || shelf::check_hash(&kept, entry.content, || self.goes_on()).is_ok() {
                    return drop_others(&shelf, &entry).map(|()| None);
                }
                self.goes_on()?;
                shelf.remove(&entry);
            } else if link.is_none() && kept.metadata()?.ino() == file.metadata()?.ino() {
                link = Some(match entry.content == whole {
                    true => entry,
                    false => shelf.link(&kept, whole, false)?,
                });
            }
        }
        if let Some(link) = &link {
            drop_others(&shelf, link)?;
        }
        if link.is_some() && *is_cargos || self.link_to_a_copy(&shelf).is_some() {
            return Ok(None);
        }
        // Each copy waits twice as long as the last, so stores that come and go get very few.
        let due = MOMENT * ((1 << work.copies.min(10)) - 1);
        if let Some(wait) = due.checked_sub(self.opened_at.elapsed()) {
            return Ok(Some(wait));
        }
        if !self.has_room(whole.size)? {
            return Ok(None);
        }
        self.account(whole.size);
        work.copies += 1;
        let entry = shelf.copy(whole, |copy| self.fill(copy, &file, whole.size))?;
        if let (Ok(copy), Some(mut copies)) =
            (shelf.open(&entry, false), COPIES.try_lock_for(MOMENT))
        {
            let copy = Arc::new(copy);
            copies.retain(|(copy, _)| copy.strong_count() > 0);
            copies.push((Arc::downgrade(&copy), whole));
            self.state.lock().copy = Some(copy);
        }
        // The link goes once the copy is durable.
        Ok(None)
    }

    fn fill(&self, copy: &fs::File, from: &fs::File, size: u64) -> io::Result<()> {
        if rustix::fs::ioctl_ficlone(copy, from).is_ok() {
            return Ok(());
        }
        let mut buffer = vec![0; PIECE as usize];
        for at in (0..size).step_by(buffer.len()) {
            self.goes_on()?;
            let piece = &mut buffer[..(size - at).min(PIECE) as usize];
            from.read_exact_at(piece, at)?;
            copy.write_all_at(piece, at)?;
        }
        Ok(())
    }

    /// Makes the best entry of this build survive a power cut, and drops the rest.
    fn sync(self: &Arc<Self>) {
        note(self.shelf().and_then(|shelf| {
            let Some((entry, file)) = best_of_ours(&shelf)? else {
                return Ok(());
            };
            file.sync_all()?;
            shelf.sync(&entry)?;
            drop_others(&shelf, &entry)
        }));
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

    fn later(self: &Arc<Self>, delay: Duration, job: fn(&Arc<Self>)) {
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
fn best_of_ours(shelf: &Shelf) -> io::Result<Option<(Entry, fs::File)>> {
    let mut ours = (shelf.entries()?.into_iter())
        .filter(|it| Some(it.content.family) == program::current_family());
    Ok(ours.find_map(|entry| shelf.open(&entry, false).ok().map(|file| (entry, file))))
}

/// Deletes the other entries of the build that `best` holds.
fn drop_others(shelf: &Shelf, best: &Entry) -> io::Result<()> {
    let is_other = |it: &&Entry| it.content.family == best.content.family && *it != best;
    shelf
        .entries()?
        .iter()
        .filter(is_other)
        .for_each(|it| shelf.remove(it));
    Ok(())
}

pub(super) fn note(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!(%error, "a step in keeping builds was left out");
    }
}
