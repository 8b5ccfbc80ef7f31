//! What a checkpoint must give back, taken from the live state, and the reading that shows it does.

#![allow(unsafe_code)]

use std::any::Any;
use std::io;
use std::path::Path;

use pronto_codec::{self as codec, Inventory};
use pronto_files::error::{Error, IoContext, Problem, Result};
use pronto_files::journal::checkpoint::Reader;
use pronto_files::journal::{CheckpointRef, Folder};

use super::print::{sharing, unstorable};
use super::read::read;
use crate::fork::Heritable;
use crate::operation::frame::{Frame, Mode};
use crate::resident::{Resident, guarded, scratch_heap};
use crate::state::{self, Root, Sharing};

/// From this size on, a checkpoint is read back an item at a time.
const LARGE: u64 = 4 << 20;

/// Why a state was not serialised.
pub enum Fault {
    /// It cannot be stored.
    State(Error),
    /// The bytes found no taker.
    Io(io::Error),
}

impl Fault {
    /// The error, for bytes that went to `path`.
    pub fn at(self, path: &Path) -> Error {
        match self {
            Self::State(error) => error,
            Self::Io(error) => Err::<(), _>(error).doing("write", path).unwrap_err(),
        }
    }
}

/// A decoded state, to be dropped where that does no harm.
type Decoded = Box<dyn Any>;

/// Equal for a state and its exact copy.
#[derive(Clone, Copy)]
pub struct Proof {
    inventory: Inventory,
    /// What serde cannot see: which variants of untagged enums are in use.
    variants: u64,
    sharing: Sharing,
    read_back: fn(&Self, &Folder, CheckpointRef) -> Result<Decoded>,
}

impl Proof {
    /// The proof of `state`, whose `sharing` is known.
    pub(super) fn of<T: Root>(object: &str, state: &T, sharing: Sharing) -> Result<Self> {
        let inventory = guarded(object, "serialize", || Inventory::of(state))?;
        Ok(Self {
            inventory: inventory.map_err(|error| unstorable(object, &error))?,
            variants: state::variant_tally(state),
            sharing,
            read_back: |proof, folder, checkpoint| {
                Ok(Box::new(proof.read_back::<T>(folder, checkpoint)?))
            },
        })
    }

    /// Reads `checkpoint` back, and gives what was decoded if it is the state.
    pub(crate) fn check(&self, folder: &Folder, checkpoint: CheckpointRef) -> Result<Decoded> {
        (self.read_back)(self, folder, checkpoint)
    }

    /// A large one is read an item at a time. Only if that finds fault is it read whole, which decides.
    fn read_back<T: Root>(
        &self,
        folder: &Folder,
        checkpoint: CheckpointRef,
    ) -> Result<Resident<T>> {
        let (object, is_large) = (&folder.object, checkpoint.size >= LARGE);
        if is_large && let Some(rest) = self.check_by_items(folder, checkpoint)? {
            return Ok(rest);
        }
        let heap = is_large.then(scratch_heap::<T>).flatten();
        let copy = match read::<T>(folder, checkpoint, heap) {
            Err(Error::Incompatible { reason, .. }) => return Err(inexact(object, &reason)),
            other => other?.resident,
        };
        // A cycle would hang serde, and is refused here.
        self.check_unseen(object, copy.state())?;
        let is_same = guarded(object, "serialize", || self.inventory.matches(copy.state()))?;
        match is_same.map_err(|error| unstorable(object, &error))? {
            true => Ok(copy),
            false => Err(inexact(object, LOSSY)),
        }
    }

    fn check_by_items<T: Root>(
        &self,
        folder: &Folder,
        checkpoint: CheckpointRef,
    ) -> Result<Option<Resident<T>>> {
        let (mut reader, may_thin) = (Reader::open(folder, checkpoint)?, state::thinnable::<T>());
        let (object, len) = (&folder.object, reader.remaining());
        let read = guarded(object, "deserialize", || {
            let _frame = Frame::enter(Mode::Building, None);
            self.inventory.read_back::<T>(&mut reader, len, &may_thin)
        });
        let Ok(read) = read else { return Ok(None) };
        match read.map_err(codec::Error::into_io) {
            Ok(codec::ReadBack { rest, is_same }) => {
                let rest = Resident::new(Box::new(rest), None);
                Ok((is_same && self.check_unseen(object, rest.state()).is_ok()).then_some(rest))
            }
            Err(Ok(error)) => Err(error).doing("read", &folder.data_path(checkpoint.file)),
            Err(Err(_)) => Ok(None),
        }
    }

    fn check_unseen<T: Root>(&self, object: &str, copy: &T) -> Result<()> {
        if sharing(object, copy)? != self.sharing {
            return Err(inexact(
                object,
                self.sharing.refusal().as_deref().unwrap_or(LOSSY),
            ));
        }
        match state::variant_tally(copy) == self.variants {
            true => Ok(()),
            false => Err(inexact(object, LOSSY)),
        }
    }
}

const LOSSY: &str =
    "look for untagged variants that read alike, or a lossy serde attribute or feature";

fn inexact(object: &str, reason: &str) -> Error {
    Problem::Unstorable {
        object: object.to_owned(),
        reason: format!("its state would not come back exactly from a checkpoint ({reason})"),
    }
    .into_error()
}

/// What a forked child made of the state.
#[derive(Clone, Copy)]
#[allow(
    clippy::large_enum_variant,
    reason = "it cannot point to the child's heap"
)]
pub(super) enum Sent {
    Proof(Proof),
    Refusal {
        make: fn(String, String) -> Error,
        /// The start of the reason, and then zeros.
        reason: [u8; 1024],
    },
}

// SAFETY: a proof has functions and type ids, and a sharing the names of fields, which the derive
// writes as literals.
unsafe impl Heritable for Sent {}

impl Sent {
    pub fn of(serialised: Result<Option<Proof>, Fault>) -> Self {
        let error = match serialised {
            Ok(Some(proof)) => return Self::Proof(proof),
            Err(Fault::State(error)) => error,
            // The parent has stopped listening.
            Ok(None) | Err(Fault::Io(_)) => Error::aborted(""),
        };
        let (make, text): (fn(String, String) -> Error, _) = match error {
            Error::TooDeep { reason, .. } => (
                |object, reason| Problem::TooDeep { object, reason }.into_error(),
                reason,
            ),
            Error::Unstorable { reason, .. } => (
                |object, reason| Problem::Unstorable { object, reason }.into_error(),
                reason,
            ),
            Error::Panicked { message, .. } => (
                |object, message| {
                    Problem::Panicked {
                        object,
                        method: "serialize".to_owned(),
                        message,
                    }
                    .into_error()
                },
                message,
            ),
            other => (
                |object, reason| Problem::Unstorable { object, reason }.into_error(),
                other.to_string(),
            ),
        };
        let mut reason = [0; _];
        let len = text.floor_char_boundary(reason.len());
        reason[..len].copy_from_slice(&text.as_bytes()[..len]);
        Self::Refusal { make, reason }
    }

    pub fn into_proof(self, object: &str) -> Result<Proof> {
        match self {
            Self::Proof(proof) => Ok(proof),
            Self::Refusal { make, reason } => {
                let reason = String::from_utf8_lossy(&reason);
                Err(make(
                    object.to_owned(),
                    reason.trim_end_matches('\0').to_owned(),
                ))
            }
        }
    }
}
