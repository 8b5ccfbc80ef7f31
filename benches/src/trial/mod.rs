//! A trial is what one child process does. This side of the suite runs in that process.
//!
//! A trial never closes its store: the process ends as if it had crashed, and a second process
//! opens the files and checks them.

pub mod bare;
pub mod map;
mod meter;
pub mod objects;

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use pronto::{Durability, Handle, Logging, Snapshots, Store};
use serde::{Deserialize, Serialize};

use self::bare::Bare;
use self::map::{MapJob, Restart};
use self::meter::Meter;
use self::objects::{Heap, Push, Work};
use crate::peers::Peer;
use crate::sample::Sample;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Auto,
    Sync,
    Async,
    Shared,
}

impl Mode {
    pub const FIXED: [Self; 3] = [Self::Sync, Self::Async, Self::Shared];
}

/// How Pronto differs from its defaults with its allocator installed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    pub system_allocator: bool,
    pub mode: Mode,
    pub power: bool,
    pub no_parity: bool,
    pub no_snapshots: bool,
}

impl Setup {
    pub fn without_allocator(mut self) -> Self {
        self.system_allocator = true;
        self
    }

    pub fn without_snapshots(mut self) -> Self {
        self.no_snapshots = true;
        self
    }

    pub fn logging(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Opens the store's one object.
    pub fn open<H: Handle<State: Default>>(self, dir: &Path) -> Result<H> {
        let mut options = Store::options().logging(match self.mode {
            Mode::Auto => Logging::Auto,
            Mode::Sync => Logging::Sync,
            Mode::Async => Logging::Async,
            Mode::Shared => Logging::Shared(1),
        });
        if self.power {
            options = options.durability(Durability::Power);
        }
        if self.no_parity {
            options = options.parity_percent(0);
        }
        if self.no_snapshots {
            options = options.snapshots(Snapshots::Manual);
        }
        let store = options.open(dir)?;
        stores().push(store.clone());
        Ok(store.get_or_create("object")?)
    }
}

/// The stores that this process has opened. They stay open unless a step closes them.
fn stores() -> MutexGuard<'static, Vec<Store>> {
    static STORES: Mutex<Vec<Store>> = Mutex::new(Vec::new());
    STORES.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Trial {
    Map(MapJob),
    Restart(Restart),
    Push(Push),
    Work(Work),
    Heap(Heap),
    Bare(Bare),
}

impl Trial {
    /// Pronto's settings, if it is the contender.
    pub fn setup(&self) -> Option<Setup> {
        match self {
            Self::Map(map) | Self::Restart(Restart { map, .. }) => map.engine.setup(),
            Self::Push(push) => push.setup,
            Self::Work(work) => Some(work.setup),
            Self::Heap(_) => Some(Setup::default().without_snapshots()),
            Self::Bare(_) => None,
        }
    }

    pub fn peer(&self) -> Option<&'static Peer> {
        match self {
            Self::Map(map) => map.engine.peer(),
            _ => None,
        }
    }

    /// Whether it leaves data for [`Self::check`].
    pub fn is_durable(&self) -> bool {
        match self {
            Self::Map(map) => map.engine.is_durable(),
            other => other.setup().is_some(),
        }
    }

    pub fn run(&self, dir: &Path) -> Result<Sample> {
        let mut meter = Meter::new(dir);
        match self {
            Self::Map(job) => job.run(&mut meter),
            Self::Restart(job) => job.run(&mut meter),
            Self::Push(job) => job.run(&mut meter),
            Self::Work(job) => job.run(&mut meter),
            Self::Heap(job) => job.run(&mut meter),
            Self::Bare(job) => job.run(&mut meter),
        }?;
        Ok(meter.sample)
    }

    /// Opens what the run that gave `sample` left, and fails unless every write is there.
    pub fn check(&self, dir: &Path, sample: &Sample) -> Result<()> {
        match self {
            Self::Map(map) | Self::Restart(Restart { map, .. }) => map.check(dir, sample),
            Self::Push(job) => job.check(dir),
            Self::Work(job) => job.check(dir),
            Self::Heap(job) => job.check(dir),
            Self::Bare(_) => Ok(()),
        }
    }
}
