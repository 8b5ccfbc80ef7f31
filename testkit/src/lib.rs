//! What the tests of Pronto's crates share: a simulated disk, seeds, child processes and a look at
//! a store's files.

mod child;
mod files;
pub mod sim;

pub use child::{Child, child_role, say};
pub use files::{contents, copy_dir, files, files_ending, flip_byte, total_size};
pub use tempfile::TempDir;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")),
    )
}

/// The seed of this run: `PRONTO_SEED`, or a fixed one.
pub fn seed() -> u64 {
    setting("PRONTO_SEED").unwrap_or(1)
}

/// A generator seeded by [`seed`]. The seed is printed, so a failing test shows it.
pub fn rng() -> fastrand::Rng {
    println!("PRONTO_SEED={}", seed());
    fastrand::Rng::with_seed(seed())
}

/// How many rounds to run: `PRONTO_ROUNDS`, or `quick`.
pub fn rounds(quick: u64) -> u64 {
    setting("PRONTO_ROUNDS").unwrap_or(quick)
}

/// A folder that is deleted when it is dropped.
pub fn temp_dir() -> TempDir {
    tempfile::tempdir().expect("a temporary folder")
}

/// Polls until `condition` holds. The limit is only there to turn a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed().as_secs() < 120, "never happened: {what}");
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}
