//! The files of a Pronto store, without the types that are in them.
//!
//! This crate is a part of `pronto`, and may change in any release. Each module uses only those
//! below it in this table.
//!
//! | Module | Job |
//! |---|---|
//! | [`tools`] | What the `pronto` command does to a store |
//! | [`scrub`] | Finds damage and mends it |
//! | [`layout`] | A store's folder, its lock and its objects' folders |
//! | [`journal`], [`image`] | One object's manifest, checkpoints and log; its heap on the disk |
//! | [`parity`] | Sidecars |
//! | [`error`] | The error type of all of Pronto |
//! | [`storage`] | The disk, behind traits |
//! | [`entropy`], [`forks`] | Random words; what a forked child must not take over |

#![deny(unsafe_code)]

pub mod entropy;
pub mod error;
pub mod forks;
pub mod image;
pub mod journal;
pub mod layout;
pub mod parity;
pub mod scrub;
pub mod storage;
pub mod tools;

pub use error::{CallRange, Error, Result};
