//! Systems on which no build is kept.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pronto_files::journal::Folder;
use pronto_files::layout::Layout;

use super::wire::{Channel, Reply};
use super::{Miss, Served};
use crate::options::Options;
use crate::runtime::Runtime;

/// Keeps nothing.
pub struct Keeper;

impl Keeper {
    pub fn new(_: &Arc<Runtime>, _: &Layout) -> Arc<Self> {
        Arc::new(Self)
    }

    pub fn has_this_build(_: &Layout) -> bool {
        false
    }

    pub fn start(&self) {}

    pub fn note_open(&self, _: &Folder) {}

    pub fn give_room(&self) {}

    pub fn announce_close(&self) {}

    pub fn close(&self) {}
}

pub fn offer<S: Served>() {
    _ = S::SERVICE;
}

/// There never is one.
pub enum OldBuild {}

impl OldBuild {
    pub fn start(_: &Folder, _: u64, _: &Options, _: Duration) -> Result<Self, Miss> {
        Err(Miss::Unavailable("this system keeps no builds".to_owned()))
    }

    pub fn set_aside(_: &Folder, _: u64, _: impl FnOnce() -> Option<PathBuf>) -> Option<PathBuf> {
        None
    }

    pub fn channel(&self) -> &Channel {
        match *self {}
    }

    pub fn receive(&mut self) -> Result<Reply, Miss> {
        match *self {}
    }

    pub fn receive_bytes(&mut self) -> Result<Vec<u8>, Miss> {
        match *self {}
    }
}
