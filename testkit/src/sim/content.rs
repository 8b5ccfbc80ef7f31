//! The bytes of a simulated file: those it shows, those it has stored, and the writes between.
//!
//! Unsynced writes are kept in order, sector by sector. `stored` with all of them applied is
//! `cached`, and a power cut applies only some.

use super::Device;
use super::state::Luck;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread::ThreadId;

const SECTOR: usize = 512;
const WORD: usize = 8;

/// Bytes followed by endless zeros. Copies share them until one writes, which makes crashes cheap.
#[derive(Clone, Default)]
struct Bytes(Arc<Vec<u8>>);

impl Bytes {
    fn slice_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        let bytes = Arc::make_mut(&mut self.0);
        if let Some(missing) = range.end.checked_sub(bytes.len()) {
            // Far quicker than `resize` in a debug build.
            bytes.extend_from_slice(&vec![0; missing]);
        }
        &mut bytes[range]
    }

    fn write(&mut self, offset: usize, new: &[u8]) {
        self.slice_mut(offset..offset + new.len())
            .copy_from_slice(new);
    }

    fn cut(&mut self, len: usize) {
        if self.0.len() > len {
            Arc::make_mut(&mut self.0).truncate(len);
        }
    }
}

/// How far a write has come.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    /// Streamed, and out of a sync's reach until this thread fences.
    Streamed(ThreadId),
    /// In the CPU's cache, from where a sync or this thread's fence sends it to persistent memory.
    Unfenced(ThreadId),
    /// Waiting for a sync.
    Dirty,
    /// Zeros where a truncation freed bytes. They go with the length, whatever range is synced.
    Freed,
    /// Marked clean by a failed sync.
    Abandoned,
    /// Durable, but behind a write that is not.
    Synced,
}

/// The part of a write that falls in one sector.
#[derive(Clone)]
struct Piece {
    offset: usize,
    bytes: Arc<[u8]>,
    status: Status,
}

impl Piece {
    /// Stores only the aligned words that `keeps` picks.
    fn tear(&self, stored: &mut Bytes, mut keeps: impl FnMut() -> bool) {
        let target = stored.slice_mut(self.offset..self.offset + self.bytes.len());
        for word in split(self.offset, self.bytes.len(), WORD) {
            if keeps() {
                target[word.clone()].copy_from_slice(&self.bytes[word]);
            }
        }
    }
}

/// Cuts `0..len` wherever `offset` plus the index is a multiple of `unit`.
fn split(offset: usize, len: usize, unit: usize) -> impl Iterator<Item = Range<usize>> {
    let units = if len == 0 {
        0..0
    } else {
        offset / unit..(offset + len).div_ceil(unit)
    };
    units.map(move |at| (at * unit).saturating_sub(offset)..len.min((at + 1) * unit - offset))
}

#[derive(Clone, Default)]
pub(super) struct Content {
    cached: Bytes,
    stored: Bytes,
    len: usize,
    /// The stored length and those after it, if `len` is unsynced.
    earlier_lens: Vec<usize>,
    pending: BTreeMap<usize, Vec<Piece>>,
    /// The sectors in which a fence may have work.
    unfenced: Vec<usize>,
    /// The sectors that cannot be read until they are overwritten.
    unreadable: Vec<usize>,
}

impl Content {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn read(&self, buffer: &mut [u8], offset: usize) -> usize {
        let len = self.len.saturating_sub(offset).min(buffer.len());
        let written = self.cached.0.get(offset..).unwrap_or_default();
        let (head, zeros) = buffer[..len].split_at_mut(written.len().min(len));
        head.copy_from_slice(&written[..head.len()]);
        zeros.fill(0);
        len
    }

    pub(super) fn spoil(&mut self, range: Range<usize>) {
        self.unreadable
            .extend(range.start / SECTOR..range.end.div_ceil(SECTOR));
    }

    pub(super) fn is_readable(&self, offset: usize, len: usize) -> bool {
        let end = self.len.min(offset.saturating_add(len));
        let is_hit = |sector: &usize| offset.max(sector * SECTOR) < end.min((sector + 1) * SECTOR);
        !self.unreadable.iter().any(is_hit)
    }

    pub(super) fn write(&mut self, offset: usize, bytes: &[u8], status: Status) {
        if !bytes.is_empty() {
            let (end, len) = (offset + bytes.len(), self.len);
            self.unreadable
                .retain(|sector| sector * SECTOR < offset || end < len.min((sector + 1) * SECTOR));
            self.resize(self.len.max(offset + bytes.len()));
            self.cached.write(offset, bytes);
            self.queue(offset, bytes, status);
        }
    }

    fn queue(&mut self, offset: usize, bytes: &[u8], status: Status) {
        for part in split(offset, bytes.len(), SECTOR) {
            let (offset, bytes) = (offset + part.start, bytes[part].into());
            let pieces = self.pending.entry(offset / SECTOR).or_default();
            // The sector is dirty again, and will be written back whole.
            for piece in pieces
                .iter_mut()
                .filter(|piece| piece.status == Status::Abandoned)
            {
                piece.status = Status::Dirty;
            }
            pieces.push(Piece {
                offset,
                bytes,
                status,
            });
            if matches!(status, Status::Streamed(_) | Status::Unfenced(_)) {
                self.unfenced.push(offset / SECTOR);
            }
        }
    }

    pub(super) fn resize(&mut self, len: usize) {
        if let Some(freed) = self.cached.0.len().checked_sub(len) {
            self.queue(len, &vec![0; freed], Status::Freed);
            self.cached.cut(len);
        }
        if len != self.len {
            self.earlier_lens.push(self.len);
            self.len = len;
        }
    }

    /// Syncs the sectors that `range` touches, or gives them up as Linux does when that fails.
    pub(super) fn sync(&mut self, range: Range<usize>, succeeds: bool) {
        let synced = range.start / SECTOR..range.end.div_ceil(SECTOR);
        let covers = |sector| !range.is_empty() && synced.contains(&sector);
        for sector in Vec::from_iter(self.pending.keys().copied()) {
            self.promote(sector, |status| match status {
                Status::Freed if succeeds => Status::Synced,
                Status::Dirty | Status::Unfenced(_) if covers(sector) => match succeeds {
                    true => Status::Synced,
                    false => Status::Abandoned,
                },
                other => other,
            });
        }
        if succeeds {
            self.earlier_lens.clear();
        }
    }

    pub(super) fn sync_len(&mut self) {
        if !self.earlier_lens.is_empty() {
            self.sync(0..0, true);
        }
    }

    pub(super) fn fence(&mut self, thread: ThreadId, device: Device) {
        let fenced = match device {
            Device::Block => Status::Dirty,
            Device::Pmem => Status::Synced,
        };
        for sector in std::mem::take(&mut self.unfenced) {
            let mut others_remain = false;
            self.promote(sector, |status| match status {
                Status::Streamed(by) | Status::Unfenced(by) if by == thread => fenced,
                Status::Streamed(_) | Status::Unfenced(_) => {
                    others_remain = true;
                    status
                }
                other => other,
            });
            self.unfenced.extend(others_remain.then_some(sector));
        }
    }

    /// Changes the status of a sector's writes, and stores those that are then settled.
    fn promote(&mut self, sector: usize, mut next: impl FnMut(Status) -> Status) {
        let Some(pieces) = self.pending.get_mut(&sector) else {
            return;
        };
        for piece in pieces.iter_mut() {
            piece.status = next(piece.status);
        }
        let settled = pieces
            .iter()
            .take_while(|piece| piece.status == Status::Synced)
            .count();
        for piece in pieces.drain(..settled) {
            self.stored.write(piece.offset, &piece.bytes);
        }
        if pieces.is_empty() {
            self.pending.remove(&sector);
        }
    }

    /// No thread is left to fence, so only a sync can save what is pending.
    pub(super) fn after_process_kill(&self) -> Self {
        let mut content = self.clone();
        for sector in std::mem::take(&mut content.unfenced) {
            content.promote(sector, |status| match status {
                Status::Streamed(_) | Status::Unfenced(_) => Status::Dirty,
                other => other,
            });
        }
        content
    }

    pub(super) fn after_power_cut(&self, device: Device, mut luck: Luck<'_>) -> Self {
        let mut stored = self.stored.clone();
        for pieces in self.pending.values() {
            let version = luck.version(pieces.len());
            for (index, piece) in pieces.iter().enumerate() {
                match (piece.status, device) {
                    (Status::Abandoned, _) => {}
                    (Status::Synced, _) => stored.write(piece.offset, &piece.bytes),
                    (_, Device::Pmem) if luck.tears() => piece.tear(&mut stored, || luck.keeps()),
                    (_, Device::Pmem) if luck.keeps() => stored.write(piece.offset, &piece.bytes),
                    (_, Device::Pmem) => {}
                    _ if index < version => stored.write(piece.offset, &piece.bytes),
                    _ if index == version && luck.tears() => piece.tear(&mut stored, luck.tear()),
                    _ => {}
                }
            }
        }
        let len = self.earlier_lens.get(luck.version(self.earlier_lens.len()));
        let len = len.copied().unwrap_or(self.len);
        stored.cut(len);
        Self {
            cached: stored.clone(),
            stored,
            len,
            ..Self::default()
        }
    }

    /// Sets every version of each byte in `range` to what `harm` makes of it.
    pub(super) fn damage(&mut self, range: Range<usize>, harm: impl Fn(u8) -> u8) {
        let spoil = |bytes: &mut [u8]| bytes.iter_mut().for_each(|byte| *byte = harm(*byte));
        spoil(self.cached.slice_mut(range.clone()));
        spoil(self.stored.slice_mut(range.clone()));
        for piece in self.pending.values_mut().flatten() {
            let local = |at: usize| at.saturating_sub(piece.offset).min(piece.bytes.len());
            let overlap = local(range.start)..local(range.end);
            spoil(&mut Arc::make_mut(&mut piece.bytes)[overlap]);
        }
    }
}
