//! What an object tells about itself.

use std::io::Write;
use std::time::Duration;

use pronto_files::error::{Divergence, Error};

use crate::logger::Logging;
use crate::options::Durability;

/// What an object was rebuilt from, before the rest of its log was replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// Its constructor: it did not exist before.
    New,
    /// Its state in serde form.
    Checkpoint,
    /// A copy of its heap.
    Image,
}

/// How an object was opened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// Where the state came from.
    pub source: Source,
    /// The calls that were replayed on top of it. A batch counts as one.
    pub replayed: u64,
    /// The calls that this build replayed though another had logged them, as that one was not
    /// [kept](crate::Options::keep_builds) or could not run. A changed constant or helper would have
    /// changed their effect.
    pub replayed_by_another_build: u64,
    /// Whether its last writer stopped without closing it. To a read-only store, a writer that is
    /// still running looks the same.
    pub crashed: bool,
    /// The files in which damage was found and repaired.
    pub repaired: u64,
    /// The bytes cut from the end of the log: a call that was in flight, or calls that a power cut
    /// caught before their sync.
    pub trimmed_bytes: u64,
    /// Why the object's image was not used, if it had one.
    pub image_passed_over: Option<String>,
    /// Set if the replay went otherwise than the calls had.
    pub divergence: Option<Divergence>,
}

/// The figures of an open object. Counts of events start when it is opened.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The number of its last call, counted from its creation. A batch counts as one.
    pub calls: u64,
    /// The number of the last call that would survive a power cut.
    pub synced_calls: u64,
    /// The size of its log.
    pub log_bytes: u64,
    /// The memory in use in its heap. It is 0 while images are off.
    pub heap_bytes: u64,
    /// The size of its newest checkpoint.
    pub checkpoint_bytes: u64,
    /// The size of its image, or 0.
    pub image_bytes: u64,
    /// How many times its log was synced.
    pub syncs: u64,
    /// How many checkpoints were written.
    pub checkpoints: u64,
    /// How many images were written.
    pub images: u64,
    /// How many times it was rebuilt from its files, to undo a call or a batch.
    pub rollbacks: u64,
    /// The longest time for which a snapshot held operations back.
    pub longest_pause: Duration,
    /// The guarantee in force: `Power` on persistent memory and after a
    /// [flush on failure](crate::Options::flush_on_failure), whatever was asked for.
    pub durability: Durability,
    /// The mode in force. Under `Auto` it is `Async` or `Sync`, by what the store's calls now do.
    pub logging: Logging,
    /// Whether its heap is on huge pages.
    pub huge_pages: bool,
    /// Why it takes no images, if it takes none.
    pub images_off: Option<String>,
    /// The last replay that went otherwise: on opening, in a rollback, or while catching up.
    pub divergence: Option<Divergence>,
    /// A failure of background work that no `sync()` or `close()` has returned yet.
    pub background_error: Option<Error>,
}

/// Writes a warning to stderr. `tracing` alone would reach only those who have a subscriber.
pub fn say(warning: &dyn std::fmt::Display) {
    _ = std::io::stderr().write_all(format!("pronto: {warning}\n").as_bytes());
}
