//! The names of a file system that lives in memory, with the errors that Linux gives.
//!
//! A request is first checked and turned into a [`Change`], which is then applied. The simulator
//! keeps the changes, to replay only some of them after a power cut. Relative paths start at `/`.

use super::FolderLock;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::path::{Component, Path};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A folder, under whatever name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FolderId(u64);

impl FolderId {
    pub const ROOT: Self = Self(0);
}

/// What a name stands for.
#[derive(Clone, Debug, PartialEq)]
pub enum Node<F> {
    Folder(FolderId),
    File(F),
}

/// A name in a folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub folder: FolderId,
    pub name: OsString,
}

/// One atomic change of names: a creation, a rename or a removal.
#[derive(Clone, Debug)]
pub struct Change<F> {
    pub node: Node<F>,
    pub from: Option<Place>,
    pub to: Option<Place>,
}

/// Folders that hold files of type `F`.
#[derive(Clone, Debug)]
pub struct Tree<F> {
    pub names: BTreeMap<Place, Node<F>>,
    /// The highest folder number in use.
    pub folders: u64,
}

impl<F> Default for Tree<F> {
    fn default() -> Self {
        let names = BTreeMap::new();
        Self { names, folders: 0 }
    }
}

impl<F: Clone> Tree<F> {
    pub fn folder(&self, path: &Path) -> io::Result<FolderId> {
        self.descend(&names_along(path)?)
    }

    /// The file at `path`, or `None` if one could be created there.
    pub fn file(&self, path: &Path) -> io::Result<Option<F>> {
        match self.names.get(&self.place(path, libc::EISDIR)?) {
            Some(Node::File(file)) => Ok(Some(file.clone())),
            Some(Node::Folder(_)) => Err(errno(libc::EISDIR)),
            None => Ok(None),
        }
    }

    pub fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let children = self.children(self.folder(dir)?);
        Ok(children.map(|(place, _)| place.name.clone()).collect())
    }

    pub fn children(&self, folder: FolderId) -> impl Iterator<Item = (&Place, &Node<F>)> {
        let name = OsString::new();
        let rest = self.names.range(Place { folder, name }..);
        rest.take_while(move |(place, _)| place.folder == folder)
    }

    pub fn creation(&self, path: &Path, node: Node<F>) -> io::Result<Change<F>> {
        let place = self.place(path, libc::EEXIST)?;
        if self.names.contains_key(&place) {
            return Err(errno(libc::EEXIST));
        }
        let (from, to) = (None, Some(place));
        Ok(Change { node, from, to })
    }

    pub fn folder_creation(&mut self, path: &Path) -> io::Result<Change<F>> {
        self.folders += 1;
        self.creation(path, Node::Folder(FolderId(self.folders)))
    }

    pub fn renaming(&self, from: &Path, to: &Path) -> io::Result<Change<F>> {
        let (source, node) = self.existing(from)?;
        let target = self.place(to, libc::EBUSY)?;
        let refusal = match (&node, self.names.get(&target)) {
            _ if source == target => None,
            (Node::Folder(_), _) if names_along(to)?.starts_with(&names_along(from)?) => {
                Some(libc::EINVAL)
            }
            (Node::Folder(_), Some(Node::Folder(old))) => {
                self.children(*old).next().map(|_| libc::ENOTEMPTY)
            }
            (Node::Folder(_), Some(Node::File(_))) => Some(libc::ENOTDIR),
            (Node::File(_), Some(Node::Folder(_))) => Some(libc::EISDIR),
            _ => None,
        };
        let (from, to) = (Some(source), Some(target));
        refusal.map_or(Ok(Change { node, from, to }), |code| Err(errno(code)))
    }

    /// The removals that empty `path` and then remove it.
    pub fn removals(&self, path: &Path) -> io::Result<Vec<Change<F>>> {
        let mut doomed = vec![self.existing(path)?];
        let mut changes = Vec::new();
        while let Some((place, node)) = doomed.pop() {
            if let Node::Folder(folder) = node {
                let children = self.children(folder);
                doomed.extend(children.map(|(place, node)| (place.clone(), node.clone())));
            }
            let (from, to) = (Some(place), None);
            changes.push(Change { node, from, to });
        }
        changes.reverse();
        Ok(changes)
    }

    pub fn apply(&mut self, change: &Change<F>) {
        if let Some(from) = &change.from {
            self.names.remove(from);
        }
        if let Some(to) = &change.to {
            self.names.insert(to.clone(), change.node.clone());
        }
    }

    fn existing(&self, path: &Path) -> io::Result<(Place, Node<F>)> {
        let place = self.place(path, libc::EBUSY)?;
        let node = self.names.get(&place).ok_or_else(|| errno(libc::ENOENT))?;
        Ok((place, node.clone()))
    }

    /// Where `path` is or would be. The root has no place, and gives the error `if_root`.
    fn place(&self, path: &Path, if_root: i32) -> io::Result<Place> {
        let mut names = names_along(path)?;
        let name = names.pop().ok_or_else(|| errno(if_root))?;
        let folder = self.descend(&names)?;
        Ok(Place { folder, name })
    }

    fn descend(&self, names: &[OsString]) -> io::Result<FolderId> {
        names
            .iter()
            .cloned()
            .try_fold(FolderId::ROOT, |folder, name| {
                match self.names.get(&Place { folder, name }) {
                    Some(Node::Folder(child)) => Ok(*child),
                    Some(Node::File(_)) => Err(errno(libc::ENOTDIR)),
                    None => Err(errno(libc::ENOENT)),
                }
            })
    }
}

fn names_along(path: &Path) -> io::Result<Vec<OsString>> {
    if path.as_os_str().is_empty() {
        return Err(errno(libc::ENOENT));
    }
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name.to_owned()),
            Component::ParentDir => drop(names.pop()),
            _ => {}
        }
    }
    Ok(names)
}

/// The folders that are locked.
#[derive(Clone, Debug, Default)]
pub struct Locks(Arc<Mutex<BTreeSet<FolderId>>>);

impl Locks {
    pub fn take(&self, folder: FolderId) -> io::Result<FolderLock> {
        if !locked(&self.0).insert(folder) {
            return Err(errno(libc::EWOULDBLOCK));
        }
        Ok(Box::new(Held(self.clone(), folder)))
    }
}

#[derive(Debug)]
struct Held(Locks, FolderId);

impl Drop for Held {
    fn drop(&mut self) {
        locked(&self.0.0).remove(&self.1);
    }
}

pub fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

/// Takes one of std's locks, which unlike parking_lot's never allocate: a mapping may be written
/// while the allocator serves from an object's heap.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
