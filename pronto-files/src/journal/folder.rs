//! An object's folder: the names of its files, and file access whose errors name them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{CallRange, Error, IoContext, Result};
use crate::storage::{Access, Disk, File};

/// What a data file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    /// A part of the log.
    Segment,
    /// The whole state.
    Checkpoint,
}

/// A data file's identity. No two files ever share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId {
    /// Counts up within the object, so that a listing is in order.
    pub number: u64,
    /// Random. It goes into each checksum, so that another file's bytes never pass.
    pub salt: u64,
    /// What the file holds.
    pub kind: Kind,
}

impl FileId {
    /// The name of the file without its extension, which its sidecar shares.
    pub fn stem(self) -> String {
        format!("{:08}-{:016x}", self.number, self.salt)
    }

    /// The identity of the data file that is called `name`.
    pub fn from_name(name: &str) -> Option<Self> {
        let (stem, extension) = name.split_once('.')?;
        let (number, salt) = stem.split_once('-')?;
        let kind = match extension {
            "segment" => Kind::Segment,
            "checkpoint" => Kind::Checkpoint,
            _ => return None,
        };
        let (number, salt) = (number.parse().ok()?, u64::from_str_radix(salt, 16).ok()?);
        Some(Self { number, salt, kind }).filter(|file| file.stem() == stem)
    }
}

/// Where one object's files are.
#[derive(Clone, Debug)]
pub struct Folder {
    /// The file system.
    pub disk: Arc<dyn Disk>,
    /// The folder.
    pub path: PathBuf,
    /// The object's name, for messages.
    pub object: String,
}

impl Folder {
    /// The path of a data file.
    pub fn data_path(&self, id: FileId) -> PathBuf {
        let extension = match id.kind {
            Kind::Segment => "segment",
            Kind::Checkpoint => "checkpoint",
        };
        self.path.join(format!("{}.{extension}", id.stem()))
    }

    /// The path of a data file's sidecar.
    pub fn sidecar_path(&self, id: FileId) -> PathBuf {
        self.path.join(format!("{}.parity", id.stem()))
    }

    /// The folder of the object's images.
    pub fn images_path(&self) -> PathBuf {
        self.path.join("images")
    }

    /// The stem of `name`, if it is a data file, a sidecar or a sidecar being rebuilt.
    pub fn stem_of(name: &str) -> Option<&str> {
        let (stem, extension) = name.split_once('.')?;
        matches!(extension, "segment" | "checkpoint" | "parity" | "new").then_some(stem)
    }

    /// Opens a file.
    pub fn open(&self, path: &Path, access: Access) -> Result<Box<dyn File>> {
        let action = if access == Access::Create {
            "create"
        } else {
            "open"
        };
        self.disk.open(path, access).doing(action, path)
    }

    /// Opens a file for reading, if it exists.
    pub fn open_if_present(&self, path: &Path) -> Result<Option<Box<dyn File>>> {
        match self.open(path, Access::Read) {
            Err(error) if error.is_missing_file() => Ok(None),
            other => other.map(Some),
        }
    }

    /// Opens a file for writing, and creates it durably if it is missing.
    pub fn open_or_restore(&self, path: &Path) -> Result<Box<dyn File>> {
        match self.open(path, Access::Write) {
            Err(error) if error.is_missing_file() => {
                let file = self.open(path, Access::Create)?;
                self.sync().map(|()| file)
            }
            other => other,
        }
    }

    /// Makes the folder's names durable.
    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.disk.sync_dir(&self.path).doing("sync", &self.path)
    }

    /// `error` as damage, or `Err` if it says nothing about a file. A bad block costs `calls`.
    pub fn as_damage(&self, error: Error, calls: CallRange) -> Result<Error> {
        match error {
            Error::Damaged { .. } => Ok(error),
            Error::Io { ref path, .. } if error.is_bad_block() => {
                Ok(self.damaged(path.clone(), "has blocks that cannot be read", calls))
            }
            _ => Err(error),
        }
    }

    /// The error for damage beyond repair. `problem` follows the path, as in "is missing".
    pub fn damaged(&self, path: PathBuf, problem: &'static str, missing: CallRange) -> Error {
        Error::Damaged {
            object: self.object.clone(),
            path,
            problem,
            missing,
        }
    }
}
