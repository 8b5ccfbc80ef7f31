//! The mending that a writer does on opening, in the files that its recovery has just verified.

use super::examine::Complete;
use crate::error::Result;
use crate::journal::catalog::Catalog;
use crate::journal::folder::{FileId, Folder, Kind};
use crate::journal::mend;
use crate::journal::reader::Survey;
use crate::journal::settle::settle;
use crate::parity::Coverage;

/// Makes the files fit for a new writer, after the reading that gave `survey` and that of
/// `checkpoint`. Returns how many of them had lost their sidecar.
pub fn take_over(catalog: &Catalog, survey: &Survey, checkpoint: Option<FileId>) -> Result<u64> {
    let lost = restore_sidecars(catalog, survey, checkpoint)?;
    settle(catalog, survey).map(|()| lost)
}

/// Only that of `checkpoint` is rebuilt here. Settling rebuilds those of segments.
fn restore_sidecars(catalog: &Catalog, survey: &Survey, checkpoint: Option<FileId>) -> Result<u64> {
    let (folder, manifest) = (&catalog.folder, catalog.manifest());
    let mut lost = 0;
    for file in survey.read.iter().map(|mark| mark.file).chain(checkpoint) {
        let Some(complete) = Complete::of(&manifest, file) else {
            continue;
        };
        if file.kind == Kind::Segment {
            // A crash can explain any other state of a segment's sidecar.
            let sidecar = folder.open_if_present(&folder.sidecar_path(file))?;
            lost += u64::from(sidecar.is_none());
        } else if covered(folder, file)? != complete.coverage() {
            let percent = catalog.parity_percent;
            // A repair that is still to be written would have needed this sidecar.
            if survey.repairs.iter().all(|repair| repair.file != file) {
                match mend::rebuild_sidecar(folder, file, complete.coverage(), percent) {
                    Err(error) if error.is_disk_full() => continue,
                    other => other?,
                }
                lost += 1;
            }
        }
    }
    Ok(lost)
}

/// A checkpoint that has passed its hash does not need its sidecar to be readable.
fn covered(folder: &Folder, file: FileId) -> Result<Coverage> {
    match mend::coverage(folder, file) {
        Err(error) if error.is_bad_block() => Ok(Coverage::default()),
        other => other,
    }
}
