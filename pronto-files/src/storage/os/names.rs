//! Opens, creates, lists, renames and removes by a path that starts at a descriptor.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::fs::{mkdirat, openat, renameat, statat, unlinkat};

use super::owner::Owner;
use super::{retry, standard};

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);
/// A folder that is not reached by a link of its own.
const REAL_FOLDER: OFlags = FOLDER.union(OFlags::NOFOLLOW);

/// Where a file or a folder is, or would be.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub from: BorrowedFd<'a>,
    pub path: &'a Path,
    /// If so, what is created here belongs to the store's owner.
    pub is_in_store: bool,
}

impl Place<'_> {
    fn open(self, flags: OFlags) -> io::Result<fs::File> {
        let (flags, private) = (flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
        let file = standard::avoid(|| retry(|| openat(self.from, self.path, flags, private)))?;
        Ok(file.into())
    }

    pub fn open_folder(self) -> io::Result<fs::File> {
        self.open(FOLDER)
    }

    pub fn open_file(self, flags: OFlags) -> io::Result<fs::File> {
        // A pipe in a file's place must give an error, not a hang. Files ignore the flag.
        let file = self.open(flags | OFlags::NONBLOCK)?;
        let kind = file.metadata()?.file_type();
        if kind.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR));
        }
        if !kind.is_file() {
            let message = "not a regular file";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        Ok(file)
    }

    /// Opens the file for reading and writing, and creates it if it is missing.
    pub fn create_file(self, flags: OFlags) -> io::Result<fs::File> {
        let flags = flags | OFlags::RDWR;
        let Some(owner) = Owner::due_at(self) else {
            return self.open_file(flags | OFlags::CREATE);
        };
        // Only a file that is surely new may be given away: an old name could lead anywhere.
        match self.open_file(flags | OFlags::CREATE | OFlags::EXCL) {
            Ok(file) => {
                owner.receive(&file, || self.open(OFlags::RDWR));
                Ok(file)
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => self.open_file(flags),
            Err(error) => Err(error),
        }
    }

    pub fn create_folder(self) -> io::Result<()> {
        retry(|| mkdirat(self.from, self.path, Mode::RWXU))?;
        if let Some(owner) = Owner::due_at(self) {
            owner.receive(&self.open(REAL_FOLDER)?, || self.open_folder());
        }
        Ok(())
    }

    pub fn list(self) -> io::Result<Vec<OsString>> {
        names_in(self.open_folder()?)
    }

    pub fn rename(self, to: Place<'_>) -> io::Result<()> {
        retry(|| renameat(self.from, self.path, to.from, to.path))
    }

    /// Removes a file, or a folder with all it holds. It follows no link.
    pub fn remove(self) -> io::Result<()> {
        let found = retry(|| statat(self.from, self.path, AtFlags::SYMLINK_NOFOLLOW))?;
        if FileType::from_raw_mode(found.st_mode) != FileType::Directory {
            return retry(|| unlinkat(self.from, self.path, AtFlags::empty()));
        }
        let folder = self.open(REAL_FOLDER)?;
        for name in folder.place(".").list()? {
            match folder.place(&name).remove() {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        retry(|| unlinkat(self.from, self.path, AtFlags::REMOVEDIR))
    }
}

/// A store's open folder, or one inside it.
pub(super) trait OpenFolder: AsFd {
    /// The place of `name` in it.
    fn place<'a>(&'a self, name: &'a (impl AsRef<Path> + ?Sized)) -> Place<'a> {
        Place {
            from: self.as_fd(),
            path: name.as_ref(),
            is_in_store: true,
        }
    }
}

impl OpenFolder for fs::File {}

fn names_in(folder: fs::File) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in Dir::new(folder)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(OsStr::from_bytes(name).to_owned()),
        }
    }
    names.sort();
    Ok(names)
}
