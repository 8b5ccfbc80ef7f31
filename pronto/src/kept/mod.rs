//! Kept builds: a store keeps the executable that logs its calls, so that a later build can have
//! that one replay them.
//!
//! The old build runs as a child that only reads. It sends the state, and its parent writes the
//! checkpoint, so the store's lock never changes hands and a child that dies has changed nothing.
//!
//! This is the only code in Pronto that runs a file from a store. SECURITY.md has the rules: those
//! for the file are enforced in `linux/shelf.rs`, and those for the way in, in `linux/entry.rs`.

#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
#[path = "linux/mod.rs"]
mod platform;
#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
#[path = "portable.rs"]
mod platform;
pub mod wire;

pub use platform::{Keeper, OldBuild, offer};

use pronto_files::journal::Folder;

use self::wire::{Channel, Request};

/// How a build replays the calls of one Rust type for a later build.
#[allow(dead_code, reason = "some systems keep no builds")]
pub struct Service {
    /// The type's mark, as manifests have it.
    pub mark: fn() -> Option<u64>,
    /// Answers a request for the object in a folder.
    pub serve: fn(&Folder, &Request, &Channel) -> std::io::Result<()>,
}

/// A type that has a [`Service`].
pub trait Served {
    /// The service.
    const SERVICE: Service;
}

/// Why the build that logged the calls gave no state.
#[derive(Debug)]
#[allow(dead_code, reason = "some systems keep no builds")]
pub enum Miss {
    /// It is not there, may not run or cannot, and another attempt would fare no better.
    Unavailable(String),
    /// It was stopped, or the machine was short of something.
    Interrupted(String),
}

#[allow(dead_code, reason = "some systems keep no builds")]
impl Miss {
    /// Sorts a failure of the system by whether it may pass.
    fn cannot(action: &str, error: &std::io::Error) -> Self {
        use libc::{EAGAIN, EINTR, EMFILE, ENFILE, ENOBUFS, ENOMEM, ETXTBSY};
        let reason = format!("it cannot {action}: {error}");
        match error.raw_os_error() {
            Some(EAGAIN | EINTR | EMFILE | ENFILE | ENOBUFS | ENOMEM | ETXTBSY) => {
                Self::Interrupted(reason)
            }
            _ => Self::Unavailable(reason),
        }
    }
}
