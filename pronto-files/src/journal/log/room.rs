//! Fits new segments to the room on the disk and to the process's limits, and gives room back.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Log;
use super::tail::SMALLEST;
use crate::error::{Error, IoContext, Result};
use crate::journal::reader::Bookmark;
use crate::journal::reserve::{Reserve, with_parity};
use crate::journal::settle;
use crate::storage::{Room, address_limit};

/// A segment takes at most one part in this many of the room that logs may have.
const PARTS_OF_ROOM: u64 = 8;
/// And of a limited address space, where several are mapped at a time.
const PARTS_OF_ADDRESSES: u64 = 256;

/// How far into the free space a new segment may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    /// It leaves the [`Reserve`] alone.
    Usual,
    /// To the last byte, if it must.
    Last,
}

impl Log {
    /// From now on, new segments leave `reserve` free.
    pub fn respect(&self, reserve: Arc<Reserve>) {
        _ = self.reserve.set(reserve);
    }

    /// Whether it has stopped making segments for good.
    pub fn is_shut(&self) -> bool {
        self.is_shut.load(Relaxed)
    }

    /// The room on its disk. Where that cannot be told, a write finds out.
    pub fn room(&self) -> Room {
        let folder = &self.catalog.folder;
        folder.disk.room(&folder.path).unwrap_or(Room::UNLIMITED)
    }

    /// The size that a segment gets which should have `wanted` bytes, and must have `least`.
    pub(super) fn fit(&self, wanted: usize, least: usize, reach: Reach) -> Result<usize> {
        let (room, kept) = (self.room(), self.reserve.get().map_or(0, |it| it.kept()));
        let open = room.free.saturating_sub(kept);
        // Its calls may add their own size to the state, and so to the next checkpoint.
        let needed = with_parity(2 * least as u64, self.catalog.parity_percent);
        if reach == Reach::Usual && kept > 0 && open < needed {
            return Err(self.short_of(room.free, kept + needed));
        }
        let most = (open / PARTS_OF_ROOM)
            .min(room.largest_file)
            .min(address_limit() / PARTS_OF_ADDRESSES);
        let size = most.min(wanted as u64) as usize;
        Ok((size / SMALLEST * SMALLEST).max(least))
    }

    /// The error for a disk that has `free` bytes where `needed` are.
    pub fn short_of(&self, free: u64, needed: u64) -> Error {
        let message = format!(
            "No space left: {free} bytes are free, and going on with room for a checkpoint takes \
             {needed}; free some, raise any disk_budget, or shrink or remove an object"
        );
        let refusal = Err::<(), _>(io::Error::new(ErrorKind::StorageFull, message));
        let refusal = refusal.doing("write to", &self.catalog.folder.path);
        refusal.unwrap_err()
    }

    /// The bytes that the segments with calls after `calls` take, filled or not.
    pub fn allocated_after(&self, calls: u64) -> u64 {
        let manifest = self.catalog.manifest();
        let sizes = manifest.segments.iter().map(|it| match it.sealed {
            Some(span) if span.last() <= calls => 0,
            Some(span) => span.bytes,
            None => it.size,
        });
        sizes.sum()
    }

    /// Gives back what [`Log::cut`] and [`Log::discard_spare`] have left unused.
    pub fn shed(&self) -> Result<()> {
        self.sync()?;
        if self
            .catalog
            .manifest()
            .segments
            .iter()
            .any(|it| it.sealed.is_none())
        {
            self.update(|_| {})?;
        }
        self.catalog.sweep()?;
        match self.protect() {
            // A trim usually waits for the parity, which here waits for the room.
            Err(error) if error.is_disk_full() => self.trim_unprotected()?,
            other => return other,
        }
        self.protect()
    }

    fn trim_unprotected(&self) -> Result<()> {
        let _protecting = self.protecting.lock();
        let _warming = self.warming.lock();
        for segment in &self.catalog.manifest().segments {
            let file = segment.file;
            if let Some(span) = segment.sealed
                && self.is_protecting(file)
                && !self.catalog.is_in_use(file)
            {
                settle::trim(&self.catalog.folder, Bookmark { file, span })?;
            }
        }
        Ok(())
    }
}
