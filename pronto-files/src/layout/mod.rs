//! A store's folder: a marker whose name is the format version, and one folder for each object.
//!
//! The marker is empty, so it has no bytes to damage, and an object's name is in its manifest.
//!
//! The folder is opened once, and all else goes through that descriptor. Paths still start with the
//! one that it was opened by, for the sake of messages.

mod backup;
mod names;
mod objects;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::names::KEPT_BUILD;
use self::names::Role;
use crate::error::{Error, IoContext, Result};
use crate::journal::FORMAT;
use crate::storage::{Access, Disk, FolderLock};

const MARKER: &str = "pronto-format-";
/// Present while a backup is being written.
const UNFINISHED: &str = "pronto-unfinished";

/// The folder of a store.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The file system, as seen from inside the open folder.
    pub disk: Arc<dyn Disk>,
    /// Where the folder was when it was opened, as an absolute path.
    pub path: PathBuf,
}

impl Layout {
    /// Opens the folder `dir`, whatever it holds.
    pub fn open(disk: Arc<dyn Disk>, dir: &Path) -> Result<Self> {
        Self::outside(disk, dir)?.enter()
    }

    /// As [`Layout::open`], and creates the folder if it is missing.
    pub fn create(disk: Arc<dyn Disk>, dir: &Path) -> Result<Self> {
        let outside = Self::outside(disk, dir)?;
        match outside.names() {
            Err(error) if error.is_missing_file() => outside.create_folders(&outside.path)?,
            other => drop(other?),
        }
        if outside.names()?.is_empty() {
            outside.sync_parents()?;
        }
        outside.enter()
    }

    fn outside(disk: Arc<dyn Disk>, dir: &Path) -> Result<Self> {
        let path = std::path::absolute(dir).doing("resolve", dir)?;
        Ok(Self { disk, path })
    }

    fn enter(self) -> Result<Self> {
        let disk = self.as_folder("open", self.disk.clone().enter(&self.path))?;
        Ok(Self { disk, ..self })
    }

    fn as_folder<T>(&self, action: &'static str, outcome: std::io::Result<T>) -> Result<T> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                Err(self.refuse("it is not a folder"))
            }
            other => other.doing(action, &self.path),
        }
    }

    fn refuse(&self, reason: impl Into<String>) -> Error {
        Error::NotAStore {
            path: self.path.clone(),
            reason: reason.into(),
        }
    }

    fn names(&self) -> Result<Vec<String>> {
        let names = self.as_folder("list", self.disk.list(&self.path))?;
        let names = names.iter().map(|name| name.to_string_lossy().into_owned());
        Ok(names.filter(|name| !names::is_incidental(name)).collect())
    }

    /// Checks that the folder is a store, or is empty. Returns whether it has its marker.
    fn check(&self) -> Result<bool> {
        let names = self.names()?;
        let version = names
            .iter()
            .filter_map(|name| name.strip_prefix(MARKER)?.parse::<u32>().ok())
            .max();
        if let Some(version) = version.filter(|&version| version > FORMAT) {
            return Err(Error::NewerFormat {
                path: self.path.clone(),
                version,
            });
        }
        if names.iter().any(|name| name == UNFINISHED) {
            return Err(self.refuse("it is a backup that was never finished; delete it"));
        }
        match names.iter().find(|name| Role::of(name).is_none()) {
            Some(other) if version.is_none() => Err(self.refuse(format!(
                "it holds other files, such as {other:?}; choose an empty or new folder"
            ))),
            _ => Ok(version.is_some()),
        }
    }

    /// The path of the marker, if it is missing.
    pub fn missing_marker(&self) -> Result<Option<PathBuf>> {
        let names = self.names()?;
        let has_one = (1..=FORMAT).any(|version| names.contains(&format!("{MARKER}{version}")));
        Ok((!has_one).then(|| self.path.join(format!("{MARKER}{FORMAT}"))))
    }

    /// Renames the first format's marker, once an object has moved to this one. Until then the
    /// first release can still open the store. An object's manifest has its own version, so
    /// nothing rests on this step.
    pub fn update_marker(&self) {
        let [old, new] = [1, FORMAT].map(|version| self.path.join(format!("{MARKER}{version}")));
        if self.disk.open(&old, Access::Read).is_ok()
            && let Err(error) = self.disk.rename(&old, &new)
        {
            tracing::warn!(path = ?old, %error, "could not rename the marker");
        }
    }

    /// Puts back a missing marker, and returns its path if it did. The store must be locked.
    pub fn restore_marker(&self) -> Result<Option<PathBuf>> {
        let missing = self.missing_marker()?;
        if missing.is_some() {
            self.touch(format!("{MARKER}{FORMAT}"))?;
            self.sync()?;
        }
        Ok(missing)
    }

    /// Fails if the folder has been deleted.
    pub fn check_exists(&self) -> Result<()> {
        self.disk.check_entered().doing("use", &self.path)
    }

    /// Checks a store that is only to be read.
    pub fn open_read_only(&self) -> Result<()> {
        if !self.check()? && self.object_folders()?.is_empty() {
            return Err(self.refuse("it is empty, and a read-only store is not created"));
        }
        Ok(())
    }

    /// Locks the store, gives a new one its marker, and clears away what a crash left.
    pub fn open_for_writing(&self) -> Result<FolderLock> {
        // Locking may create a file, which must not land in a folder that is not ours.
        self.check()?;
        let lock = self.lock()?;
        if !self.check()? {
            self.touch(format!("{MARKER}{FORMAT}"))?;
        }
        // The last writer may have died between a rename and its sync. That comes first, or a
        // power cut could bring back a removed object with half of its files.
        self.sync()?;
        self.clear_leftovers()?;
        Ok(lock)
    }

    /// As [`Layout::open_for_writing`], for a writer that will log calls.
    pub fn open_for_logging(&self) -> Result<FolderLock> {
        let lock = self.open_for_writing()?;
        let checked = self.disk.check_mappings(&self.path);
        checked.doing("write to", &self.path).map(|()| lock)
    }

    fn lock(&self) -> Result<FolderLock> {
        match self.disk.lock(&self.path) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Error::Locked {
                path: self.path.clone(),
            }),
            other => other.doing("lock", &self.path),
        }
    }

    /// Whoever made the folder may not have synced its name. A parent that we may not read or sync
    /// was not written by us.
    fn sync_parents(&self) -> Result<()> {
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, Unsupported};
        for parent in self.path.ancestors().skip(1) {
            match self.disk.sync_dir(parent) {
                Err(it)
                    if matches!(
                        it.kind(),
                        PermissionDenied | ReadOnlyFilesystem | Unsupported
                    ) =>
                {
                    break;
                }
                other => other.doing("sync", parent)?,
            }
        }
        Ok(())
    }

    fn create_folders(&self, path: &Path) -> Result<()> {
        match (self.disk.create_dir(path), path.parent()) {
            (Err(error), _) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
                self.create_folders(parent)?;
                self.disk.create_dir(path).doing("create", path)
            }
            (other, _) => other.doing("create", path),
        }
    }

    /// Makes a new store, which counts as one only after `fill` has succeeded.
    pub fn create_whole(&self, fill: impl FnOnce() -> Result<()>) -> Result<()> {
        let check_empty = || match self.names()?.is_empty() {
            true => Ok(()),
            false => Err(self.refuse("a copy needs an empty or new folder")),
        };
        check_empty()?;
        let _lock = match self.lock() {
            // A copy may go where no writer could: nothing there has calls to lose.
            Err(error) if error.io_kind() == Some(ErrorKind::Unsupported) => None,
            other => Some(other?),
        };
        check_empty()?;
        self.touch(UNFINISHED)?;
        self.sync()?;
        self.touch(format!("{MARKER}{FORMAT}"))?;
        fill()?;
        self.sync()?;
        self.remove(&self.path.join(UNFINISHED))?;
        self.sync()
    }

    fn touch(&self, name: impl AsRef<Path>) -> Result<()> {
        let path = self.path.join(name);
        self.disk
            .open(&path, Access::Create)
            .doing("create", &path)
            .map(drop)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path).doing("remove", path) {
            Err(error) if error.is_missing_file() => Ok(()),
            other => other,
        }
    }

    /// Makes the names of the store's objects durable.
    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.disk.sync_dir(&self.path).doing("sync", &self.path)
    }
}
