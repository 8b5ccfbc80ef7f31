//! Copies a store while its writers go on.

use super::Layout;
use crate::error::{CallRange, Result};
use crate::journal::copy;
use crate::journal::folder::Folder;
use crate::journal::held::{self, Since};
use crate::journal::log::Log;
use crate::journal::manifest::Manifest;

impl Layout {
    /// Copies the object that this process writes through `log` into `target`.
    pub fn copy_open_object(log: &Log, target: &Layout) -> Result<()> {
        let (calls, catalog) = (log.committed(), &log.catalog);
        copy(
            &catalog.folder,
            &catalog.pin(),
            calls,
            target,
            catalog.parity_percent,
        )
    }

    /// Copies an object that another process may be writing into `target`, unless it is removed.
    pub fn copy_object(&self, folder: &Folder, target: &Layout, parity_percent: u8) -> Result<()> {
        let copied = held::read(folder, Since::Oldest, |held| {
            copy(&held.folder, held.manifest(), 0, target, parity_percent)
        });
        match copied {
            Err(_removed_meanwhile) if !self.has(folder)? => Ok(()),
            other => other,
        }
    }
}

/// Copies one object, which must have at least `calls` calls.
fn copy(
    folder: &Folder,
    manifest: &Manifest,
    calls: u64,
    target: &Layout,
    parity_percent: u8,
) -> Result<()> {
    let survey = copy::survey(folder, manifest)?;
    let found = survey
        .read
        .last()
        .map_or(0, |mark| mark.span.last())
        .max(manifest.checkpoint().calls);
    if found < calls {
        let missing = CallRange {
            first: found + 1,
            last: Some(calls),
        };
        return Err(folder.damaged(folder.path.clone(), "has a log that ends early", missing));
    }
    target.add(&target.folder(&manifest.name)?, |to| {
        copy::copy(folder, manifest, &survey, to, parity_percent)
    })
}
