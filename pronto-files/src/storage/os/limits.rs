//! The limits that the process is under.

use std::{fs, io};

use rustix::process::{Resource, getrlimit};

use super::{is_unsupported, retry};
use crate::storage::Room;

/// How many files the process may have open.
pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// How many bytes the process may have mapped.
pub fn address_limit() -> u64 {
    #[cfg(target_os = "openbsd")]
    let resource = Resource::Data;
    #[cfg(not(target_os = "openbsd"))]
    let resource = Resource::As;
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

fn largest_file() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// The room on the file system of `folder`.
pub(super) fn room(folder: &fs::File) -> io::Result<Room> {
    let free = match retry(|| rustix::fs::fstatvfs(folder)) {
        Ok(found) if found.f_blocks > 0 => found.f_bavail.saturating_mul(found.f_frsize),
        Err(error) if !is_unsupported(&error) => return Err(error),
        _has_no_size => u64::MAX,
    };
    let largest_file = largest_file();
    Ok(Room { free, largest_file })
}

/// Refuses to write up to offset `end` if the kernel would answer with `SIGXFSZ`, which kills.
pub(super) fn check_reach(end: u64) -> io::Result<()> {
    let limit = largest_file();
    if end > limit {
        let message = format!(
            "it would reach {end} bytes, and this process's files are limited to {limit} (ulimit -f)"
        );
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(())
}
