//! Make an ordinary Rust struct survive crashes, at close to in-memory speed.
//!
//! Derive [`Persistent`](derive@Persistent) on a struct and put [`#[persistent]`](macro@persistent)
//! on its impl. Each call of a `&mut self` method through the generated handle is then logged, and
//! a [`Store`] brings the struct back after a restart.
//!
//! ```
//! use pronto::prelude::*;
//! use serde::{Deserialize, Serialize};
//! use std::collections::BTreeMap;
//!
//! #[derive(Default, Serialize, Deserialize, Persistent)]
//! struct Bank {
//!     accounts: BTreeMap<String, u64>,
//! }
//!
//! #[persistent] // generates the handle `PBank`
//! impl Bank {
//!     pub fn deposit(&mut self, who: &str, amount: u64) -> u64 {
//!         let balance = self.accounts.entry(who.to_owned()).or_default();
//!         *balance += amount;
//!         *balance
//!     }
//!     pub fn balance(&self, who: &str) -> u64 {
//!         self.accounts.get(who).copied().unwrap_or(0)
//!     }
//! }
//!
//! # let dir = tempfile::tempdir().unwrap();
//! let store = Store::open(&dir)?;
//! let bank: PBank = store.get_or_create("bank")?;
//! bank.deposit("savings", 5)?;
//! assert_eq!(bank.balance("savings")?, 5);
//! assert_eq!(bank.read()?.accounts.len(), 1);
//! # Ok::<(), pronto::Error>(())
//! ```
//!
//! Recovery runs the logged calls again, so an operation must depend only on the state, its
//! arguments, [`now`] and [`random`]. [`Handle`] has the calls that every handle shares, [`Options`]
//! the settings, and [`Allocator`] turns on heap images, which make a restart as fast as reading a
//! file.

#![deny(unsafe_code)]

// Generated code names this crate from outside.
extern crate self as pronto;

#[doc(hidden)]
pub mod __hints;
mod background;
mod chance;
mod failure;
mod fork;
mod handle;
mod kept;
mod logger;
mod object;
mod options;
mod report;
mod state;
mod store;
mod task;
mod thread;

use pronto_codec as codec;
use pronto_files::{entropy, error, image, journal, layout, scrub, storage};

#[cfg(feature = "rand")]
pub use chance::rand::rng;
#[cfg(feature = "uuid")]
pub use chance::uuid::{uuid_v4, uuid_v7};
#[doc(inline)]
pub use error::{CallRange, Divergence, Error, Result};
pub use handle::Handle;
pub use logger::Logging;
pub use object::{Pending, ReadGuard};
pub use options::{Durability, Options, ReplayCheck, Snapshots};
pub use pronto_alloc::Allocator;
pub use pronto_derive::{Persistent, persistent};
pub use report::{Progress, Recovery, ScrubReport, Source, Stats};
pub use state::{Foreign, Persistent};
pub use store::Store;
pub use task::{Step, StepId, Task};
pub use thread::clock::with_clock;
pub use thread::frame::{now, op_commit, random};
pub use thread::lock::{Lock, LockReadGuard, LockWriteGuard};

/// What almost every program needs.
pub mod prelude {
    pub use crate::{Handle, Persistent, Store, persistent};
}

/// What the macros' output and Pronto's other crates refer to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use pronto_codec as codec;
    pub use serde::de::DeserializeOwned;
    pub use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub use crate::__outcome_of as outcome_of;
    pub use crate::handle::Wrapper;
    pub use crate::object::Object;
    pub use crate::state::*;

    /// What a replica builds its storage and its state machine from.
    pub mod replica {
        pub use crate::object::open::check_type;
        pub use crate::object::{resident, stored};
        pub use crate::thread::frame::{Frame, Mode};
    }
}
