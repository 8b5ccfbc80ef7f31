//! Syncs the mapped segments, oldest first, and handles a sync that fails.
//!
//! After a failure the kernel may have dropped the pages, and a second sync would succeed without
//! them. So the log refuses everything until [`Log::restart`] replaces it with a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::Log;
use crate::error::{Error, IoContext, Result};
use crate::journal::folder::FileId;
use crate::journal::manifest::{CheckpointRef, Manifest, Span};
use crate::storage::Pager;

/// The unsynced part of one segment.
struct Dirty {
    file: FileId,
    pager: Arc<dyn Pager>,
    from: usize,
    to: Span,
    /// Its entries were fenced as they were written.
    persistent: bool,
}

impl Log {
    /// Makes every committed call durable.
    pub fn sync(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        let (calls, dirty) = self.dirty()?;
        for part in dirty.iter().filter(|part| !part.persistent) {
            self.syncs.fetch_add(1, Relaxed);
            if let Err(error) = part.pager.sync(part.from..part.to.bytes as usize) {
                let path = self.catalog.folder.data_path(part.file);
                return Err(error).doing("sync", &path).map_err(|it| self.fail(it));
            }
        }
        self.record(&dirty, calls);
        Ok(())
    }

    /// Runs `work`, which syncs a mapped segment by other means, while the log does not.
    pub fn between_syncs<R>(&self, work: impl FnOnce() -> R) -> R {
        let _syncing = self.syncing.lock();
        work()
    }

    fn dirty(&self) -> Result<(u64, Vec<Dirty>)> {
        let mut tail = self.hot.tail.lock();
        if let Some(failure) = &tail.failure {
            return Err((**failure).clone());
        }
        let unsynced = tail
            .mapped()
            .filter(|active| active.span.entries > active.synced.entries);
        let dirty = unsynced.map(|active| Dirty {
            file: active.file,
            pager: active.pager.clone(),
            from: active.synced.bytes as usize,
            to: active.span,
            persistent: active.mapping.is_persistent(),
        });
        Ok((self.committed(), dirty.collect()))
    }

    fn record(&self, dirty: &[Dirty], calls: u64) {
        let mut tail = self.hot.tail.lock();
        let mut ledger = self.ledger.lock();
        for active in tail.mapped() {
            if let Some(part) = dirty.iter().find(|part| part.file == active.file) {
                active.note_synced(part.to);
                ledger.synced(part.file, part.to);
            }
        }
        self.durable.fetch_max(calls, Release);
        let is_done = |active: &&super::tail::Active| active.span.entries == active.synced.entries;
        let done = tail.retired.iter().take_while(is_done).count();
        let done: Vec<_> = tail.retired.drain(..done).collect();
        done.iter().for_each(|active| ledger.finish(active.file));
        // Unmapping takes milliseconds, so it waits until the writer has its lock back.
        drop((ledger, tail));
    }

    /// Takes the `error` of opening a segment. If it has been deleted, by itself or with the whole
    /// store, its syncs go on succeeding and keep nothing, so that counts as a failed one.
    pub(super) fn fail_if_deleted(&self, error: Error) -> Error {
        use std::io::ErrorKind::{NotFound, StaleNetworkFileHandle};
        match error.io_kind() {
            Some(NotFound | StaleNetworkFileHandle) => self.fail(error),
            _ => error,
        }
    }

    #[cold]
    fn fail(&self, source: Error) -> Error {
        let folder = &self.catalog.folder;
        let failure = Error::SyncFailed {
            object: folder.object.clone(),
            source: Box::new(source),
        };
        let mut tail = self.hot.tail.lock();
        tail.retire();
        tail.failure = Some(Box::new(failure.clone()));
        self.tight.store(true, Relaxed);
        failure
    }

    /// Replaces the whole history with `checkpoint`, and takes entries again after it.
    ///
    /// No call may commit meanwhile, which a failed log sees to by itself.
    /// `edit` goes into the same update of the manifest.
    pub fn restart(
        &self,
        checkpoint: CheckpointRef,
        edit: impl FnOnce(&mut Manifest),
    ) -> Result<()> {
        let _protecting = self.protecting.lock();
        let _syncing = self.syncing.lock();
        let mut tail = self.hot.tail.lock();
        let mut spare = self.spare.lock();
        if let Some(unused) = spare.take() {
            self.ledger.lock().abandon(unused.file);
        }
        tail.retire();
        self.tight.store(true, Relaxed);
        self.catalog.update(|manifest| {
            manifest.checkpoints = vec![checkpoint];
            manifest.segments.clear();
            manifest.image = None;
            edit(manifest);
        })?;
        tail.retired.clear();
        tail.failure = None;
        *self.ledger.lock() = Default::default();
        self.hot.committed.store(checkpoint.calls, Release);
        self.durable.store(checkpoint.calls, Release);
        Ok(())
    }

    /// Syncs and unmaps every segment, and gives up the spare. No call may commit meanwhile.
    pub fn shut(&self) -> Result<()> {
        self.cut();
        self.stop_supply();
        self.sync()
    }

    /// Waits for background work, unmaps what is left, and refuses everything with `closed`.
    pub fn release(&self, closed: Error) {
        let _protecting = self.protecting.lock();
        let _syncing = self.syncing.lock();
        let _warming = self.warming.lock();
        let mut tail = self.hot.tail.lock();
        tail.retire();
        tail.retired.clear();
        tail.failure = Some(Box::new(closed));
        self.stop_supply();
        *self.ledger.lock() = Default::default();
    }
}
