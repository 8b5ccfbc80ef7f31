//! Reads a data file through its parity, and writes repairs and sidecars back.
//!
//! A reader trusts its own checksums first and turns to the parity only when one fails. Repairs
//! stay in memory until the caller knows that the whole object is readable.

use std::path::PathBuf;

use super::folder::{FileId, Folder};
use crate::error::{IoContext, Result};
use crate::parity::{self, Coverage, Patch, Patched, Sidecar};
use crate::storage::{Access, File};

/// A data file, with the repairs found for it so far.
pub struct Source<'a> {
    folder: &'a Folder,
    /// Which file.
    pub id: FileId,
    /// Its path.
    pub path: PathBuf,
    file: Option<Box<dyn File>>,
    /// `None` until the parity has been asked.
    patches: Option<Vec<Patch>>,
}

impl<'a> Source<'a> {
    /// Opens the file. A missing one reads as empty.
    pub fn open(folder: &'a Folder, id: FileId) -> Result<Self> {
        let path = folder.data_path(id);
        Ok(Self {
            folder,
            id,
            file: folder.open_if_present(&path)?,
            path,
            patches: None,
        })
    }

    /// Opens the file as it is after `repairs`.
    pub fn repaired(folder: &'a Folder, id: FileId, repairs: &[Repair]) -> Result<Self> {
        let patches = repairs.iter().find(|repair| repair.file == id);
        Ok(Self {
            patches: patches.map(|repair| repair.patches.clone()),
            ..Self::open(folder, id)?
        })
    }

    /// What is wrong with a file that should have `size` good bytes and does not.
    pub fn problem(&self, size: u64) -> &'static str {
        match &self.file {
            None => "is missing",
            Some(file) if file.size().is_ok_and(|actual| actual < size) => "is cut short",
            Some(_) => "is damaged",
        }
    }

    /// The length, repairs included.
    pub fn size(&self) -> Result<u64> {
        let stored = self
            .file
            .as_ref()
            .map_or(Ok(0), |file| file.size())
            .doing("read", &self.path)?;
        let last = self.patches.iter().flatten().next_back();
        Ok(stored.max(last.map_or(0, |patch| patch.offset + patch.bytes.len() as u64)))
    }

    /// Fills `buffer`, unless the file ends first.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let patches = self.patches.as_deref().unwrap_or_default();
        let read = match &self.file {
            Some(file) if patches.is_empty() => file.read_at(buffer, offset),
            Some(file) => Patched::new(&**file, patches).read_at(buffer, offset),
            None => Ok(read_patches(patches, buffer, offset)),
        };
        read.doing("read", &self.path)
    }

    /// Asks the parity, once. Returns whether the file now reads differently.
    pub fn mend(&mut self) -> Result<bool> {
        if self.patches.is_some() {
            return Ok(false);
        }
        let sidecar = self
            .folder
            .open_if_present(&self.folder.sidecar_path(self.id))?;
        let found = parity::inspect(
            self.file.as_deref(),
            sidecar.as_deref(),
            self.id.salt,
            &mut |_| {},
        );
        let patches = found.doing("check", &self.path)?.patches;
        Ok(!self.patches.insert(patches).is_empty())
    }

    /// Makes what was read durable, whoever wrote it.
    pub fn sync(&self) -> Result<()> {
        self.file
            .as_ref()
            .map_or(Ok(()), |file| file.sync())
            .doing("sync", &self.path)
    }

    /// The repairs that reading it took, if any.
    pub fn into_repair(self) -> Option<Repair> {
        let patches = self.patches.filter(|patches| !patches.is_empty())?;
        Some(Repair {
            file: self.id,
            patches,
        })
    }
}

/// Reads a missing file, which is small enough for its parity to stand in for all of it.
fn read_patches(patches: &[Patch], buffer: &mut [u8], offset: u64) -> usize {
    let mut filled = 0;
    for patch in patches {
        let Some(skip) = (offset + filled as u64).checked_sub(patch.offset) else {
            break;
        };
        let bytes = patch.bytes.get(skip as usize..).unwrap_or_default();
        let len = bytes.len().min(buffer.len() - filled);
        buffer[filled..filled + len].copy_from_slice(&bytes[..len]);
        filled += len;
    }
    filled
}

/// Verified bytes that belong in a file.
#[derive(Clone, Debug)]
pub struct Repair {
    /// The file.
    pub file: FileId,
    /// The bytes.
    pub patches: Vec<Patch>,
}

impl Repair {
    /// Writes the bytes back. A crash on the way leaves the file no worse than it was.
    pub fn apply(&self, folder: &Folder) -> Result<()> {
        let path = folder.data_path(self.file);
        let file = folder.open_or_restore(&path)?;
        for patch in &self.patches {
            file.write_at(&patch.bytes, patch.offset)
                .doing("repair", &path)?;
        }
        tracing::warn!(
            object = folder.object,
            ?path,
            places = self.patches.len(),
            "repaired"
        );
        file.sync().doing("sync", &path)
    }
}

/// Writes a new sidecar at `path` for the first `coverage.bytes` of a synced data file.
pub fn write_sidecar(
    folder: &Folder,
    id: FileId,
    path: &std::path::Path,
    coverage: Coverage,
    percent: u8,
) -> Result<()> {
    start_sidecar(folder, id, path, coverage, percent).map(drop)
}

fn start_sidecar(
    folder: &Folder,
    id: FileId,
    path: &std::path::Path,
    coverage: Coverage,
    percent: u8,
) -> Result<Sidecar> {
    let data = folder.open(&folder.data_path(id), Access::Read)?;
    let file = folder.open(path, Access::Create)?;
    let mut sidecar = Sidecar::create(&*file, id.salt, percent).doing("write", path)?;
    sidecar
        .extend(&*file, &*data, coverage)
        .doing("write", path)?;
    Ok(sidecar)
}

/// Replaces a file's sidecar, atomically. The data must be verified and synced.
pub fn rebuild_sidecar(folder: &Folder, id: FileId, coverage: Coverage, percent: u8) -> Result<()> {
    replace_sidecar(folder, id, coverage, percent)?;
    folder.sync()
}

/// As [`rebuild_sidecar`], for a writer that will extend the new one. The caller syncs the folder.
pub fn replace_sidecar(
    folder: &Folder,
    id: FileId,
    coverage: Coverage,
    percent: u8,
) -> Result<Sidecar> {
    let path = folder.sidecar_path(id);
    let draft = path.with_extension("new");
    // No sweep takes a draft whose data file is needed, and it may hold the last of the disk.
    let sidecar = start_sidecar(folder, id, &draft, coverage, percent)
        .inspect_err(|_| _ = folder.disk.remove(&draft))?;
    folder.disk.rename(&draft, &path).doing("replace", &path)?;
    Ok(sidecar)
}

/// How much of a data file its sidecar covers: nothing, if that is missing or unreadable.
pub fn coverage(folder: &Folder, id: FileId) -> Result<Coverage> {
    let path = folder.sidecar_path(id);
    let Some(file) = folder.open_if_present(&path)? else {
        return Ok(Coverage::default());
    };
    Ok(parity::coverage(&*file, id.salt)
        .doing("read", &path)?
        .unwrap_or_default())
}
