//! Sidecars: checksums and Reed-Solomon parity for a growing, immutable, synced prefix of a file.
//!
//! A [`Sidecar`] writes one, [`inspect`] checks a file against it and works out repairs, and
//! [`Patched`] reads the file as repaired. `docs/internals/parity.md` has the layout and the
//! arithmetic.
//!
//! A header names only records that are already durable, and nothing it names is overwritten until
//! a later header is durable. A repair is offered only if its whole stripe then matches a digest.

pub(crate) mod blocks;
mod code;
mod header;
mod inspect;
mod layout;
mod patched;
mod record;
mod sidecar;
#[cfg(test)]
mod tests;

pub use header::{coverage, percent};
pub use inspect::{Findings, inspect};
pub use patched::{Patch, Patched};
pub use sidecar::Sidecar;

/// The parity that files get by default, in percent of their data.
pub const USUAL_PERCENT: u8 = 3;

/// How much of a data file is synced and protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// The length of the covered prefix.
    pub bytes: u64,
    /// The number of calls that goes with it. A sidecar only keeps it.
    pub calls: u64,
}
