//! Make an ordinary Rust struct survive crashes.

#![deny(unsafe_code)]

// Generated code names this crate from outside.
extern crate self as pronto;

pub mod codec;

pub mod image;

pub mod logger;

pub mod parity;

pub mod state;

pub mod storage;

pub use pronto_alloc::Allocator;
pub use pronto_derive::{Persistent, persistent};
pub use state::{Foreign, Persistent};

/// What the macros' output refers to. Not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use serde::de::DeserializeOwned;
    pub use serde::{Deserialize, Serialize};

    pub use crate::codec;
    pub use crate::state::*;
}
