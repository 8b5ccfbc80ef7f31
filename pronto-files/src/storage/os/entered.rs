//! One open folder, which stays the same folder whatever becomes of its path.

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::{fs, io};

use super::disk::Start;
use super::names::Place;

/// Takes a path under the one that the folder was opened by for a place in that folder, and
/// refuses any other.
#[derive(Debug)]
pub(super) struct Entered {
    path: PathBuf,
    /// `None` once it is left, so that the file system can be unmounted.
    folder: RwLock<Option<Arc<fs::File>>>,
    /// Some file systems give every folder 0 links, and so cannot show that one is deleted.
    counts_links: bool,
}

impl Entered {
    pub fn new(folder: fs::File, path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            counts_links: folder.metadata()?.nlink() > 0,
            folder: RwLock::new(Some(Arc::new(folder))),
        })
    }

    /// The error is not `NotFound`, which callers take for a fact about one file or object.
    fn check_exists(&self, folder: &fs::File) -> io::Result<()> {
        if self.counts_links && folder.metadata()?.nlink() == 0 {
            let message = "the store's folder has been deleted since it was opened";
            let kind = io::ErrorKind::StaleNetworkFileHandle;
            return Err(io::Error::new(kind, message));
        }
        Ok(())
    }
}

impl Start for Entered {
    fn at<R>(&self, path: &Path, work: impl FnOnce(Place<'_>) -> io::Result<R>) -> io::Result<R> {
        let folder = (self.folder()).ok_or_else(|| io::Error::other("the store is closed"))?;
        let mut path = path.strip_prefix(&self.path).map_err(|_| {
            let message = format!("it is outside the store {:?}", self.path);
            io::Error::new(io::ErrorKind::InvalidInput, message)
        })?;
        if path.as_os_str().is_empty() {
            self.check_exists(&folder)?;
            path = Path::new(".");
        }
        let outcome = work(Place {
            from: folder.as_fd(),
            path,
            is_in_store: true,
        });
        if (outcome.as_ref()).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            self.check_exists(&folder)?;
        }
        outcome
    }

    fn folder(&self) -> Option<Arc<fs::File>> {
        let folder = self.folder.read();
        folder.unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn check(&self) -> io::Result<()> {
        (self.folder()).map_or(Ok(()), |folder| self.check_exists(&folder))
    }

    fn release(&self) {
        *self.folder.write().unwrap_or_else(PoisonError::into_inner) = None;
    }
}
