//! The option that gives a store a size.

use crate::error::{IoContext, Result};
use crate::layout::Layout;
use crate::options::Options;
use crate::storage::Budget;

impl Options {
    /// The most that the store's files may take, all objects together. It then behaves as on a
    /// volume of that size. By default it is bounded only by the disk.
    ///
    /// Three times the state plus 16 MB is enough to overwrite for ever. A state that grows to about
    /// half of the budget gets errors of the kind [`StorageFull`](std::io::ErrorKind::StorageFull)
    /// until it shrinks. A store that is over its budget already can be opened and read.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// let store = pronto::Store::options().disk_budget(500_000_000).open(&dir)?;
    /// # Ok::<(), pronto::Error>(())
    /// ```
    pub fn disk_budget(self, bytes: u64) -> Self {
        Self {
            disk_budget: Some(bytes),
            ..self
        }
    }

    /// Holds a store that is locked to the budget, if there is one.
    pub(super) fn budgeted(&self, layout: Layout) -> Result<Layout> {
        let Some(limit) = self.disk_budget.filter(|_| !self.read_only) else {
            return Ok(layout);
        };
        let folders = Vec::from_iter(layout.object_folders()?.into_iter().map(|it| it.path));
        let disk = Budget::over(layout.disk, &folders, limit).doing("measure", &layout.path)?;
        Ok(Layout { disk, ..layout })
    }
}
