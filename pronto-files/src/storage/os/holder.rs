//! Finds the process that has a folder locked, as far as Linux shows it in `/proc`.
//!
//! Trying the lock instead could turn away a writer that is just starting.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{major, minor};

/// A file as `/proc/locks` names it.
#[derive(Clone, Copy, PartialEq)]
struct Identity {
    major: u32,
    minor: u32,
    inode: u64,
}

impl Identity {
    fn of(file: &fs::Metadata) -> Self {
        Self {
            major: major(file.dev() as _),
            minor: minor(file.dev() as _),
            inode: file.ino(),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':');
        Some(Self {
            major: u32::from_str_radix(parts.next()?, 16).ok()?,
            minor: u32::from_str_radix(parts.next()?, 16).ok()?,
            inode: parts.next()?.parse().ok()?,
        })
    }
}

/// The id of the process with an exclusive `flock` on `folder`.
pub(super) fn of(folder: &fs::File) -> Option<u32> {
    let wanted = Identity::of(&folder.metadata().ok()?);
    let locks = fs::read_to_string("/proc/locks").ok()?;
    find(&locks, wanted, |process| has_open(process, wanted))
}

/// On Btrfs the table has the file system's device, and `stat` that of the subvolume. Both are
/// made up, with a major number of 0. Snapshots share inode numbers, so there the process's own
/// descriptors decide, if they may be seen.
fn find(locks: &str, wanted: Identity, has_open: impl Fn(u32) -> Option<bool>) -> Option<u32> {
    locks.lines().find_map(|line| {
        let [_, "FLOCK", _, "WRITE", process, file, ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (process, locked) = (process.parse().ok()?, Identity::parse(file)?);
        let may_be_it = locked.inode == wanted.inode && locked.major == 0 && wanted.major == 0;
        (locked == wanted || (may_be_it && has_open(process) != Some(false))).then_some(process)
    })
}

fn has_open(process: u32, wanted: Identity) -> Option<bool> {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).ok()?.flatten();
    let files = descriptors.filter_map(|descriptor| fs::metadata(descriptor.path()).ok());
    files.map(|file| Identity::of(&file) == wanted).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subvolumes_lock_is_found_and_is_not_taken_for_its_snapshots() {
        let locks = "1: POSIX  ADVISORY  WRITE 5 00:2a:257 0 EOF\n\
                     2: FLOCK  ADVISORY  WRITE 6 fe:00:257 0 EOF\n\
                     3: FLOCK  ADVISORY  WRITE 7 00:2a:257 0 EOF\n";
        let holder = |file, is_open| find(locks, Identity::parse(file).unwrap(), |_| is_open);
        assert_eq!(holder("fe:00:257", None), Some(6));
        assert_eq!(holder("fe:01:257", None), None);
        assert_eq!(holder("00:2b:257", Some(true)), Some(7));
        assert_eq!(holder("00:2b:257", None), Some(7));
        assert_eq!(holder("00:2c:257", Some(false)), None);
        assert_eq!(holder("00:2b:258", None), None);
    }
}
