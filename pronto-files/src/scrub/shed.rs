//! Frees the room that an object which is not open can do without.

use crate::error::{IoContext, Result};
use crate::image;
use crate::journal::catalog::Catalog;
use crate::journal::checkpoint::Reader;
use crate::journal::folder::Folder;
use crate::journal::reader::LogReader;
use crate::journal::settle::settle;
use crate::journal::slots;

/// Drops its image, the drafts that a crash left, and the unused parts of its segments. The caller
/// keeps the object from being opened or removed meanwhile.
pub fn shed(folder: &Folder, parity_percent: u8) -> Result<()> {
    let found = slots::read(folder)?;
    let catalog = Catalog::new(folder.clone(), found.manifest, found.slots, parity_percent);
    let manifest = catalog.manifest();
    let is_sealed = manifest.segments.iter().all(|it| it.sealed.is_some());
    if manifest.replica.is_some() {
        return Ok(());
    }
    catalog.secure()?;
    if manifest.image.is_some() || !is_sealed {
        // Beside files that are not whole, the image is all that a recovery has.
        Reader::open(folder, manifest.checkpoint())?;
        let mut reader = LogReader::new(folder, &manifest, manifest.checkpoint().calls)?;
        while reader.advance()? {}
        if !is_sealed {
            settle(&catalog, &reader.finish())?;
        }
        catalog.update(|manifest| manifest.image = None)?;
    }
    let images = folder.images_path();
    image::keep_only(&*folder.disk, &images, None).doing("tidy", &images)?;
    catalog.sweep()
}
