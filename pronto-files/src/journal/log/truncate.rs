//! Takes back the end of a log, for a replica whose leader has other entries there.
//!
//! One update of the manifest does it, by sealing a shorter span. A reader never looks past a seal
//! and a writer never appends to a sealed segment, so the entries beyond cannot come back.

use std::sync::atomic::Ordering::Release;

use super::Log;
use crate::error::Result;
use crate::journal::manifest::SegmentRef;
use crate::journal::reader::{Bookmark, LogReader};
use crate::journal::{mend, settle};
use crate::parity::Coverage;

impl Log {
    /// Drops every call after `calls`, durably. No checkpoint may hold one of them, and no call may
    /// commit meanwhile. After an error the log must be opened again.
    pub fn truncate(&self, calls: u64) -> Result<()> {
        if calls >= self.cut() {
            return Ok(());
        }
        self.sync()?;
        self.update(|_| {})?;
        self.protect()?;
        let _protecting = self.protecting.lock();
        let shortened = self.place_within_segment(calls)?;
        let is_cut = |segment: &SegmentRef| segment.sealed.is_some_and(|span| span.last() > calls);
        // The ledger would seal them at their old length again.
        let old = self.catalog.manifest();
        for segment in old.segments.iter().filter(|segment| is_cut(segment)) {
            self.ledger.lock().forget(segment.file);
        }
        self.update(|manifest| {
            shortened.inspect(|mark| manifest.seal(mark.file, mark.span));
            manifest.segments.retain(|segment| !is_cut(segment));
        })?;
        self.hot.committed.store(calls, Release);
        self.durable.store(calls, Release);
        shortened.map_or(Ok(()), |mark| self.shorten_file(mark))?;
        self.catalog.sweep()
    }

    /// The place after call `calls`, unless that lies between two segments.
    fn place_within_segment(&self, calls: u64) -> Result<Option<Bookmark>> {
        let pinned = self.catalog.pin();
        let mut spans = pinned.segments.iter().filter_map(|segment| segment.sealed);
        if !spans.any(|span| span.after < calls && calls < span.last()) {
            return Ok(None);
        }
        let mut reader = LogReader::new(&self.catalog.folder, &pinned, calls - 1)?;
        match reader.advance()? {
            true => Ok(reader.bookmark()),
            false => Err(reader.ends_early(calls)),
        }
    }

    /// The parity goes first: it must never cover bytes that are gone.
    fn shorten_file(&self, mark: Bookmark) -> Result<()> {
        let folder = &self.catalog.folder;
        let coverage = Coverage {
            bytes: mark.span.bytes,
            calls: mark.span.entries,
        };
        mend::rebuild_sidecar(folder, mark.file, coverage, self.catalog.parity_percent)?;
        if self.catalog.is_in_use(mark.file) {
            return Ok(());
        }
        let _warming = self.warming.lock();
        settle::trim(folder, mark)
    }
}
