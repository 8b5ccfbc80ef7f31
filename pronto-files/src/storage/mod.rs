//! All file access, behind three small traits, so that a simulated disk can stand in.
//!
//! Nothing is durable until it is synced: a file's bytes and length by [`File::sync`] or
//! [`Pager::sync`], its name by [`Disk::sync_dir`] on the folder that holds it.

mod budget;
mod kept;
mod layered;
mod memory;
mod metered;
mod os;
mod pacing;
#[allow(missing_docs, reason = "the names are those of the calls on a disk")]
pub mod tree;

pub use budget::Budget;
pub use kept::{KeptFile, KeptFiles};
pub use layered::{Layer, Layered};
pub use memory::{MemoryDisk, end_of};
pub use metered::MeteredDisk;
pub use os::{LOCK_FILE, OsDisk, address_limit, descriptor_limit, plug_standard_descriptors};
pub use pacing::{Pacing, Paved, WriteBack};

use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// An empty file, private to its owner. One that exists is emptied.
    Create,
}

/// How often a mapping will be synced, which decides how it is best paged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Many entries between syncs.
    Bulk,
    /// A sync after almost every entry.
    Synced,
}

/// How bytes travel into a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Ordinary stores.
    Cached,
    /// Non-temporal stores. Other threads may not see them before [`Mapping::fence`].
    Streamed,
}

/// Holds a folder's lock until it is dropped or its process dies.
pub type FolderLock = Box<dyn Debug + Send + Sync>;

/// What a file system still has for this process. `u64::MAX` stands for no known limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    /// The bytes that are free, without those that are kept for root. Quotas are not counted.
    pub free: u64,
    /// The largest file that may be written. Beyond it the error is [`io::ErrorKind::FileTooLarge`].
    pub largest_file: u64,
}

impl Room {
    /// No limit at all.
    pub const UNLIMITED: Self = Self {
        free: u64::MAX,
        largest_file: u64::MAX,
    };
}

/// A file system.
pub trait Disk: Debug + Send + Sync + 'static {
    /// Opens or creates a file.
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    /// The names in a folder, sorted.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;
    /// Creates one folder, private to its owner.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// Renames a file or a folder atomically, replacing a file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, or a folder with all it holds.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the creations, renames and removals in a folder durable.
    #[track_caller]
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Locks a folder, or fails with [`io::ErrorKind::WouldBlock`] if it is locked.
    fn lock(&self, dir: &Path) -> io::Result<FolderLock>;
    /// The process that has a folder locked, if that can be seen.
    fn holder(&self, _dir: &Path) -> Option<u32> {
        None
    }
    /// Fails if no file in a folder that is locked could be [mapped](File::map).
    fn check_mappings(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }
    /// A folder as the operating system has it, for what no other disk could do, such as to run a file.
    fn descriptor(&self, _dir: &Path) -> io::Result<std::fs::File> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Tells a disk with a [`Budget`] how many bytes there are in files made by a [`Disk::descriptor`].
    fn set_aside(&self, _bytes: u64) {}
    /// The room on the file system of a folder.
    fn room(&self, dir: &Path) -> io::Result<Room>;
    /// A disk for the paths under `dir`, on which they lead into the folder that is there now,
    /// wherever it is moved and whatever takes its place. If it is deleted, the error is
    /// [`io::ErrorKind::StaleNetworkFileHandle`]. A disk that no other process has returns itself.
    fn enter(self: Arc<Self>, dir: &Path) -> io::Result<Arc<dyn Disk>>;
    /// Fails if the folder that was entered has been deleted.
    fn check_entered(&self) -> io::Result<()> {
        Ok(())
    }
    /// Lets go of the folder that was entered. All calls fail from then on.
    fn leave(&self) {}
}

/// An open file.
pub trait File: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Fills `buffer` and returns how much was read, which is less only at the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes all of `bytes`, growing the file if needed.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Cuts the file to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Grows the file to `size` bytes of zeros that have their space on the disk.
    fn allocate(&self, size: u64) -> io::Result<()>;
    /// Makes the bytes and the length durable. After a failure, what was unsynced may read back
    /// and yet never reach the disk, unless it is written again.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Maps the first `size` bytes, which must be allocated. The mapping holds no descriptor.
    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>>;
    /// Asks that the next reads come from the medium and not from a cache. Only a hint.
    fn forget_cached(&self) {}
}

/// Whether `error` blames the medium: a block that cannot be read, or that fails the file system's
/// own checksum.
pub fn is_bad_block(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG))
}

/// A shared, writable mapping of a file. What is written survives the death of the process.
///
/// Writes take `&mut self` and so never race. Syncs and pre-faulting run beside them, through
/// [`Mapping::pager`]. Offsets out of bounds panic.
pub trait Mapping: Send {
    /// Copies `bytes` to `offset`.
    fn write(&mut self, offset: usize, bytes: &[u8], route: Route);
    /// Stores one aligned little-endian word, whole, after this thread's earlier cached writes.
    fn mark(&mut self, offset: usize, word: u64);
    /// Completes this thread's streamed writes. On persistent memory, makes all of this thread's
    /// writes and marks durable.
    #[track_caller]
    fn fence(&mut self);
    /// Whether the file is on persistent memory, where [`Mapping::fence`] stands in for a sync.
    fn is_persistent(&self) -> bool;
    /// A handle for other threads. It keeps the file mapped.
    fn pager(&self) -> Arc<dyn Pager>;
}

/// The part of a [`Mapping`] that is safe beside its writer.
pub trait Pager: Send + Sync {
    /// Makes `range` writable without a fault, changing no byte. Only a hint.
    fn prefault(&self, range: Range<usize>);
    /// Makes `range` durable. It fails as [`File::sync`] does. Of two syncs of one file that
    /// overlap in time, only one may hear of a failure, so callers take turns.
    #[track_caller]
    fn sync(&self, range: Range<usize>) -> io::Result<()>;
}

/// Panics unless `len` bytes at `offset` lie within a mapping of `size` bytes.
#[inline]
pub fn assert_within(offset: usize, len: usize, size: usize) {
    assert!(
        offset <= size && len <= size - offset,
        "{len} bytes at {offset} lie outside a mapping of {size}"
    );
}

/// Panics unless `offset` is an aligned word of a mapping of `size` bytes.
#[inline]
pub fn assert_word(offset: usize, size: usize) {
    assert_within(offset, size_of::<u64>(), size);
    assert!(offset.is_multiple_of(8), "a mark at {offset} is unaligned");
}

/// Refuses a mapping that is empty or that reaches past the end of its file.
pub fn check_mappable(size: usize, file_size: u64) -> io::Result<()> {
    if size == 0 || size as u64 > file_size {
        let message = format!("cannot map {size} bytes of a file of {file_size}");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    Ok(())
}
