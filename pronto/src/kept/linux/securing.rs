//! Gets this executable into a store that is open for writing.
//!
//! Opening only makes a hard link, where it can. The background then hashes the whole file, and
//! replaces the link with a copy: whatever is written into either name of a linked file, by a deploy
//! or by a restore, changes both.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;
use std::{fs, io};

use parking_lot::Mutex;

use super::keeper::{Keeper, MOMENT, best_of_ours, note};
use super::program::{self, PIECE, Program};
use super::shelf::{self, Content, Entry, Flaw, Shelf};
use crate::options::Durability;

/// How long a link to cargo's file stands in for a copy. Most tests are over by then.
const GRACE: Duration = Duration::from_secs(1);

/// What the stores of a process share. No lock is waited for long, as a fork may have caught it.
static WORK: Mutex<Option<Work>> = Mutex::new(None);
/// The copies in open stores, to which another store on the same file system can link.
static COPIES: Mutex<Vec<(Weak<fs::File>, Content)>> = Mutex::new(Vec::new());

/// The stores that could make no link, for whose copies an exit waits.
static UNLINKED: Mutex<Vec<Weak<Keeper>>> = Mutex::new(Vec::new());

/// An entry of this build that may be run, and its file.
struct Kept {
    entry: Entry,
    file: fs::File,
}

#[derive(Default)]
struct Work {
    /// How far hashing the executable has come.
    hasher: blake3::Hasher,
    /// How many copies were begun.
    copies: u32,
}

impl Keeper {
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
        if self.runtime.options.keep_builds && !is_wanted {
            tracing::warn!(path = ?self.layout.path, "no build can be kept on this mount");
        }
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
            if !matches!(best_of_ours(&shelf), Ok(Some(_)))
                && let Some(mut unlinked) = UNLINKED.try_lock_for(MOMENT)
            {
                static HOOK: Once = Once::new();
                HOOK.call_once(|| super::entry::at_exit(finish_copies));
                unlinked.retain(|it| it.strong_count() > 0);
                unlinked.push(Arc::downgrade(self));
            }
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

    /// Does the slow part of keeping, or as much of it as is due.
    fn complete(self: &Arc<Self>) {
        let Some(mut work) = WORK.try_lock() else {
            return self.later(MOMENT / 20 + self.opened_at.elapsed() / 2, Self::complete);
        };
        match self.advance(work.get_or_insert_default(), false) {
            Ok(Some(wait)) => self.later(wait, Self::complete),
            // Most stores that tests open are gone before that.
            Ok(None) if self.runtime.options.durability != Durability::Power => {
                self.later(MOMENT, Self::sync)
            }
            Ok(None) => self.later(Duration::ZERO, Self::sync),
            Err(error) => note(Err(error)),
        }
    }

    /// Returns how long the rest has to wait, if any is left. `is_exiting` asks only for a build that
    /// can be run, and at once.
    fn advance(&self, work: &mut Work, is_exiting: bool) -> io::Result<Option<Duration>> {
        self.goes_on()?;
        let (shelf, file) = (self.shelf()?, program::open()?);
        let Some(&Program { head, is_cargos }) = Program::current() else {
            return Ok(None);
        };
        let (mut best, mut is_new) = (self.soundest(&shelf, &file, head.family)?, false);
        loop {
            best = Some(match best {
                Some(_) if is_exiting => return Ok(None),
                Some(Kept { entry, file: kept }) if !entry.content.is_whole() => {
                    let hash =
                        program::hash(&mut work.hasher, &file, head.size, || self.goes_on())?;
                    let content = Content {
                        hashed: head.size,
                        hash,
                        ..head
                    };
                    let whole = shelf.link(&kept, content, entry.is_copy)?;
                    shelf.remove(&entry);
                    Kept {
                        entry: whole,
                        file: kept,
                    }
                }
                // A link goes once the copy is durable.
                Some(kept) if kept.entry.is_copy => {
                    is_new.then(|| self.share(kept));
                    return Ok(None);
                }
                _ if self.link_to_a_copy(&shelf).is_some() => return Ok(None),
                link => {
                    // Each copy waits twice as long as the last, so stores that come and go get very few.
                    let grace = GRACE * u32::from(link.is_some() && is_cargos);
                    let due = grace + MOMENT * ((1 << work.copies.min(10)) - 1);
                    let wait = due
                        .checked_sub(self.opened_at.elapsed())
                        .filter(|_| !is_exiting);
                    if wait.is_some() || !self.has_room(head.size)? {
                        return Ok(wait);
                    }
                    self.account(head.size);
                    (work.copies, is_new) = (work.copies + 1, true);
                    // With no link to stand in, the copy cannot wait for the whole hash.
                    let content = link.map_or(head, |link| link.entry.content);
                    let entry = shelf.copy(content, |copy| self.fill(copy, &file, head.size))?;
                    let file = shelf.open(&entry, false).map_err(Flaw::into_io)?;
                    Kept { entry, file }
                }
            });
        }
    }

    /// The most dependable entry of `family`, whose executable is `ours`. Those before it that can
    /// never be run, such as a copy that a kill cut short, are deleted.
    fn soundest(&self, shelf: &Shelf, ours: &fs::File, family: u32) -> io::Result<Option<Kept>> {
        let is_shared = self.state.lock().copy.is_some();
        for entry in shelf.entries()? {
            if entry.content.family != family {
                continue;
            }
            let checked = shelf.open(&entry, false).and_then(|file| {
                if !entry.is_copy && file.metadata()?.ino() != ours.metadata()?.ino() {
                    return Ok(None);
                }
                if entry.is_copy && !is_shared {
                    shelf::check_hash(&file, entry.content, || self.goes_on())?;
                }
                Ok(Some(file))
            });
            match checked {
                Ok(Some(file)) => return Ok(Some(Kept { entry, file })),
                Err(Flaw::Rule(_)) => shelf.remove(&entry),
                Ok(None) | Err(Flaw::Io(_)) => self.goes_on()?,
            }
        }
        Ok(None)
    }

    /// Lets the other stores of this process link to a copy.
    fn share(&self, Kept { entry, file }: Kept) {
        if let Some(mut copies) = COPIES.try_lock_for(MOMENT) {
            let copy = Arc::new(file);
            copies.retain(|(copy, _)| copy.strong_count() > 0);
            copies.push((Arc::downgrade(&copy), entry.content));
            self.state.lock().copy = Some(copy);
        }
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

/// A short program that ends by `exit`, or keeps its store in a static, never closes it.
extern "C" fn finish_copies() {
    // This thread's thread-locals are gone, and a subscriber may panic without its own.
    let finish = || tracing::dispatcher::with_default(&tracing::Dispatch::none(), copy_now);
    _ = std::panic::catch_unwind(finish);
}

fn copy_now() {
    let unlinked = UNLINKED
        .try_lock_for(MOMENT)
        .map(|mut it| std::mem::take(&mut *it));
    for keeper in unlinked.iter().flatten().filter_map(Weak::upgrade) {
        if keeper.runtime.opener.check(&keeper.layout.path).is_ok()
            && let Some(mut work) = WORK.try_lock_for(100 * MOMENT)
        {
            note(keeper.advance(work.get_or_insert_default(), true).map(drop));
        }
    }
}
