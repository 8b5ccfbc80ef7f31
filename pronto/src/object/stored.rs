//! Typed checkpoints. One is read back and compared with its source before a manifest names it.

use std::io;
use std::sync::Arc;

use pronto_alloc::Heap;

use super::policy::LEAST_IMAGE;
use super::resident::{Resident, guarded, scratch_heap};
use crate::codec::{self, Digest, ErrorKind};
use crate::error::{Error, IoContext, Result};
use crate::journal::checkpoint::{Reader, Writer};
use crate::journal::folder::{FileId, Folder};
use crate::journal::manifest::CheckpointRef;
use crate::journal::mend::Repair;
use crate::state::{self, Root};
use crate::thread::frame::{Frame, Mode};

/// The error for a value that the codec refused.
pub fn unstorable(object: &str, error: &codec::Error) -> Error {
    let (object, reason) = (object.to_owned(), error.to_string());
    match error.kind() {
        ErrorKind::TooDeep => Error::TooDeep { object, reason },
        ErrorKind::TooLarge => Error::TooLarge { object, reason },
        _ => Error::Unstorable { object, reason },
    }
}

/// Equal for states that hold the same, whatever the order of their hash maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Print {
    digest: Digest,
    /// What serde cannot see: which variants of untagged enums are in use.
    variants: u64,
    sharing: state::Sharing,
}

/// Refuses a state whose sharing no checkpoint could bring back. A cycle would hang serde.
fn sharing<T: Root>(object: &str, state: &T) -> Result<state::Sharing> {
    state::sharing(state).map_err(|reason| Error::Unstorable {
        object: object.to_owned(),
        reason,
    })
}

impl Print {
    /// The print of `state`.
    pub fn of<T: Root>(object: &str, state: &T) -> Result<Self> {
        let sharing = sharing(object, state)?;
        let digest = guarded(object, "serialize", || codec::digest(state))?;
        let digest = digest.map_err(|error| unstorable(object, &error))?;
        Ok(Self {
            digest,
            variants: state::variant_tally(state),
            sharing,
        })
    }
}

/// A checkpoint that is written, but neither synced nor checked.
pub struct Written<'a> {
    folder: &'a Folder,
    writer: Writer<'a>,
    print: Print,
}

/// Passes bytes on until a limit is spent.
struct Budget<'a, 'b> {
    writer: &'a mut Writer<'b>,
    limit: u64,
    spent: bool,
}

impl io::Write for Budget<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.spent = self.writer.size() + bytes.len() as u64 > self.limit;
        if self.spent {
            Err(io::ErrorKind::FileTooLarge.into())
        } else {
            self.writer.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes `state` as the checkpoint after call `calls`. `None` if it is larger than `limit`.
pub fn write_within<'a, T: Root>(
    folder: &'a Folder,
    file: FileId,
    calls: u64,
    state: &T,
    limit: u64,
) -> Result<Option<Written<'a>>> {
    sharing(&folder.object, state)?;
    let mut writer = Writer::create(folder, file, calls)?;
    let mut budget = Budget {
        writer: &mut writer,
        limit,
        spent: false,
    };
    match guarded(&folder.object, "serialize", || {
        codec::write_state(state, &mut budget)
    })? {
        Ok(()) => Ok(Some(Written {
            folder,
            writer,
            print: Print::of(&folder.object, state)?,
        })),
        Err(_) if budget.spent => Ok(None),
        Err(error) => match error.into_io() {
            Ok(error) => Err(error).doing("write", &folder.data_path(file)),
            Err(error) => Err(unstorable(&folder.object, &error)),
        },
    }
}

/// Writes a state that nothing else needs, and frees it before reading it back.
pub fn write<T: Root>(
    folder: &Folder,
    file: FileId,
    calls: u64,
    resident: Resident<T>,
    parity_percent: u8,
) -> Result<CheckpointRef> {
    let written = write_within(folder, file, calls, resident.state(), u64::MAX)?;
    drop(resident);
    written
        .expect("there is no limit")
        .finish::<T>(parity_percent)
}

impl Written<'_> {
    /// Makes the checkpoint durable, and shows that it gives back the state it was made from.
    pub fn finish<T: Root>(self, parity_percent: u8) -> Result<CheckpointRef> {
        let object = &self.folder.object;
        let inexact = |reason: &str| Error::Unstorable {
            object: object.clone(),
            reason: format!("its state would not come back exactly from a checkpoint ({reason})"),
        };
        let checkpoint = self.writer.finish(parity_percent)?;
        let heap = (checkpoint.size >= LEAST_IMAGE).then(scratch_heap::<T>);
        let copy = match read::<T>(self.folder, checkpoint, heap.flatten()) {
            Err(Error::Incompatible { reason, .. }) => return Err(inexact(&reason)),
            other => other?.resident,
        };
        let print = Print::of(object, copy.state())?;
        if print.sharing != self.print.sharing
            && let Some(refusal) = self.print.sharing.refusal()
        {
            return Err(inexact(&refusal));
        }
        if print != self.print {
            return Err(inexact(
                "look for untagged variants that read alike, or a lossy serde attribute",
            ));
        }
        Ok(checkpoint)
    }
}

/// A checkpoint's state.
pub struct Read<T> {
    /// The state.
    pub resident: Resident<T>,
    /// What the parity mended on the way.
    pub repair: Option<Repair>,
}

/// Builds the state of `checkpoint`, inside `heap` if there is one.
pub fn read<T: Root>(
    folder: &Folder,
    checkpoint: CheckpointRef,
    heap: Option<Heap>,
) -> Result<Read<T>> {
    let mut reader = Reader::open(folder, checkpoint)?;
    let (len, droppable) = (reader.remaining(), state::droppable::<T>());
    let decoded = guarded(&folder.object, "deserialize", || {
        let _scope = heap.as_ref().map(Heap::enter);
        let _frame = Frame::enter(Mode::Building, None);
        codec::read_state::<T>(&mut reader, len, &droppable).map(Box::new)
    })?;
    match decoded.map_err(codec::Error::into_io) {
        Ok(state) => Ok(Read {
            resident: Resident::new(state, heap.map(Arc::new)),
            repair: reader.into_repair(),
        }),
        Err(Ok(error)) => Err(error).doing("read", &folder.data_path(checkpoint.file)),
        Err(Err(error)) => Err(Error::Incompatible {
            object: folder.object.clone(),
            reason: error.to_string(),
        }),
    }
}
