//! Looks at the parity of a crashed disk, which a recovery reads only when there is damage.

use std::sync::Arc;

use anyhow::{Result, ensure};
use pronto::__private::journal::folder::{FileId, Folder};
use pronto::__private::journal::slots;
use pronto::__private::parity;
use pronto::__private::storage::sim::SimDisk;

use crate::run::STORE;

/// Whatever a sidecar claims to cover, it and its data file hold whole. A checkpoint has one, and
/// with `is_protected` so has all the sealed log that a recovery would replay.
pub fn parity(disk: &SimDisk, is_protected: bool) -> Result<()> {
    let manifests = disk
        .files()
        .into_iter()
        .map(|(path, _)| path)
        .filter(|path| path.starts_with(STORE) && path.ends_with("manifest-a"));
    for path in manifests.filter_map(|path| Some(path.parent()?.to_owned())) {
        if path
            .extension()
            .is_some_and(|extension| extension == "object")
        {
            let object = path.display().to_string();
            audit_object(
                &Folder {
                    disk: Arc::new(disk.clone()),
                    path,
                    object,
                },
                is_protected,
            )?;
        }
    }
    Ok(())
}

fn audit_object(folder: &Folder, is_protected: bool) -> Result<()> {
    let manifest = slots::read(folder)?.manifest;
    let start = manifest
        .image
        .map_or(manifest.checkpoint().calls, |image| image.calls);
    for checkpoint in &manifest.checkpoints {
        audit_file(folder, checkpoint.file, checkpoint.size)?;
    }
    for segment in &manifest.segments {
        let owed = segment
            .sealed
            .filter(|span| is_protected && span.last() > start);
        audit_file(folder, segment.file, owed.map_or(0, |span| span.bytes))?;
    }
    Ok(())
}

fn audit_file(folder: &Folder, file: FileId, owed: u64) -> Result<()> {
    let path = folder.data_path(file);
    let data = folder.open_if_present(&path)?;
    let sidecar = folder.open_if_present(&folder.sidecar_path(file))?;
    let found = parity::inspect(data.as_deref(), sidecar.as_deref(), file.salt, &mut |_| {})?;
    let covered = found.coverage.unwrap_or_default().bytes;
    let is_whole = found.patches.is_empty() && found.lost.is_empty() && !found.sidecar_damaged;
    ensure!(
        covered >= owed && (is_whole || covered == 0),
        "the parity of {path:?} is not whole: {found:?}"
    );
    Ok(())
}
