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
mod failure;
mod fork;
mod handle;
mod kept;
mod locks;
mod logger;
mod object;
mod operation;
mod options;
#[doc(hidden)]
pub mod replica;
mod report;
mod resident;
mod runtime;
mod stack;
mod state;
mod store;
mod stored;
mod task;

pub use handle::Handle;
pub use locks::commit::op_commit;
pub use locks::lock::{Lock, LockReadGuard, LockWriteGuard};
pub use logger::Logging;
pub use object::{Pending, ReadGuard};
pub use operation::clock::with_clock;
pub use operation::frame::{now, random};
#[cfg(feature = "rand")]
pub use operation::rand::rng;
#[cfg(feature = "uuid")]
pub use operation::uuid::{uuid_v4, uuid_v7};
pub use options::{Durability, Options, Progress, ReplayCheck, Snapshots};
pub use pronto_alloc::Allocator;
pub use pronto_derive::{Persistent, persistent};
#[doc(inline)]
pub use pronto_files::error::{CallRange, Divergence, Error, Result};
#[doc(inline)]
pub use pronto_files::scrub::ScrubReport;
pub use report::{Recovery, Source, Stats};
pub use state::{Foreign, Persistent};
pub use store::Store;
pub use task::{Step, StepId, Task};

/// What almost every program needs.
pub mod prelude {
    pub use crate::{Handle, Persistent, Store, persistent};
}

/// What the macros' output refers to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use pronto_codec as codec;
    pub use serde::de::DeserializeOwned;
    pub use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub use crate::__outcome_of as outcome_of;
    pub use crate::handle::Wrapper;
    pub use crate::object::Object;
    pub use crate::state::{
        Callee, Caller, Decoder, Dispatched, Function, Inspector, Keys, Lend, Listed, MainBlock,
        MainBlocks, Method, Order, Outcome, Part, Peel, Persistent, Probe, Query, Reading, Remote,
        RemotePart, Restorer, Returned, Root, RootStep, Shape, TypeOf, Unchecked, Undecodable,
        Undigested, Unexamined, Unpeeled, Unprobed, Unrooted, Unseen, Unsendable, Upgrader,
        Variants, Whole, Wire, count_rows, join_rows, unknown_method,
    };
}

/// What Pronto's own tests look into. It may change in any release.
#[cfg(feature = "simulator")]
#[doc(hidden)]
pub mod __testing {
    pub use crate::operation::frame::{Frame, Mode};
    pub use crate::state::*;
}
