//! A store's folder: a marker whose name is the format version, and one folder for each object.
//!
//! The marker is empty, so it has no bytes to damage, and an object's name is in its manifest. An
//! object appears and disappears by one rename of its folder.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use crate::error::{Error, IoContext, Result};
use crate::journal::FORMAT;
use crate::journal::folder::Folder;
use crate::storage::{Access, Disk, FolderLock};

const MARKER: &str = "pronto-format-";
/// Present while a backup is being written.
const UNFINISHED: &str = "pronto-unfinished";
const OBJECT: &str = "object";
/// An object that is being created or removed.
const LIMBO: &str = "limbo";
const LONGEST_NAME: usize = 255;

/// The folder of a store.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The file system.
    pub disk: Arc<dyn Disk>,
    /// The folder, as an absolute path, so that a change of directory does not matter.
    pub path: PathBuf,
}

impl Layout {
    /// Names a store. It touches nothing.
    pub fn new(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        Ok(Self {
            disk,
            path: std::path::absolute(path).doing("resolve", path)?,
        })
    }

    fn refuse(&self, reason: impl Into<String>) -> Error {
        Error::NotAStore {
            path: self.path.clone(),
            reason: reason.into(),
        }
    }

    fn names(&self) -> Result<Vec<String>> {
        let names = match self.disk.list(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                return Err(self.refuse("it is not a folder"));
            }
            other => other.doing("list", &self.path)?,
        };
        let names = names.iter().map(|name| name.to_string_lossy().into_owned());
        Ok(names.filter(|name| name != "lost+found").collect())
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
        match names
            .iter()
            .find(|name| !is_ours(name, OBJECT) && !is_ours(name, LIMBO))
        {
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
            self.touch(&format!("{MARKER}{FORMAT}"))?;
            self.sync()?;
        }
        Ok(missing)
    }

    /// Checks a store that is only to be read.
    pub fn open_read_only(&self) -> Result<()> {
        if !self.check()? && self.object_folders()?.is_empty() {
            return Err(self.refuse("it is empty, and a read-only store is not created"));
        }
        Ok(())
    }

    /// Creates the store if need be, locks it, and clears away what a crash left.
    pub fn open_for_writing(&self) -> Result<FolderLock> {
        let lock = self.create_and_lock()?;
        if !self.check()? {
            self.touch(&format!("{MARKER}{FORMAT}"))?;
        }
        // The last writer may have died between a rename and its sync. That comes first, or a
        // power cut could bring back a removed object with half of its files.
        self.sync()?;
        for name in self.names()?.iter().filter(|name| is_ours(name, LIMBO)) {
            self.remove(&self.path.join(name))?;
        }
        Ok(lock)
    }

    fn create_and_lock(&self) -> Result<FolderLock> {
        match self.names() {
            Err(error) if error.is_missing_file() => self.create_folders(&self.path)?,
            other => drop(other?),
        }
        if self.names()?.is_empty() {
            // Whoever made the folder may not have synced its name. A parent that we may not read
            // was not written by us.
            for parent in self.path.ancestors().skip(1) {
                match self.disk.sync_dir(parent) {
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::PermissionDenied
                                | ErrorKind::InvalidInput
                                | ErrorKind::ReadOnlyFilesystem
                        ) =>
                    {
                        break;
                    }
                    other => other.doing("sync", parent)?,
                }
            }
        }
        match self.disk.lock(&self.path) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Error::Locked {
                path: self.path.clone(),
            }),
            other => other.doing("lock", &self.path),
        }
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
        let _lock = self.create_and_lock()?;
        if !self.names()?.is_empty() {
            return Err(self.refuse("a copy needs an empty or new folder"));
        }
        self.touch(UNFINISHED)?;
        self.sync()?;
        self.touch(&format!("{MARKER}{FORMAT}"))?;
        fill()?;
        self.sync()?;
        self.remove(&self.path.join(UNFINISHED))?;
        self.sync()
    }

    fn touch(&self, name: &str) -> Result<()> {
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

    /// The folder of the object `name`. Its hash tells names apart on any file system; the letters
    /// in front are for people.
    pub fn folder(&self, name: &str) -> Result<Folder> {
        if name.is_empty() || name.len() > LONGEST_NAME {
            let reason = format!(
                "an object's name takes 1 to {LONGEST_NAME} bytes, not {}",
                name.len()
            );
            return Err(Error::InvalidInput { reason });
        }
        let plain = |c: char| {
            if c.is_ascii_alphanumeric() {
                c.to_ascii_lowercase()
            } else {
                '_'
            }
        };
        let letters: String = name.chars().take(24).map(plain).collect();
        let path = self.path.join(format!(
            "{letters}-{:032x}.{OBJECT}",
            xxh3_128(name.as_bytes())
        ));
        Ok(Folder {
            disk: self.disk.clone(),
            path,
            object: name.to_owned(),
        })
    }

    /// The folders of all objects. Each is named for its folder, until its manifest is read.
    pub fn object_folders(&self) -> Result<Vec<Folder>> {
        let folder = |object: String| Folder {
            disk: self.disk.clone(),
            path: self.path.join(&object),
            object,
        };
        Ok(self
            .names()?
            .into_iter()
            .filter(|name| is_ours(name, OBJECT))
            .map(folder)
            .collect())
    }

    /// Whether the object exists.
    pub fn has(&self, folder: &Folder) -> Result<bool> {
        match self.disk.list(&folder.path).doing("list", &folder.path) {
            Err(error) if error.is_missing_file() => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Creates an object: `fill` writes its files durably into a folder that is then renamed. The
    /// caller syncs the store.
    pub fn add(&self, folder: &Folder, fill: impl FnOnce(&Folder) -> Result<()>) -> Result<()> {
        let draft = Folder {
            path: limbo(folder),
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
        let limbo = limbo(folder);
        self.disk
            .rename(&folder.path, &limbo)
            .doing("remove", &folder.path)?;
        self.sync()?;
        self.remove(&limbo)
    }
}

fn limbo(folder: &Folder) -> PathBuf {
    folder
        .path
        .with_file_name(format!("draft-{:032x}.{LIMBO}", crate::entropy::word()))
}

/// Whether `name` is one that [`Layout::folder`] or [`limbo`] gives.
fn is_ours(name: &str, extension: &str) -> bool {
    let stem = name
        .strip_suffix(extension)
        .and_then(|stem| stem.strip_suffix('.'));
    let hash = stem
        .and_then(|stem| stem.rsplit_once('-'))
        .map_or("", |(_, hash)| hash);
    hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
}
