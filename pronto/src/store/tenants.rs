//! Asks a store's objects for room on the disk, whether they are open or not.

use std::sync::Arc;

use pronto_files::error::Result;
use pronto_files::journal::{Folder, held};
use pronto_files::layout::Layout;
use pronto_files::scrub;

use super::seats::Seats;
use crate::kept::Keeper;
use crate::object::{Sacrifice, Tenants};

/// The objects of a store that is open for writing.
pub struct Objects {
    pub layout: Layout,
    pub seats: Seats,
    pub keeper: Arc<Keeper>,
    pub parity_percent: u8,
}

impl Objects {
    fn ask_one(&self, mut folder: Folder, asker: &str, sacrifice: Sacrifice) -> Result<()> {
        folder.object = held::current(&folder)?.name;
        match self.seats.object(&folder.object) {
            _ if folder.object == asker => Ok(()),
            Some(object) => object.give_room(sacrifice),
            // A checkpoint takes the type, which only an open object has.
            None if sacrifice == Sacrifice::Log => Ok(()),
            None => {
                let shed = || scrub::shed(&folder, self.parity_percent);
                self.seats.if_vacant(&folder.object, shed).unwrap_or(Ok(()))
            }
        }
    }
}

impl Tenants for Objects {
    fn drop_build(&self) {
        self.keeper.give_room();
    }

    fn ask(&self, asker: &str, sacrifice: Sacrifice, enough: &dyn Fn() -> bool) {
        let folders = self.layout.object_folders().unwrap_or_default();
        for folder in folders.into_iter().take_while(|_| !enough()) {
            let path = folder.path.clone();
            if let Err(error) = self.ask_one(folder, asker, sacrifice) {
                tracing::debug!(?path, %error, "an object could give no room");
            }
        }
    }
}
