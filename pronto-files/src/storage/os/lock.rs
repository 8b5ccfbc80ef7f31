//! The writer's lock on a store.
//!
//! It is an `flock` on the folder, as in every release. A network file system keeps that to one
//! host, and some have none. So wherever the file system is not known to be local, a file in the
//! folder is locked as well. Once that file exists it is locked everywhere, also on the server.

#![allow(unsafe_code)]

use std::{fs, io};

use rustix::fs::{FlockOperation, OFlags};

use super::names::{OpenFolder, Place};
use super::{is_unsupported, lacking, retry};
use crate::forks::Unshared;
use crate::storage::FolderLock;

/// The name of the file that keeps other hosts out. It is empty.
pub const LOCK_FILE: &str = "pronto-lock";

#[derive(Clone, Copy)]
enum Change {
    Take,
    Release,
}

type Locking = fn(&fs::File, Change) -> io::Result<()>;

/// One lock of the kernel's.
#[derive(Debug)]
struct Held {
    file: Unshared,
    locking: Locking,
}

impl Held {
    fn take(file: Unshared, locking: Locking) -> io::Result<Self> {
        file.with(|file| locking(file, Change::Take))?;
        Ok(Self { file, locking })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread is spawning shares the descriptor
        // until its `exec`.
        if let Err(error) = self.file.with(|file| (self.locking)(file, Change::Release)) {
            tracing::warn!(%error, "could not unlock a folder before closing it");
        }
    }
}

/// Locks the folder at `place`.
pub(super) fn take(place: Place<'_>) -> io::Result<FolderLock> {
    let folder = place.open_folder()?;
    let is_local = is_local(&folder);
    let on_folder = Unshared::open(|| folder.place(".").open_folder())?;
    let on_folder = match Held::take(on_folder, flock) {
        // Other writers here would look at no other lock.
        Err(error) if is_absent(&error) && is_local => return Err(lacking("flock", &error)),
        Err(error) if is_absent(&error) => None,
        other => Some(other?),
    };
    let file = Unshared::open(|| match is_local {
        true => folder.place(LOCK_FILE).open_file(OFlags::RDWR),
        false => folder.place(LOCK_FILE).create_file(OFlags::empty()),
    });
    let on_file = match file.and_then(|file| Held::take(file, across_hosts)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && is_local => None,
        Err(error) if is_absent(&error) => {
            return Err(lacking(
                "file locks, which keep a second writer out",
                &error,
            ));
        }
        other => Some(other?),
    };
    // The file's lock goes first, so that whoever gets the folder's next finds both free.
    Ok(Box::new((on_file, on_folder)))
}

/// Whether `error` means that there are no locks of this kind. Where an `flock` is imitated by a
/// lock on bytes, that needs a descriptor for writing, which no folder has.
fn is_absent(error: &io::Error) -> bool {
    is_unsupported(error) || matches!(error.raw_os_error(), Some(libc::ENOLCK | libc::EBADF))
}

fn flock(file: &fs::File, change: Change) -> io::Result<()> {
    let operation = match change {
        Change::Take => FlockOperation::NonBlockingLockExclusive,
        Change::Release => FlockOperation::Unlock,
    };
    retry(|| rustix::fs::flock(file, operation))
}

/// Locks all of a file's bytes, which more file systems carry between hosts than an `flock`. The
/// lock belongs to the descriptor: it stops this process too, and outlasts the closing of others.
#[cfg(target_os = "linux")]
fn across_hosts(file: &fs::File, change: Change) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    // SAFETY: the struct holds only numbers. As zeros they mean all bytes, and name no process.
    let mut request: libc::flock = unsafe { std::mem::zeroed() };
    request.l_type = match change {
        Change::Take => libc::F_WRLCK,
        Change::Release => libc::F_UNLCK,
    } as _;
    // SAFETY: the descriptor is open, and this command reads one `flock` struct.
    match super::retry_raw(|| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &request) })
    {
        Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
            Err(io::ErrorKind::WouldBlock.into())
        }
        Err(error) if is_unsupported(&error) => flock(file, change),
        other => other,
    }
}

#[cfg(not(target_os = "linux"))]
use flock as across_hosts;

/// Whether the file system is of a kind that one host has to itself.
#[cfg(target_os = "linux")]
fn is_local(folder: &fs::File) -> bool {
    const KINDS: [u32; 9] = [
        0x0000_ef53, // ext2, ext3 and ext4
        0x5846_5342, // XFS
        0x9123_683e, // Btrfs
        0x2fc1_2fc1, // ZFS
        0xf2f5_2010, // F2FS
        0xca45_1a4e, // bcachefs
        0x794c_7630, // overlayfs
        0x0102_1994, // tmpfs
        0x8584_58f6, // ramfs
    ];
    rustix::fs::fstatfs(folder).is_ok_and(|found| KINDS.contains(&(found.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn is_local(_: &fs::File) -> bool {
    false
}
