//! What an open object does for a scrub.

use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::checkpoint::Role;
use crate::error::Result;
use crate::journal::manifest::ImageRef;
use crate::scrub::Live;
use crate::state::Root;

impl<T: Root> Live for Core<T> {
    fn rewrite(&self) -> Result<()> {
        let (log, _turn) = (self.log()?, self.take_turn()?);
        // It stays set if this fails, so that background work and closing try again.
        self.upkeep.is_suspect.store(true, Relaxed);
        log.discard_spare();
        self.checkpoint_live(log, Role::Base)
    }

    fn drop_image(&self, image: ImageRef) -> Result<()> {
        let (log, _turn) = (self.log()?, self.take_turn()?);
        log.update(|manifest| manifest.image = manifest.image.filter(|kept| *kept != image))?;
        self.drop_old_images()
    }
}
