//! Runs a [`pronto`] object on several machines, so that it outlives any minority of them.
//!
//! The struct and its `#[persistent]` impl stay as they are. Each machine runs a [`Node`], a
//! [`Cluster`] adds and removes nodes, and a [`Client`] has the struct's methods as async calls.
//!
//! ```
//! use pronto::prelude::*;
//! use pronto_raft::{Cluster, Node};
//!
//! #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
//! struct Counter(u64);
//!
//! #[persistent]
//! impl Counter {
//!     pub fn add(&mut self, amount: u64) -> u64 {
//!         self.0 += amount;
//!         self.0
//!     }
//!     pub fn get(&self) -> u64 {
//!         self.0
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> pronto_raft::Result<()> {
//! # let [a, b] = [(); 2].map(|()| tempfile::tempdir().unwrap());
//! let first = Node::options().bootstrap::<PCounter>(&a, "127.0.0.1:0", &Counter::default())?;
//! let second = Node::options().start::<PCounter>(&b, "127.0.0.1:0")?;
//!
//! let cluster = Cluster::new([first.address()])?;
//! cluster.add(second.address()).await?;
//!
//! let counter = cluster.client::<PCounter>();
//! counter.add(5).await?;
//! assert_eq!(counter.get().await?, 5);
//! # Ok(())
//! # }
//! ```
//!
//! Nodes and clusters run on threads of their own, so the futures need no particular runtime.

#![forbid(unsafe_code)]

#[cfg(panic = "abort")]
compile_error!(
    "pronto-raft needs panic = \"unwind\": a call that aborts would stop every node, at every restart"
);

mod client;
mod consensus;
mod entry;
mod error;
mod machine;
mod model;
mod net;
mod node;
mod schema;
mod status;
mod storage;
mod value;

pub use client::{Client, Cluster, Reply};
pub use error::{Error, Result};
pub use net::Tls;
#[cfg(fuzzing)]
pub use net::fuzzing;
pub use node::{Node, Options};
pub use status::{Member, Role, Status};

/// A handle type, such as `PBank`, whose object can be replicated.
///
/// Every handle is one, unless its methods take or return a type parameter that serde does not know.
pub trait Replicated: pronto::Handle<State: pronto::replica::types::Remote> {}

impl<H: pronto::Handle<State: pronto::replica::types::Remote>> Replicated for H {}
