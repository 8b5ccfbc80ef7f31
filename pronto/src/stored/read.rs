//! Builds a state from a checkpoint.

use std::io;
use std::sync::Arc;

use pronto_alloc::Heap;
use pronto_codec::{self as codec, Adapter, ByteSum};
use pronto_files::error::{IoContext, Problem, Result};
use pronto_files::journal::checkpoint::Reader;
use pronto_files::journal::{CheckpointRef, Folder, Repair};

use super::print::sharing;
use crate::operation::frame::{Frame, Mode};
use crate::resident::{Resident, guarded};
use crate::state::{self, Root};

/// Whether `state`, which was read from `checkpoint`, would be written as the same bytes in some
/// order. It would not if reading it made up a value, such as the default of a new field.
pub fn is_as_stored<T: Root>(
    folder: &Folder,
    checkpoint: CheckpointRef,
    state: &T,
) -> Result<bool> {
    let (mut stored, mut now) = (ByteSum::default(), ByteSum::default());
    let mut reader = io::BufReader::with_capacity(256 << 10, Reader::open(folder, checkpoint)?);
    io::copy(&mut reader, &mut stored).doing("read", &folder.data_path(checkpoint.file))?;
    let written = sharing(&folder.object, state).and_then(|_| {
        guarded(&folder.object, "serialize", || {
            codec::write_state(state, &mut now)
        })
    });
    Ok(matches!(written, Ok(Ok(()))) && now == stored)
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
    read_through(folder, checkpoint, heap, None)
}

/// As [`read`], for a checkpoint that another version of the program may have written.
pub fn read_through<T: Root>(
    folder: &Folder,
    checkpoint: CheckpointRef,
    heap: Option<Heap>,
    adapter: Option<&Adapter>,
) -> Result<Read<T>> {
    let mut reader = Reader::open(folder, checkpoint)?;
    let (len, droppable) = (reader.remaining(), state::droppable::<T>());
    let decoded = guarded(&folder.object, "deserialize", || {
        let _scope = heap.as_ref().map(Heap::enter);
        let _frame = Frame::enter(Mode::Building, None);
        match adapter {
            None => codec::read_state::<T>(&mut reader, len, &droppable),
            Some(adapter) => state::read_adapted(&mut reader, len, &droppable, adapter),
        }
        .map(Box::new)
    })?;
    match decoded.map_err(codec::Error::into_io) {
        Ok(state) => Ok(Read {
            resident: Resident::new(state, heap.map(Arc::new)),
            repair: reader.into_repair(),
        }),
        Err(Ok(error)) => Err(error).doing("read", &folder.data_path(checkpoint.file)),
        Err(Err(error)) => Err(Problem::Incompatible {
            object: folder.object.clone(),
            reason: error.to_string(),
        }
        .into_error()),
    }
}
