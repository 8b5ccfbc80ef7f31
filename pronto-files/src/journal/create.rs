//! The first files of an object.

use super::Identity;
use super::folder::{FileId, Folder, Kind};
use super::manifest::{CheckpointRef, Manifest};
use super::slots::Slots;
use crate::entropy;
use crate::error::Result;

/// Writes a new object into the empty `folder`. `write` makes its first checkpoint, and `edit` adds
/// what its writer keeps in the manifest.
pub fn create(
    folder: &Folder,
    identity: Identity,
    write: impl FnOnce(FileId) -> Result<CheckpointRef>,
    edit: impl FnOnce(&mut Manifest),
) -> Result<()> {
    let file = FileId {
        number: 1,
        salt: entropy::word(),
        kind: Kind::Checkpoint,
    };
    let mut manifest = Manifest {
        name: folder.object.clone(),
        generation: 1,
        lineage: entropy::word(),
        identity,
        clean: true,
        checkpoints: vec![write(file)?],
        segments: Vec::new(),
        image: None,
        replica: None,
        writer: Default::default(),
    };
    edit(&mut manifest);
    Slots::default().write(folder, &manifest)
}
