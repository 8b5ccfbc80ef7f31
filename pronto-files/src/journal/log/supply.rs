//! Keeps the writer supplied with segments and with pages that will not fault.
//!
//! A segment is allocated, synced and named in the manifest before it is mapped for entries, so a
//! full disk is an error here and never a `SIGBUS` later. Past the middle of a segment the next
//! one is made in the background; the writer makes it only if it gets there first.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;

use super::room::Reach;
use super::tail::{Active, LARGEST, SMALLEST, Tail};
use super::{Chores, Log};
use crate::error::{IoContext, Result};
use crate::journal::folder::{FileId, Kind};
use crate::journal::manifest::{SegmentRef, Span};
use crate::journal::segment::NOTE;
use crate::parity::Sidecar;
use crate::storage::{Access, Mapping, Route};

/// How far ahead of the writer pages are pre-faulted.
const WARM_AHEAD: usize = 8 << 20;
/// How far the writer goes between two requests for more.
const WARM_STEP: usize = 2 << 20;

/// How far it goes between two chances to be slowed down.
const PACE_STEP: usize = 64 << 10;

/// A segment with no header yet.
pub(super) struct Spare {
    pub file: FileId,
    size: usize,
    mapping: Box<dyn Mapping>,
    warm_to: usize,
}

impl Log {
    /// Opens the next segment, unless the open one has `room`.
    #[cold]
    pub(super) fn make_room(&self, tail: &mut Tail, room: usize, reach: Reach) -> Result<()> {
        if let Some(failure) = &tail.failure {
            return Err((**failure).clone());
        }
        if tail.has_room(room) {
            return Ok(());
        }
        let least = (self.table.header_size() + room + NOTE).next_multiple_of(SMALLEST);
        let mut slot = self.spare.lock();
        if let Some(small) = slot.take_if(|spare| spare.size < least) {
            self.ledger.lock().abandon(small.file);
        }
        self.tight.store(true, Relaxed);
        let spare = match slot.take() {
            Some(spare) => spare,
            None => self.create_within(size_after(tail), least, reach, 0)?,
        };
        tail.retire();
        self.activate(tail, spare);
        Ok(())
    }

    fn activate(&self, tail: &mut Tail, spare: Spare) {
        let Spare {
            file,
            size,
            mut mapping,
            warm_to,
        } = spare;
        let after = self.committed();
        mapping.write(0, &self.table.header(after, file.salt), Route::Cached);
        mapping.fence();
        tail.persistent = mapping.is_persistent();
        tail.attention_at = 0;
        tail.open = Some(Active {
            file,
            pager: mapping.pager(),
            mapping,
            limit: size - NOTE,
            span: Span {
                after,
                entries: 0,
                bytes: self.table.header_size() as u64,
            },
            synced: Span {
                after,
                entries: 0,
                bytes: 0,
            },
            warm_to,
            warm_at: 0,
            paced_to: 0,
        });
    }

    /// Works out the chores after a commit, and when to look again.
    #[cold]
    pub(super) fn attend(&self, tail: &mut Tail) -> Chores {
        let mut chores = Chores {
            sync: std::mem::take(&mut tail.resting),
            ..Chores::default()
        };
        let Some(open) = &mut tail.open else {
            return chores;
        };
        let (end, middle) = (open.end(), open.limit / 2);
        if end >= open.warm_at {
            chores.prepare =
                end >= middle || (open.warm_to < open.size() && open.size() > SMALLEST);
            open.warm_at = if end < middle {
                middle.min(end + WARM_STEP)
            } else {
                end + WARM_STEP
            };
        }
        let pace_step = PACE_STEP.min(middle);
        if end >= open.paced_to + pace_step {
            let step = end - std::mem::replace(&mut open.paced_to, end);
            self.written.fetch_add(step as u64, Relaxed);
            chores.pace = true;
        }
        let has_spare = || self.spare.try_lock().is_some_and(|spare| spare.is_some());
        self.tight.store(end >= middle && !has_spare(), Relaxed);
        tail.attention_at = open.warm_at.min(open.paced_to + pace_step);
        chores
    }

    /// Pre-faults the pages ahead of the writer, and makes the next segment once it is due.
    pub fn prepare(&self) -> Result<()> {
        let warming = self.warming.lock();
        let mut tail = self.hot.tail.lock();
        let Some(open) = &mut tail.open else {
            return Ok(());
        };
        let pages = open.warm_to.max(open.end())..open.size().min(open.end() + WARM_AHEAD);
        open.warm_to = open.warm_to.max(pages.end);
        let (pager, is_due) = (open.pager.clone(), open.end() >= open.limit / 2);
        let size = size_after(&tail);
        drop(tail);
        if !pages.is_empty() {
            pager.prefault(pages);
        }
        drop((pager, warming));
        if is_due { self.provide(size) } else { Ok(()) }
    }

    /// Makes the next segment now, so that the writer does not wait for one after a cut.
    pub fn prepare_for_cut(&self) -> Result<()> {
        let used = self.hot.tail.lock().open.as_ref().map(Active::end);
        used.map_or(Ok(()), |used| {
            self.provide((used * 2).next_power_of_two().clamp(SMALLEST, LARGEST))
        })
    }

    fn provide(&self, size: usize) -> Result<()> {
        let mut slot = self.spare.lock();
        if slot.is_none() && !self.is_shut.load(Relaxed) {
            *slot = Some(self.create_within(size, SMALLEST, Reach::Usual, WARM_STEP)?);
        }
        drop(slot);
        let tail = self.hot.tail.lock();
        if tail.open.is_some() && self.spare.try_lock().is_some_and(|spare| spare.is_some()) {
            self.tight.store(false, Relaxed);
        }
        Ok(())
    }

    /// Gives up the spare, whose file may be damaged. The next update drops it from the manifest.
    pub fn discard_spare(&self) {
        let mut slot = self.spare.lock();
        if let Some(unused) = slot.take() {
            self.ledger.lock().abandon(unused.file);
            self.tight.store(true, Relaxed);
        }
    }

    /// Gives up the spare, waiting for one that is being made, and makes no more.
    pub(super) fn stop_supply(&self) {
        let mut slot = self.spare.lock();
        self.is_shut.store(true, Relaxed);
        if let Some(unused) = slot.take() {
            self.ledger.lock().abandon(unused.file);
        }
    }

    /// Makes a segment of `wanted` bytes, or of as many down to `least` as there is room for.
    fn create_within(
        &self,
        wanted: usize,
        least: usize,
        reach: Reach,
        warm_to: usize,
    ) -> Result<Spare> {
        let mut size = self.fit(wanted, least, reach)?;
        loop {
            // A quota does not show in the free space, nor do the addresses that are in use.
            match self.create(size, warm_to.min(size)) {
                Err(error) if size > least && error.is_disk_full() => size = least,
                Err(error) if size > least && error.io_kind() == Some(ErrorKind::OutOfMemory) => {
                    size = (size / 4).next_multiple_of(SMALLEST).max(least);
                }
                outcome => return outcome,
            }
        }
    }

    /// The caller holds `spare`, so segments enter the manifest in the order they are used.
    fn create(&self, size: usize, warm_to: usize) -> Result<Spare> {
        let folder = &self.catalog.folder;
        let percent = self.catalog.parity_percent;
        let room = (self.reserve.get()).map(|it| it.promise_parity(size as u64, percent));
        let draft = self.catalog.draft(Kind::Segment);
        let (file, path) = (draft.file, folder.data_path(draft.file));
        let data = folder.open(&path, Access::Create)?;
        data.allocate(size as u64).doing("allocate", &path)?;
        let mapping = data.map(size, self.pace).doing("map", &path)?;
        data.sync().doing("sync", &path)?;
        drop(data);
        let path = folder.sidecar_path(file);
        let sidecar = folder.open(&path, Access::Create)?;
        let sidecar = Sidecar::create(&*sidecar, file.salt, percent);
        let sidecar = sidecar.doing("write", &path)?;
        folder.sync()?;
        let segment = SegmentRef {
            file,
            size: size as u64,
            sealed: None,
        };
        self.update(|manifest| manifest.segments.push(segment))?;
        self.ledger.lock().add(file, sidecar, room);
        if warm_to > 0 {
            mapping.pager().prefault(0..warm_to);
            mapping.pager().prefault(size - NOTE..size);
        }
        Ok(Spare {
            file,
            size,
            mapping,
            warm_to,
        })
    }
}

/// The size of the segment that follows when the open one fills up.
///
/// Making one takes several syncs. So a writer that got this far before the first sync, and would
/// outrun a gentle growth, gets a much larger one. The first steps stay small all the same.
fn size_after(tail: &Tail) -> usize {
    let Some(open) = &tail.open else {
        return tail.next_size;
    };
    let factor = match open.size() {
        size if size <= 2 * SMALLEST => 2,
        _ if open.synced.entries == 0 => 16,
        _ => 4,
    };
    (open.size() * factor).min(LARGEST)
}
