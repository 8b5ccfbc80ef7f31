//! The limits that the process is under.

use rustix::process::{Resource, getrlimit};

/// How many files the process may have open.
pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
