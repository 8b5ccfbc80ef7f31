//! The folders of a store's objects. One appears and disappears by one rename.
//!
//! Overlayfs cannot rename a folder that comes from a lower layer. There a durable tombstone beside
//! the folder takes the place of the rename, and stays until the folder is durably gone.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::Layout;
use super::names::{self, Role};
use crate::error::{Error, IoContext, Result};
use crate::journal::folder::Folder;

const LONGEST_NAME: usize = 255;

impl Layout {
    /// The folder of the object `name`.
    pub fn folder(&self, name: &str) -> Result<Folder> {
        if name.is_empty() || name.len() > LONGEST_NAME {
            let reason = format!(
                "an object's name takes 1 to {LONGEST_NAME} bytes, not {}",
                name.len()
            );
            return Err(Error::InvalidInput { reason });
        }
        Ok(Folder {
            disk: self.disk.clone(),
            path: self.path.join(names::of_object(name)),
            object: name.to_owned(),
        })
    }

    /// The folders of all objects. Each is named for its folder, until its manifest is read.
    pub fn object_folders(&self) -> Result<Vec<Folder>> {
        let names = self.names()?;
        let with_role = |role| {
            names
                .iter()
                .filter(move |name| Role::of(name) == Some(role))
        };
        let buried: Vec<_> = with_role(Role::Tombstone).map(Path::new).collect();
        let folder = |object: &String| Folder {
            disk: self.disk.clone(),
            path: self.path.join(object),
            object: object.clone(),
        };
        Ok(with_role(Role::Object)
            .filter(|name| !buried.contains(&&*tombstone(name.as_ref())))
            .map(folder)
            .collect())
    }

    /// Whether the object exists.
    pub fn has(&self, folder: &Folder) -> Result<bool> {
        // In this order, a removal that ends between the two looks is seen too.
        if is_buried(folder)? {
            return Ok(false);
        }
        match self.disk.list(&folder.path).doing("list", &folder.path) {
            Err(error) if error.is_missing_file() => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Creates an object: `fill` writes its files durably into a folder that is then renamed. The
    /// caller syncs the store.
    pub fn add(&self, folder: &Folder, fill: impl FnOnce(&Folder) -> Result<()>) -> Result<()> {
        if is_buried(folder)? {
            self.sync()?;
            self.clear_grave(&folder.path)?;
        }
        let draft = Folder {
            path: self.path.join(names::in_limbo()),
            ..folder.clone()
        };
        self.disk
            .create_dir(&draft.path)
            .doing("create", &draft.path)?;
        let added = fill(&draft).and_then(|()| {
            self.disk
                .rename(&draft.path, &folder.path)
                .doing("create", &folder.path)
        });
        added.inspect_err(|_| _ = self.remove(&draft.path))
    }

    /// Removes an object, atomically and durably.
    pub fn delete(&self, folder: &Folder) -> Result<()> {
        let limbo = self.path.join(names::in_limbo());
        match self.disk.rename(&folder.path, &limbo) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                self.touch(tombstone(&folder.path))?;
                self.sync()?;
                self.clear_grave(&folder.path)
            }
            renamed => {
                renamed.doing("remove", &folder.path)?;
                self.sync()?;
                self.clear_limbo(&limbo)
            }
        }
    }

    /// Ends the creations and removals that a crash cut short. The store must be locked and synced.
    pub(super) fn clear_leftovers(&self) -> Result<()> {
        self.names()?.iter().try_for_each(|name| {
            let path = self.path.join(name);
            match Role::of(name) {
                Some(Role::Limbo) => self.clear_limbo(&path),
                Some(Role::Tombstone) => {
                    self.clear_grave(&path.with_extension(Role::Object.extension()))
                }
                _ => Ok(()),
            }
        })
    }

    /// NFS and FUSE keep a deleted file under a hidden name while a reader has it open. Its folder
    /// is then left for the next opening.
    fn clear_limbo(&self, path: &Path) -> Result<()> {
        use ErrorKind::{DirectoryNotEmpty, ResourceBusy};
        match self.remove(path) {
            Err(error) if matches!(error.io_kind(), Some(DirectoryNotEmpty | ResourceBusy)) => {
                Ok(())
            }
            other => other,
        }
    }

    /// Removes the object's folder at `path`, and then its tombstone, which must be durable.
    fn clear_grave(&self, path: &Path) -> Result<()> {
        self.remove(path)?;
        self.sync()?;
        // A new object of this name counts only after a sync, which covers this removal too.
        self.remove(&tombstone(path))
    }
}

fn tombstone(object: &Path) -> PathBuf {
    object.with_extension(Role::Tombstone.extension())
}

fn is_buried(folder: &Folder) -> Result<bool> {
    Ok(folder.open_if_present(&tombstone(&folder.path))?.is_some())
}
