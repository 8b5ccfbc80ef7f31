//! Turns what recovery read into what the disk holds, before anything is built on it.
//!
//! The last writer may have died with entries in the page cache alone. They are made durable and
//! their segments sealed. A writer never appends to an old segment, so whatever lies beyond the
//! seals, torn or whole, can never come back.

use super::catalog::Catalog;
use super::folder::Folder;
use super::manifest::Manifest;
use super::mend::{self, Source};
use super::reader::{Bookmark, Survey};
use crate::error::{IoContext, Result};
use crate::parity::Coverage;
use crate::storage::Access;

/// Settles an object whose log `survey` has read to its end, and marks it as open.
///
/// On a full disk it succeeds as long as the log itself could be synced: the rest is carried by
/// the next update of the manifest, which comes before any new entry.
pub fn settle(catalog: &Catalog, survey: &Survey) -> Result<()> {
    let folder = &catalog.folder;
    catalog.secure()?;
    // The parity of a file whose repair found no room is all that still has its bytes.
    let mut unrepaired = Vec::new();
    for repair in &survey.repairs {
        unless_disk_is_full(
            repair
                .apply(folder)
                .inspect_err(|_| unrepaired.push(repair.file)),
        )?;
    }
    let manifest = catalog.manifest();
    let is_unsealed = |mark: &&Bookmark| {
        manifest
            .segments
            .iter()
            .any(|segment| segment.file == mark.file && segment.sealed.is_none())
    };
    let unsealed: Vec<Bookmark> = survey.read.iter().filter(is_unsealed).copied().collect();
    let (mut untrimmed, mut unprotected) = (Vec::new(), Vec::new());
    for &mark in &survey.read {
        let Bookmark { file, span } = mark;
        let covered = mend::coverage(folder, file)?.bytes;
        if covered != span.bytes && unsealed.contains(&mark) {
            write_again(folder, mark, covered)?;
        }
        // Only the trim shows that a sidecar was synced, and is not in the page cache alone.
        let is_done = covered == span.bytes && Source::open(folder, file)?.size()? <= span.bytes;
        if !is_done && !unrepaired.contains(&file) {
            if !protect(catalog, mark)? {
                unprotected.push(mark);
            }
            untrimmed.push(mark);
        }
    }
    catalog.assume(|manifest: &mut Manifest| {
        unsealed
            .iter()
            .for_each(|mark| manifest.seal(mark.file, mark.span));
        manifest.segments.retain(|segment| segment.sealed.is_some());
        manifest.clean = false;
    });
    let updated = match catalog.update(|_| {}) {
        // What filled the disk may be the draft of a checkpoint.
        Err(error) if error.is_disk_full() => catalog.sweep().and_then(|()| catalog.update(|_| {})),
        other => other,
    };
    let tidied = updated.and_then(|()| {
        untrimmed.iter().try_for_each(|mark| trim(folder, *mark))?;
        catalog.sweep()?;
        (unprotected.iter()).try_for_each(|mark| protect(catalog, *mark).map(drop))
    });
    unless_disk_is_full(tidied)
}

/// Gives a segment its parity, and returns whether there was room for that.
fn protect(catalog: &Catalog, Bookmark { file, span }: Bookmark) -> Result<bool> {
    let coverage = Coverage {
        bytes: span.bytes,
        calls: span.entries,
    };
    let rebuilt = mend::rebuild_sidecar(&catalog.folder, file, coverage, catalog.parity_percent);
    let had_room = rebuilt.is_ok();
    unless_disk_is_full(rebuilt).map(|()| had_room)
}

fn unless_disk_is_full(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.is_disk_full() => {
            tracing::warn!(%error, "opening on a full disk");
            Ok(())
        }
        other => other,
    }
}

/// Syncs a segment from `from` on. After a failed sync Linux keeps pages that it will never write,
/// so they are dirtied first.
fn write_again(folder: &Folder, mark: Bookmark, from: u64) -> Result<()> {
    const BLOCK: u64 = 1 << 20;
    let path = folder.data_path(mark.file);
    let file = folder.open(&path, Access::Write)?;
    let mut buffer = vec![0; mark.span.bytes.saturating_sub(from).min(BLOCK) as usize];
    for at in (from..mark.span.bytes).step_by(BLOCK as usize) {
        let block = &mut buffer[..(mark.span.bytes - at).min(BLOCK) as usize];
        let read = file.read_at(block, at).doing("read", &path)?;
        file.write_at(&block[..read], at).doing("write", &path)?;
    }
    file.sync().doing("sync", &path)
}

/// Gives back the unused space of a segment whose seal is durable.
///
/// A long one also leaves the page cache. It will be read once at most, and its pages then serve the
/// next segment, where they would have pushed out the cache of other files.
pub fn trim(folder: &Folder, mark: Bookmark) -> Result<()> {
    const LONG: u64 = 16 << 20;
    let path = folder.data_path(mark.file);
    let file = folder.open(&path, Access::Write)?;
    file.truncate(mark.span.bytes).doing("trim", &path)?;
    if mark.span.bytes >= LONG {
        file.forget_cached();
    }
    Ok(())
}
