//! What follows a sync: parity over the synced bytes, then a seal in the manifest, then a trim.
//!
//! The ledger follows each segment that this writer made until all three are done.

use std::collections::BTreeMap;

use super::Log;
use crate::error::{IoContext, Result};
use crate::journal::folder::FileId;
use crate::journal::manifest::{Manifest, Span};
use crate::journal::reader::Bookmark;
use crate::journal::reserve::Promise;
use crate::journal::{mend, settle};
use crate::parity::{Coverage, Sidecar};
use crate::storage::Access;

#[derive(Default)]
pub(super) struct Ledger(BTreeMap<FileId, Record>);

struct Record {
    synced: Span,
    /// It is wholly synced and unmapped, and will take no more entries.
    finished: bool,
    /// The bytes that have parity.
    protected: u64,
    /// Taken out while it is being extended.
    sidecar: Option<Sidecar>,
    /// The room that its sidecar will grow into.
    _room: Option<Promise>,
}

impl Ledger {
    pub fn add(&mut self, file: FileId, sidecar: Sidecar, room: Option<Promise>) {
        let synced = Span {
            after: 0,
            entries: 0,
            bytes: 0,
        };
        self.0.insert(
            file,
            Record {
                synced,
                finished: false,
                protected: 0,
                sidecar: Some(sidecar),
                _room: room,
            },
        );
    }

    pub fn synced(&mut self, file: FileId, span: Span) {
        self.0.entry(file).and_modify(|record| record.synced = span);
    }

    pub fn finish(&mut self, file: FileId) {
        self.0
            .entry(file)
            .and_modify(|record| record.finished = true);
    }

    /// Gives up a spare. Having no entries, it leaves the manifest at the next update.
    pub fn abandon(&mut self, file: FileId) {
        self.finish(file);
    }

    /// Stops following a segment that is sealed.
    pub fn forget(&mut self, file: FileId) {
        self.0.remove(&file);
    }

    fn seal_finished(&self, manifest: &mut Manifest) {
        for (&file, record) in self.0.iter().filter(|(_, record)| record.finished) {
            match record.synced.entries {
                0 => manifest.segments.retain(|segment| segment.file != file),
                _ => manifest.seal(file, record.synced),
            }
        }
    }
}

impl Log {
    /// Updates the manifest, sealing the finished segments on the way.
    pub fn update(&self, edit: impl FnOnce(&mut Manifest)) -> Result<()> {
        self.catalog.update(|manifest| {
            self.ledger.lock().seal_finished(manifest);
            edit(manifest);
        })
    }

    /// Extends the parity over all that has been synced.
    pub fn protect(&self) -> Result<()> {
        let _protecting = self.protecting.lock();
        let pinned = self.catalog.pin();
        for segment in &pinned.segments {
            let mut ledger = self.ledger.lock();
            let record = ledger.0.get_mut(&segment.file);
            let Some(record) = record.filter(|record| record.protected < record.synced.bytes)
            else {
                continue;
            };
            let (span, Some(mut sidecar)) = (record.synced, record.sidecar.take()) else {
                continue;
            };
            drop(ledger);
            let outcome = self.extend(&mut sidecar, segment.file, span);
            self.ledger
                .lock()
                .0
                .entry(segment.file)
                .and_modify(|record| {
                    record.sidecar = Some(sidecar);
                    record.protected = if outcome.is_ok() {
                        span.bytes
                    } else {
                        record.protected
                    };
                });
            outcome?;
        }
        drop(pinned);
        self.trim_sealed()
    }

    fn extend(&self, sidecar: &mut Sidecar, id: FileId, span: Span) -> Result<()> {
        let folder = &self.catalog.folder;
        let path = folder.sidecar_path(id);
        let data = folder.open(&folder.data_path(id), Access::Read);
        let data = data.map_err(|error| self.fail_if_deleted(error))?;
        let coverage = Coverage {
            bytes: span.bytes,
            calls: span.entries,
        };
        sidecar
            .extend(&*folder.open(&path, Access::Write)?, &*data, coverage)
            .doing("write", &path)
    }

    /// Closes the records of segments that are sealed and protected, or that a checkpoint dropped.
    fn trim_sealed(&self) -> Result<()> {
        let is_ready = |record: &Record| record.finished && record.protected == record.synced.bytes;
        let ledger = self.ledger.lock();
        let finished = ledger.0.iter().filter(|(_, record)| record.finished);
        let finished: Vec<_> = finished
            .map(|(&file, record)| (file, is_ready(record)))
            .collect();
        drop(ledger);
        let manifest = self.catalog.manifest();
        for (file, is_ready) in finished {
            let segment = manifest
                .segments
                .iter()
                .find(|segment| segment.file == file);
            match segment.map(|segment| segment.sealed) {
                None => {}
                // A pinned manifest may be older than the seal, and take the trim for a cut.
                Some(Some(span)) if is_ready && !self.catalog.is_in_use(file) => {
                    let _warming = self.warming.lock();
                    match settle::trim(&self.catalog.folder, Bookmark { file, span }) {
                        Err(error) if !error.is_missing_file() => return Err(error),
                        _ => {}
                    }
                }
                Some(_) => continue,
            }
            self.ledger.lock().0.remove(&file);
        }
        Ok(())
    }

    /// Writes the sidecar of a segment anew, over all that is synced, and goes on with the new one.
    /// The caller has verified the segment, and has it pinned.
    pub fn renew_sidecar(&self, file: FileId) -> Result<()> {
        let _protecting = self.protecting.lock();
        // The spare has no record until it is wholly made.
        drop(self.spare.lock());
        let (folder, manifest) = (&self.catalog.folder, self.catalog.manifest());
        let synced = self.ledger.lock().0.get(&file).map(|record| record.synced);
        let segment = manifest.segments.iter().find(|it| it.file == file);
        let Some(span) = synced.or(segment.and_then(|segment| segment.sealed)) else {
            return Ok(());
        };
        let (bytes, calls) = (span.bytes, span.entries);
        let percent = self.catalog.parity_percent;
        let sidecar = mend::replace_sidecar(folder, file, Coverage { bytes, calls }, percent)?;
        if let Some(record) = self.ledger.lock().0.get_mut(&file) {
            (record.sidecar, record.protected) = (Some(sidecar), bytes);
        }
        folder.sync()
    }

    /// Whether this writer may still extend the sidecar of `file`.
    pub fn is_protecting(&self, file: FileId) -> bool {
        let ledger = self.ledger.lock();
        ledger
            .0
            .get(&file)
            .is_some_and(|record| !record.finished || record.protected < record.synced.bytes)
    }

    /// The bytes of the segments that hold calls after `calls`.
    pub fn bytes_after(&self, calls: u64) -> u64 {
        let manifest = self.catalog.manifest();
        let mut tail = self.hot.tail.lock();
        let ledger = self.ledger.lock();
        let spans = manifest.segments.iter().filter_map(|segment| {
            let mapped = || {
                tail.mapped()
                    .find(|active| active.file == segment.file)
                    .map(|a| a.span)
            };
            let finished = || ledger.0.get(&segment.file).map(|record| record.synced);
            segment.sealed.or_else(mapped).or_else(finished)
        });
        spans
            .filter(|span| span.entries > 0 && span.last() > calls)
            .map(|span| span.bytes)
            .sum()
    }
}
