//! Kept builds on Linux.

mod elf;
mod entry;
mod keeper;
mod old_build;
mod program;
mod room;
mod securing;
mod shelf;

pub use entry::offer;
pub use keeper::Keeper;
pub use old_build::OldBuild;

/// The part of a manifest's mark that all types of one executable share.
fn family(mark: u64) -> u32 {
    (mark >> 32) as u32
}
