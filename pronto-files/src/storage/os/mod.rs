//! The operating system's file system.
//!
//! Files are created 0600 and folders 0700. Every descriptor is closed on `exec`.

mod disk;
mod entered;
mod file;
mod holder;
mod limits;
mod lock;
mod mapping;
mod names;
mod owner;
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
#[path = "tuned/mod.rs"]
mod platform;
#[cfg(not(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable))))]
#[path = "portable.rs"]
mod platform;
mod standard;
mod sync;

pub use disk::OsDisk;
pub use limits::{address_limit, descriptor_limit};
pub use lock::LOCK_FILE;
pub use standard::plug_standard_descriptors;

use std::io;

/// Repeats a system call for as long as signals interrupt it.
fn retry<T, E: Into<io::Error>>(mut call: impl FnMut() -> Result<T, E>) -> io::Result<T> {
    loop {
        match call().map_err(Into::into) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// As [`retry`], for a call that returns -1 and sets `errno`.
fn retry_raw(mut call: impl FnMut() -> libc::c_int) -> io::Result<()> {
    retry(|| match call() {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    })
}

/// Whether `error` is one of the ways in which a system says that a call is not on offer.
fn is_unsupported(error: &io::Error) -> bool {
    use libc::{EINVAL, ENOSYS, ENOTSUP, ENOTTY, EOPNOTSUPP};
    let codes = [EINVAL, ENOSYS, ENOTSUP, ENOTTY, EOPNOTSUPP];
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&code))
}

/// The error for a file system that has no `feature`, as `cause` shows.
fn lacking(feature: &str, cause: &io::Error) -> io::Error {
    let message = format!("the file system does not offer {feature} ({cause})");
    io::Error::new(io::ErrorKind::Unsupported, message)
}
