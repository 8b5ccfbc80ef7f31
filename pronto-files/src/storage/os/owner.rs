//! What root creates in another user's store is given to that user, who could not open it otherwise.

use std::os::unix::fs::fchown;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, statat};
use rustix::process::geteuid;

use super::names::Place;

/// A user other than root, and a group.
pub(super) struct Owner {
    user: u32,
    group: u32,
}

impl Owner {
    /// The owner of the folder around `place`, if a new file there should be handed over.
    pub fn due_at(place: Place<'_>) -> Option<Self> {
        if !place.is_in_store || !geteuid().is_root() {
            return None;
        }
        let around = Path::new(".").join(place.path.parent()?);
        let folder = statat(place.from, around, AtFlags::empty()).ok()?;
        let (user, group) = (folder.st_uid, folder.st_gid);
        (user != 0).then_some(Self { user, group })
    }

    /// Hands `file` over. It stays root's if that is refused, or would lock out a root that has
    /// been stripped of its other rights, as `reopen` shows.
    pub fn receive(self, file: &fs::File, reopen: impl FnOnce() -> io::Result<fs::File>) {
        let Self { user, group } = self;
        let given = fchown(file, Some(user), Some(group)).and_then(|()| match reopen() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                fchown(file, Some(0), None).and(Err(error))
            }
            _ => Ok(()),
        });
        if let Err(error) = given {
            tracing::warn!(user, %error, "could not give a new file to the store's owner");
        }
    }
}
