//! What a scrub needs from the program that has the store open.

use std::io;
use std::sync::Arc;

use super::Finding;
use crate::error::{Error, Result};
use crate::journal::log::Log;
use crate::journal::manifest::ImageRef;

/// What only an open object can do for its files.
pub trait Live: Send + Sync {
    /// Its log, unless it is read-only.
    fn log(&self) -> Option<&Log>;
    /// Replaces its checkpoints and its log by a checkpoint of the state in memory.
    fn rewrite(&self) -> Result<()>;
    /// Deletes `image`, unless a newer one has replaced it.
    fn drop_image(&self, image: ImageRef) -> Result<()>;
    /// Keeps a failure for the program to find.
    fn note(&self, failure: Error);
    /// Holds a replay against its state, and notes what comes of it. It waits until `gives_up`.
    fn verify_aside(self: Arc<Self>, gives_up: &mut dyn FnMut() -> bool) -> io::Result<()>;
}

/// The objects that a store has open.
pub trait OpenObjects: Send + Sync {
    /// Their names, and those of objects that are being opened.
    fn names(&self) -> Vec<String>;
    /// The object `name`, if it is open.
    fn live(&self, name: &str) -> Option<Arc<dyn Live>>;
    /// Runs `mend` while no other thread opens, closes or removes the object `name`.
    fn hold(&self, name: &str, mend: &dyn Fn() -> Result<Vec<Finding>>) -> Result<Vec<Finding>>;
}
