//! Make an ordinary Rust struct survive crashes.

#![deny(unsafe_code)]

pub mod codec;

pub mod image;

pub mod logger;

pub mod parity;

pub mod state;

pub mod storage;

pub use pronto_alloc::Allocator;
