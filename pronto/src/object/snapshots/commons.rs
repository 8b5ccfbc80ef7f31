//! What the snapshots of one store's objects share: the disk, and the time that they may take.

use std::sync::OnceLock;

use parking_lot::Mutex;

use super::policy::Allowance;

/// One for each store.
#[derive(Default)]
pub struct Commons {
    /// Set once the store is open.
    pub tenants: OnceLock<Box<dyn Tenants>>,
    /// What the cheap checkpoints of its small objects may cost, and those of its large ones.
    pub(super) allowances: [Mutex<Allowance>; 2],
    /// Held through a checkpoint, if the disk might not have room for all of them at once.
    pub(super) queue: Mutex<()>,
}

/// What an object gives up for the sake of room, cheapest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sacrifice {
    /// The unused parts of its segments, and its image.
    Spares,
    /// Its log too, for a checkpoint.
    Log,
}

/// The objects of a store.
pub trait Tenants: Send + Sync {
    /// Has each object but `asker` make `sacrifice`, until there is `enough`.
    fn ask(&self, asker: &str, sacrifice: Sacrifice, enough: &dyn Fn() -> bool);
    /// Gives up the copy of this build that the store keeps.
    fn drop_build(&self);
}
