//! Copies a store while its writers go on.

use super::layout::Layout;
use super::registry::Registry;
use crate::error::{CallRange, Result};
use crate::journal::copy;
use crate::journal::folder::Folder;
use crate::journal::held::{self, Since};
use crate::journal::manifest::Manifest;

impl Registry {
    /// Copies the objects `names` into the new store `target`.
    pub fn backup(&self, names: &[String], target: &Layout) -> Result<()> {
        target.create_whole(|| {
            names
                .iter()
                .try_for_each(|name| self.backup_object(name, target))
        })
    }

    fn backup_object(&self, name: &str, target: &Layout) -> Result<()> {
        let folder = self.layout.folder(name)?;
        let parity_percent = self.runtime.options.parity_percent;
        self.with_seat(name, |seat| {
            match seat.get().as_ref().and_then(|object| object.log()) {
                Some(log) => {
                    let calls = log.committed();
                    copy(&folder, &log.catalog.pin(), calls, target, parity_percent)
                }
                None => self.layout.copy_object(&folder, target, parity_percent),
            }
        })
    }
}

impl Layout {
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
