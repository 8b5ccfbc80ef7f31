//! Keeps files off descriptors 0 to 2, where anything that the program prints would land in them.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};

use rustix::fs::{Mode, OFlags};
use rustix::io::fcntl_dupfd_cloexec;

const FIRST_FREE: RawFd = 3;

/// Runs `open`, whose descriptor is then none of the three.
pub(super) fn avoid(open: impl FnOnce() -> io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    // Moving the file afterwards would leave a moment in which another thread can print into it.
    plug_standard_descriptors()?;
    let file = open()?;
    match file.as_raw_fd() {
        FIRST_FREE.. => Ok(file),
        _closed_just_now => Ok(fcntl_dupfd_cloexec(&file, FIRST_FREE)?),
    }
}

/// Sees to it that the next descriptors to be opened are none of the three.
pub fn plug_standard_descriptors() -> io::Result<()> {
    match (0..FIRST_FREE).any(is_closed) {
        true => plug(),
        false => Ok(()),
    }
}

fn is_closed(descriptor: RawFd) -> bool {
    // SAFETY: the call only reads the descriptor's flags, and fails if there is none.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) == -1 }
}

/// Fills those that are closed, for good.
fn plug() -> io::Result<()> {
    let open = |path, flags| rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty());
    loop {
        // A jail may have no devices. Writes to a folder fail, as they did while it was closed.
        let plug = open("/dev/null", OFlags::RDWR).or_else(|_| open("/", OFlags::RDONLY))?;
        if plug.as_raw_fd() >= FIRST_FREE {
            return Ok(());
        }
        _ = plug.into_raw_fd();
    }
}
