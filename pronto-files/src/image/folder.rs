//! The files in an object's image folder: their names, the markers, and clearing out.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::index::{Index, Malformed, Pack};
use super::{Error, Token};
use crate::storage::{Access, Disk};

/// An empty file that says something about an image.
#[derive(Clone, Copy)]
pub(super) enum Marker {
    /// A process is loading it, or died doing so.
    Loading,
    /// It failed to load, so later images must not share its packs.
    Damaged,
}

#[derive(Clone, Copy)]
pub(super) struct Folder<'a> {
    pub disk: &'a dyn Disk,
    pub dir: &'a Path,
}

impl Folder<'_> {
    fn path(self, token: Token, ending: &str) -> PathBuf {
        self.dir.join(format!("{:016x}.{ending}", token.0))
    }

    pub fn index(self, token: Token) -> PathBuf {
        self.path(token, "index")
    }

    pub fn watch(self, token: Token) -> PathBuf {
        self.path(token, "watch")
    }

    pub fn pack(self, pack: Pack) -> PathBuf {
        self.path(pack.token, &format!("{}.pages", pack.number))
    }

    pub fn marker(self, token: Token, marker: Marker) -> PathBuf {
        match marker {
            Marker::Loading => self.path(token, "loading"),
            Marker::Damaged => self.path(token, "damaged"),
        }
    }

    pub fn is_marked(self, token: Token, marker: Marker) -> Result<bool, Error> {
        let path = self.marker(token, marker);
        match self.disk.open(&path, Access::Read) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(cause) => Err(Error::Io { path, cause }),
        }
    }

    /// Creates the folder if it is missing, or if a file has its name.
    pub fn prepare(self) -> io::Result<()> {
        match self.disk.list(self.dir) {
            Ok(_) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotADirectory => self.disk.remove(self.dir)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        self.disk.create_dir(self.dir)?;
        let parent = self
            .dir
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty());
        self.disk.sync_dir(parent.unwrap_or(Path::new(".")))
    }

    pub fn read_index(self, token: Token) -> Result<Index, Error> {
        let path = self.index(token);
        let parsed = match Index::parse(&self.read(&path).map_err(Error::io(&path))?) {
            Ok(index) if index.token != token => Err(Malformed::Contents),
            parsed => parsed,
        };
        parsed.map_err(|why| Error::Damaged { path, why })
    }

    fn read(self, path: &Path) -> io::Result<Vec<u8>> {
        let file = self.disk.open(path, Access::Read)?;
        let size = usize::try_from(file.size()?).map_err(|_| ErrorKind::OutOfMemory)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(size)?;
        bytes.resize(size, 0);
        let read = file.read_at(&mut bytes, 0)?;
        bytes.truncate(read);
        Ok(bytes)
    }

    /// Every file that the image may have. One whose index is lost has none worth keeping.
    fn files_of(self, token: Token) -> io::Result<HashSet<PathBuf>> {
        let index = match self.read_index(token) {
            Ok(index) => index,
            Err(Error::Io { cause, .. }) => return Err(cause),
            Err(_) => return Ok(HashSet::new()),
        };
        let markers = [Marker::Loading, Marker::Damaged].map(|marker| self.marker(token, marker));
        Ok(index
            .packs
            .iter()
            .map(|&pack| self.pack(pack))
            .chain(markers)
            .chain([self.index(token), self.watch(token)])
            .collect())
    }
}

/// Removes all that `dir` holds except the image `token`. No image may be being written there.
pub fn keep_only(disk: &dyn Disk, dir: &Path, token: Option<Token>) -> io::Result<()> {
    let names = match disk.list(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(());
        }
        names => names?,
    };
    let kept = token
        .map(|token| Folder { disk, dir }.files_of(token))
        .transpose()?
        .unwrap_or_default();
    // The folder is not synced: a file that comes back is never loaded, and goes next time.
    let mut spare = names
        .iter()
        .map(|name| dir.join(name))
        .filter(|path| !kept.contains(path));
    spare.try_for_each(|path| disk.remove(&path))
}

/// Takes back the marker of a guarded [`load`](super::load), once the state has been mended.
pub fn survived(disk: &dyn Disk, dir: &Path, token: Token) {
    match disk.remove(&Folder { disk, dir }.marker(token, Marker::Loading)) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            tracing::warn!(dir = %dir.display(), %error, "the next restart will pass over this image");
        }
        _ => {}
    }
}
