//! Typed checkpoints. One is read back and compared with its source before a manifest names it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pronto_alloc::Heap;

use super::proof::Proof;
use super::resident::{Resident, guarded};
use crate::codec::{self, Adapter, ByteSum, Digest, ErrorKind};
use crate::error::{Error, IoContext, Problem, Result};
use crate::journal::checkpoint::{Reader, Writer};
use crate::journal::folder::{FileId, Folder};
use crate::journal::manifest::CheckpointRef;
use crate::journal::mend::Repair;
use crate::state::{self, Root};
use crate::thread::aside::{Aside, Waited};
use crate::thread::frame::{Frame, Mode};

/// The error for a value that the codec refused.
pub fn unstorable(object: &str, error: &codec::Error) -> Error {
    let (object, reason) = (object.to_owned(), error.to_string());
    match error.kind() {
        ErrorKind::TooDeep => Problem::TooDeep { object, reason }.into_error(),
        ErrorKind::TooLarge => Problem::TooLarge { object, reason }.into_error(),
        _ => Problem::Unstorable { object, reason }.into_error(),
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
pub(super) fn sharing<T: Root>(object: &str, state: &T) -> Result<state::Sharing> {
    state::sharing(state).map_err(|reason| {
        Problem::Unstorable {
            object: object.to_owned(),
            reason,
        }
        .into_error()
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

/// Why a state was not serialised.
pub(super) enum Fault {
    State(Error),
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

/// Passes bytes on until a limit is spent.
struct Budget<'a> {
    out: &'a mut dyn io::Write,
    left: Option<u64>,
}

impl io::Write for Budget<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.left = self.left.and_then(|it| it.checked_sub(bytes.len() as u64));
        self.left.ok_or(io::ErrorKind::FileTooLarge)?;
        self.out.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes `state` to `out`, and takes its proof. `None` if it is larger than `limit`.
pub(super) fn serialise<T: Root>(
    object: &str,
    state: &T,
    out: &mut dyn io::Write,
    limit: u64,
) -> Result<Option<Proof>, Fault> {
    let (sharing, left) = (sharing(object, state).map_err(Fault::State)?, Some(limit));
    let mut budget = Budget { out, left };
    let written = guarded(object, "serialize", || {
        codec::write_state(state, &mut budget)
    });
    match written
        .map_err(Fault::State)?
        .map_err(codec::Error::into_io)
    {
        Ok(()) => Proof::of(object, state, sharing)
            .map(Some)
            .map_err(Fault::State),
        Err(_) if budget.left.is_none() => Ok(None),
        Err(Ok(error)) => Err(Fault::Io(error)),
        Err(Err(error)) => Err(Fault::State(unstorable(object, &error))),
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
    let (start, mut writer) = (Instant::now(), Writer::create(folder, file, calls)?);
    let proof = serialise(&folder.object, state, &mut writer, limit);
    let proof = proof.map_err(|fault| fault.at(&folder.data_path(file)))?;
    Ok(proof.map(|proof| Written::new(folder, writer, proof, start.elapsed())))
}

/// As [`write_within`], with no limit.
pub(super) fn write_whole<'a, T: Root>(
    folder: &'a Folder,
    file: FileId,
    calls: u64,
    state: &T,
) -> Result<Written<'a>> {
    Ok(write_within(folder, file, calls, state, u64::MAX)?.expect("there is no limit"))
}

/// Writes a state that nothing else needs, and frees it before reading it back.
pub fn write<T: Root>(
    folder: &Folder,
    file: FileId,
    calls: u64,
    resident: Resident<T>,
    parity_percent: u8,
) -> Result<CheckpointRef> {
    let written = write_whole(folder, file, calls, resident.state())?;
    drop(resident);
    written.finish::<T>(parity_percent)
}

/// A checkpoint that is written, but neither synced nor checked.
pub struct Written<'a> {
    folder: &'a Folder,
    writer: Writer<'a>,
    proof: Box<Proof>,
    /// How long serialising took.
    took: Duration,
}

impl<'a> Written<'a> {
    pub(super) fn new(
        folder: &'a Folder,
        writer: Writer<'a>,
        proof: Proof,
        took: Duration,
    ) -> Self {
        Self {
            folder,
            writer,
            proof: Box::new(proof),
            took,
        }
    }

    /// Its bytes.
    pub fn size(&self) -> u64 {
        self.writer.size()
    }

    /// Makes the checkpoint durable, and shows that it gives back the state it was made from.
    pub fn finish<T: Root>(self, parity_percent: u8) -> Result<CheckpointRef> {
        let checkpoint = self.writer.finish(parity_percent)?;
        self.proof.check::<T>(self.folder, checkpoint)?;
        Ok(checkpoint)
    }

    /// As [`Written::finish`], for a background thread, which does not wait for the user's code for ever.
    pub(super) fn finish_aside<T: Root>(
        self,
        parity_percent: u8,
        aside: &Aside,
        closing: &AtomicBool,
    ) -> Result<CheckpointRef> {
        const FOR_DESERIALIZE: Duration = Duration::from_secs(60);
        const FOR_DROP: Duration = Duration::from_secs(2);
        let checkpoint = self.writer.finish(parity_percent)?;
        let (folder, proof, Folder { path, object, .. }) =
            (self.folder.clone(), self.proof, self.folder);
        let check = move |answer: &dyn Fn(Result<()>)| {
            let copy = proof.check::<T>(&folder, checkpoint);
            answer(copy.as_ref().map(drop).map_err(Error::clone));
        };
        let gives_up = |waited: Waited| {
            let is_hurried = waited.has_answer || closing.load(Relaxed);
            waited.time
                > self.took * 40
                    + if is_hurried {
                        FOR_DROP
                    } else {
                        FOR_DESERIALIZE
                    }
        };
        let checked = aside.run(check, gives_up).doing("check", path)?;
        if aside.is_held_up() && !closing.load(Relaxed) {
            super::divergence::say(&format_args!(
                "{object:?} gets no checkpoint in the background while a `Deserialize` or a `Drop` of \
                 its state is stuck, as one that prints is while another thread holds stdout"
            ));
        }
        checked.unwrap_or_else(|| Err(Problem::Closed { path: path.clone() }.into_error()))?;
        Ok(checkpoint)
    }
}

/// Whether `state`, which was read from `checkpoint`, would be written as the same bytes in some
/// order. It would not if reading it made up a value, such as the default of a new field.
pub(super) fn is_as_stored<T: Root>(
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
