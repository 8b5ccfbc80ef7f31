//! A file system in memory. It never fails by itself, and syncs have nothing to do.

use super::tree::{Locks, Node, Tree, errno, locked};
use super::{Access, Disk, File, FolderLock, Mapping, Pace, Pager, Room, Route};
use super::{assert_within, assert_word, check_mappable};
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

type Bytes = Arc<Mutex<Vec<u8>>>;

/// A file system in memory, which starts as an empty `/`. Clones share their files.
#[derive(Clone, Default)]
pub struct MemoryDisk {
    tree: Arc<Mutex<Tree<Bytes>>>,
    locks: Locks,
}

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryDisk").finish_non_exhaustive()
    }
}

impl Disk for MemoryDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut tree = locked(&self.tree);
        let bytes = match tree.file(path)? {
            Some(bytes) => bytes,
            None if access == Access::Create => {
                let bytes = Bytes::default();
                let change = tree.creation(path, Node::File(bytes.clone()))?;
                tree.apply(&change);
                bytes
            }
            None => return Err(errno(libc::ENOENT)),
        };
        if access == Access::Create {
            *locked(&bytes) = Vec::new();
        }
        Ok(Box::new(MemoryFile { bytes, access }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        locked(&self.tree).list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let mut tree = locked(&self.tree);
        tree.folder_creation(dir).map(|change| tree.apply(&change))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut tree = locked(&self.tree);
        tree.renaming(from, to).map(|change| tree.apply(&change))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut tree = locked(&self.tree);
        for change in tree.removals(path)? {
            tree.apply(&change);
        }
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        locked(&self.tree).folder(dir).map(drop)
    }

    fn lock(&self, dir: &Path) -> io::Result<FolderLock> {
        self.locks.take(locked(&self.tree).folder(dir)?)
    }

    fn room(&self, _: &Path) -> io::Result<Room> {
        Ok(Room::UNLIMITED)
    }

    fn enter(self: Arc<Self>, _: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(self)
    }
}

struct MemoryFile {
    bytes: Bytes,
    access: Access,
}

impl MemoryFile {
    fn writable(&self) -> io::Result<MutexGuard<'_, Vec<u8>>> {
        match self.access {
            Access::Read => Err(errno(libc::EBADF)),
            Access::Write | Access::Create => Ok(locked(&self.bytes)),
        }
    }
}

/// The end of `len` bytes at `offset`, if a file in memory can be that long.
pub fn end_of(offset: u64, len: usize) -> io::Result<usize> {
    let end = offset.checked_add(len as u64);
    let end = end.and_then(|end| isize::try_from(end).ok());
    end.map(isize::cast_unsigned)
        .ok_or_else(|| errno(libc::EFBIG))
}

/// Grows `bytes` with zeros, which cost no memory until they are written.
fn grow(bytes: &mut Vec<u8>, size: usize) {
    if size > bytes.len() {
        let mut grown = vec![0; size];
        grown[..bytes.len()].copy_from_slice(bytes);
        *bytes = grown;
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(locked(&self.bytes).len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let bytes = locked(&self.bytes);
        let rest = bytes.get(end_of(offset, 0)?..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<()> {
        let (mut bytes, end) = (self.writable()?, end_of(offset, new.len())?);
        if new.is_empty() {
            return Ok(());
        }
        if end > bytes.len() {
            bytes.resize(end, 0);
        }
        bytes[end - new.len()..end].copy_from_slice(new);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let (mut bytes, size) = (self.writable()?, end_of(size, 0)?);
        bytes.truncate(size);
        grow(&mut bytes, size);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        grow(&mut *self.writable()?, end_of(size, 0)?);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn map(&self, size: usize, _: Pace) -> io::Result<Box<dyn Mapping>> {
        check_mappable(size, self.writable()?.len() as u64)?;
        let (bytes, pager) = (self.bytes.clone(), Arc::new(MemoryPager { size }));
        Ok(Box::new(MemoryMapping { bytes, pager }))
    }
}

struct MemoryMapping {
    bytes: Bytes,
    pager: Arc<MemoryPager>,
}

impl Mapping for MemoryMapping {
    fn write(&mut self, offset: usize, bytes: &[u8], _: Route) {
        assert_within(offset, bytes.len(), self.pager.size);
        locked(&self.bytes)[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn mark(&mut self, offset: usize, word: u64) {
        assert_word(offset, self.pager.size);
        self.write(offset, &word.to_le_bytes(), Route::Cached);
    }

    fn fence(&mut self) {}

    fn is_persistent(&self) -> bool {
        false
    }

    fn pager(&self) -> Arc<dyn Pager> {
        self.pager.clone()
    }
}

struct MemoryPager {
    size: usize,
}

impl Pager for MemoryPager {
    fn prefault(&self, range: Range<usize>) {
        assert_within(range.start, range.len(), self.size);
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        assert_within(range.start, range.len(), self.size);
        Ok(())
    }
}
