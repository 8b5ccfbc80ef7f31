//! The storage traits on a simulated disk. Each call takes a step and then acts under one lock.

use super::content::Status;
use super::state::{ComingWrite, FileId, State};
use super::{Action, Device, Fault, SimDisk, Site, Step};
use pronto_files::storage::end_of;
use pronto_files::storage::tree::{Node, errno};
use pronto_files::storage::{Access, Disk, File, FolderLock, Mapping, Pace, Pager, Room, Route};
use pronto_files::storage::{Pacing, WriteBack, assert_within, assert_word, check_mappable};
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, MutexGuard};
use std::{io, thread};

/// The disk, locked for one step, and whether that step is to fail.
type Turn<'a> = (MutexGuard<'a, State>, Result<(), Fault>);

impl SimDisk {
    /// Counts a step and calls the hook. `write` is asked for only if there is a hook.
    fn turn(&self, action: Action, write: impl FnOnce() -> Option<ComingWrite>) -> Turn<'_> {
        let mut state = self.state();
        let step = Step {
            number: state.steps,
            action,
        };
        state.steps += 1;
        if let Some(hook) = state.hook.clone() {
            state
                .coming_writes
                .extend(write().map(|write| (step.number, write)));
            drop(state);
            hook(self, step);
            drop(hook);
            state = self.state();
            state.coming_writes.remove(&step.number);
        }
        let outcome = state.fault_for(step);
        (state, outcome)
    }

    /// A step that does nothing if it fails.
    fn step(&self, action: Action) -> io::Result<MutexGuard<'_, State>> {
        let (state, outcome) = self.turn(action, || None);
        outcome?;
        Ok(state)
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let creates = access == Access::Create;
        let mut state = self.step(if creates {
            Action::Create
        } else {
            Action::Open
        })?;
        let id = match state.names.current.file(path)? {
            Some(id) => id,
            None if creates => {
                let id = state.unused_id();
                let change = state.names.current.creation(path, Node::File(id))?;
                state.names.change(change);
                id
            }
            None => return Err(errno(libc::ENOENT)),
        };
        if creates {
            state.content(id).resize(0);
        }
        Ok(Box::new(SimFile {
            disk: self.clone(),
            id,
            access,
        }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.step(Action::List)?.names.current.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let names = &mut self.step(Action::CreateDir)?.names;
        names
            .current
            .folder_creation(dir)
            .map(|change| names.change(change))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let names = &mut self.step(Action::Rename)?.names;
        names
            .current
            .renaming(from, to)
            .map(|change| names.change(change))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        loop {
            let names = &mut self.step(Action::Remove)?.names;
            let mut removals = names.current.removals(path)?;
            names.change(removals.swap_remove(0));
            if removals.is_empty() {
                return Ok(());
            }
        }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut state = self.step(Action::SyncDir)?;
        let folder = state.names.current.folder(dir)?;
        if state.heeds(Site::of_caller(Action::SyncDir)) {
            state.names.sync(folder);
        }
        Ok(())
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        let state = self.step(Action::Lock)?;
        state.locks.take(state.names.current.folder(dir)?)
    }

    fn room(&self, _: &Path) -> io::Result<Room> {
        let state = self.state();
        let free = (state.capacity).map_or(u64::MAX, |all| all.saturating_sub(state.used()));
        Ok(Room {
            free,
            ..Room::UNLIMITED
        })
    }

    fn enter(self: Arc<Self>, _: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(self)
    }
}

#[derive(Clone)]
struct SimFile {
    disk: SimDisk,
    id: FileId,
    access: Access,
}

impl SimFile {
    fn check_writable(&self) -> io::Result<()> {
        (self.access != Access::Read)
            .then_some(())
            .ok_or_else(|| errno(libc::EBADF))
    }

    fn turn_to_write(&self, action: Action, offset: usize, bytes: &[u8]) -> Turn<'_> {
        let write = || ComingWrite {
            file: self.id,
            offset,
            bytes: bytes.to_vec(),
        };
        self.disk
            .turn(action, || (action != Action::Mark).then(write))
    }

    /// How far into `range` a step gets before its fault or the capacity stops it.
    fn progress(&self, (state, outcome): &mut Turn<'_>, range: Range<usize>) -> usize {
        let goal = match outcome {
            Ok(()) => range.end,
            Err(_) if range.is_empty() || state.fault_rng.bool() => range.start,
            Err(_) => state.fault_rng.usize(range.clone()),
        };
        let reached = goal.min(state.room_for(self.id)).max(range.start);
        if reached < goal {
            *outcome = outcome.and(Err(Fault::NoSpace));
        }
        reached
    }

    #[track_caller]
    fn sync_range(&self, range: Range<usize>) -> io::Result<()> {
        let (mut state, outcome) = self.disk.turn(Action::Sync, || None);
        if state.heeds(Site::of_caller(Action::Sync)) {
            state.content(self.id).sync(range, outcome.is_ok());
        }
        Ok(outcome?)
    }
}

impl WriteBack for SimFile {
    fn write_back(&self, range: Range<u64>) -> io::Result<()> {
        let (mut state, outcome) = self.disk.turn(Action::WriteBack, || None);
        if outcome.is_err() {
            let range = range.start as usize..range.end as usize;
            state.content(self.id).sync(range, false);
        }
        Ok(outcome?)
    }

    fn sync_at_once(&self) -> io::Result<()> {
        self.sync_range(0..usize::MAX)
    }
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.step(Action::Read)?.content(self.id).len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let offset = end_of(offset, 0)?;
        let mut state = self.disk.step(Action::Read)?;
        let content = state.content(self.id);
        match content.is_readable(offset, buffer.len()) {
            true => Ok(content.read(buffer, offset)),
            false => Err(errno(libc::EIO)),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        let (start, end) = (end_of(offset, 0)?, end_of(offset, bytes.len())?);
        let mut turn = self.turn_to_write(Action::Write, start, bytes);
        let done = &bytes[..self.progress(&mut turn, start..end) - start];
        let (mut state, outcome) = turn;
        state.content(self.id).write(start, done, Status::Dirty);
        Ok(outcome?)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let size = end_of(size, 0)?;
        self.disk
            .step(Action::Truncate)?
            .content(self.id)
            .resize(size);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let size = end_of(size, 0)?;
        let mut turn = self.disk.turn(Action::Allocate, || None);
        let len = turn.0.content(self.id).len();
        let reached = self.progress(&mut turn, len..size.max(len));
        let (mut state, outcome) = turn;
        state.content(self.id).resize(reached);
        Ok(outcome?)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let (pacing, size) = (state.pacing, state.content(self.id).len() as u64);
        drop(state);
        match pacing {
            Some(pacing) => pacing.sync(self, size),
            None => self.sync_at_once(),
        }
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        self.check_writable()?;
        let mut state = self.disk.step(Action::Map)?;
        check_mappable(size, state.content(self.id).len() as u64)?;
        Ok(Box::new(SimMapping {
            file: self.clone(),
            size,
            device: state.device,
            paving: (state.pacing)
                .filter(|_| (pace, state.device) == (Pace::Synced, Device::Block)),
        }))
    }
}

#[derive(Clone)]
struct SimMapping {
    file: SimFile,
    size: usize,
    device: Device,
    paving: Option<Pacing>,
}

impl SimMapping {
    fn store(&self, action: Action, offset: usize, bytes: &[u8], route: Route) {
        assert_within(offset, bytes.len(), self.size);
        let (mut state, _) = self.file.turn_to_write(action, offset, bytes);
        let content = state.content(self.file.id);
        let is_backed = offset + bytes.len() <= content.len();
        assert!(is_backed, "SIGBUS: the file was cut under its mapping");
        let status = match (route, self.device) {
            (Route::Streamed, _) => Status::Streamed(thread::current().id()),
            (Route::Cached, Device::Pmem) => Status::Unfenced(thread::current().id()),
            (Route::Cached, Device::Block) => Status::Dirty,
        };
        if self.device == Device::Pmem {
            // MAP_SYNC stores the file's layout before it lets a store through.
            content.sync_len();
        }
        content.write(offset, bytes, status);
    }
}

impl Mapping for SimMapping {
    fn write(&mut self, offset: usize, bytes: &[u8], route: Route) {
        self.store(Action::Store, offset, bytes, route);
    }

    fn mark(&mut self, offset: usize, word: u64) {
        assert_word(offset, self.size);
        self.store(Action::Mark, offset, &word.to_le_bytes(), Route::Cached);
    }

    fn fence(&mut self) {
        let (mut state, _) = self.file.disk.turn(Action::Fence, || None);
        if state.heeds(Site::of_caller(Action::Fence)) {
            state
                .content(self.file.id)
                .fence(thread::current().id(), self.device);
        }
    }

    fn is_persistent(&self) -> bool {
        self.device == Device::Pmem
    }

    fn pager(&self) -> Arc<dyn Pager> {
        match self.paving {
            Some(pacing) => Arc::new(pacing.pave(self.clone(), self.size)),
            None => Arc::new(self.clone()),
        }
    }
}

impl Pager for SimMapping {
    fn prefault(&self, range: Range<usize>) {
        assert_within(range.start, range.len(), self.size);
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        assert_within(range.start, range.len(), self.size);
        self.file.sync_range(range)
    }
}
