//! What follows a replay that went otherwise than the calls had: it is said aloud, and the files
//! that were replayed are copied before any checkpoint deletes them.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use pronto_files::error::{Divergence, IoContext, Result};
use pronto_files::journal::{Folder, Manifest, copy};

use super::Memory;
use crate::report::say;
use crate::state::Root;

const KEPT: &str = "replayed-";
/// A program whose results vary would fill the disk. Beyond this, a new copy replaces the last.
const MOST_KEPT: u32 = 3;

/// Tells of `divergence`, in both ways.
pub fn announce(divergence: &Divergence) {
    tracing::error!(object = divergence.object, %divergence, "a replay went otherwise");
    say(divergence);
}

/// Copies the files of `manifest` into a store of their own, inside the object's folder.
pub fn keep(folder: &Folder, manifest: &Manifest, parity_percent: u8) -> Result<PathBuf> {
    let (disk, draft) = (&folder.disk, folder.path.join(format!("{KEPT}draft")));
    let names = disk.list(&folder.path).doing("list", &folder.path)?;
    let name = |number| format!("{KEPT}{number}");
    let is_free = |number: &u32| !names.iter().any(|it| *it == *name(*number));
    let store = folder
        .path
        .join(name((1..MOST_KEPT).find(is_free).unwrap_or(MOST_KEPT)));
    let remove = |path| match disk.remove(path).doing("remove", path) {
        Err(error) if error.is_missing_file() => Ok(()),
        other => other,
    };
    let to = Folder {
        path: draft.join(folder.path.file_name().unwrap_or_default()),
        ..folder.clone()
    };
    let survey = copy::survey(folder, manifest)?;
    let fill = || {
        remove(&draft)?;
        for path in [&draft, &to.path] {
            disk.create_dir(path).doing("create", path)?;
        }
        copy::copy(folder, manifest, &survey, &to, parity_percent)?;
        disk.sync_dir(&draft).doing("sync", &draft)?;
        remove(&store)?;
        // The checkpoint that replaces the files syncs this folder first.
        disk.rename(&draft, &store).doing("create", &store)
    };
    fill().inspect_err(|_| _ = remove(&draft))?;
    Ok(store)
}

impl<T: Root> Memory<T> {
    /// Takes note of a replay whose state is now the object's. A writer then owes a checkpoint:
    /// the next replay could go yet another way.
    #[cold]
    pub(super) fn diverged(&self, mut divergence: Divergence) -> Divergence {
        if let Ok(log) = self.log() {
            let kept = keep(&self.folder, &log.catalog.pin(), log.catalog.parity_percent);
            divergence.kept = kept.as_ref().ok().cloned();
            self.owes_copy.store(kept.is_err(), Relaxed);
            self.note(kept.map(drop));
            self.doubt();
        }
        announce(&divergence);
        *self.divergence.lock() = Some(divergence.clone());
        divergence
    }

    /// Makes the copy that failed in [`Memory::diverged`]. No file may be deleted until it is there.
    pub fn keep_if_owed(&self) -> Result<()> {
        if self.owes_copy.load(Relaxed) {
            let catalog = &self.log()?.catalog;
            let kept = keep(&self.folder, &catalog.pin(), catalog.parity_percent)?;
            self.owes_copy.store(false, Relaxed);
            if let Some(divergence) = &mut *self.divergence.lock() {
                divergence.kept = Some(kept);
            }
        }
        Ok(())
    }
}
