//! Syncs, and what stands in for those that a file system does not offer.

use std::{fs, io};

use super::{is_unsupported, lacking, retry};

/// Makes a file's bytes and length durable.
pub(super) fn data(file: &fs::File) -> io::Result<()> {
    or_plain(file, file.sync_data())
}

/// Makes a folder's names durable.
pub(super) fn folder(folder: &fs::File) -> io::Result<()> {
    let is_absent = |error: &_| is_unsupported(error) || error.raw_os_error() == Some(libc::EBADF);
    let synced = match or_plain(folder, folder.sync_all()) {
        #[cfg(target_os = "linux")]
        Err(error) if is_absent(&error) => retry(|| rustix::fs::syncfs(folder)),
        other => other,
    };
    synced.map_err(|error| match is_absent(&error) {
        true => lacking("fsync on a folder", &error),
        false => error,
    })
}

/// On Apple's systems std's syncs are `F_FULLFSYNC`, which also empties the drive's cache. A file
/// system with no drive of its own refuses that, and `fsync` is then the most that it can do.
fn or_plain(file: &fs::File, outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if is_unsupported(&error) => retry(|| rustix::fs::fsync(file)),
        other => other,
    }
}
