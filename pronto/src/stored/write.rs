//! Writes a state as a checkpoint, and then shows that this gives the state back.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pronto_codec as codec;
use pronto_files::error::{Error, IoContext, Problem, Result};
use pronto_files::journal::checkpoint::Writer;
use pronto_files::journal::{CheckpointRef, FileId, Folder};

use super::print::{sharing, unstorable};
use super::proof::{Fault, Proof};
use crate::background::aside::{Aside, Waited};
use crate::resident::{Resident, guarded};
use crate::state::Root;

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

/// A state of any type.
pub trait Storable {
    /// Writes it to `out`, and takes its proof. `None` if it is larger than `limit`.
    fn serialise(
        &self,
        object: &str,
        out: &mut dyn io::Write,
        limit: u64,
    ) -> Result<Option<Proof>, Fault>;
}

impl<T: Root> Storable for T {
    fn serialise(
        &self,
        object: &str,
        out: &mut dyn io::Write,
        limit: u64,
    ) -> Result<Option<Proof>, Fault> {
        serialise(object, self, out, limit)
    }
}

fn serialise<T: Root>(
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
pub fn write_within<'a>(
    folder: &'a Folder,
    file: FileId,
    calls: u64,
    state: &dyn Storable,
    limit: u64,
) -> Result<Option<Written<'a>>> {
    let (start, mut writer) = (Instant::now(), Writer::create(folder, file, calls)?);
    let proof = state.serialise(&folder.object, &mut writer, limit);
    let proof = proof.map_err(|fault| fault.at(&folder.data_path(file)))?;
    Ok(proof.map(|proof| Written::new(folder, writer, proof, start.elapsed())))
}

/// Writes `state` as the checkpoint after call `calls`.
pub fn write_whole<'a>(
    folder: &'a Folder,
    file: FileId,
    calls: u64,
    state: &dyn Storable,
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
    written.finish(parity_percent)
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
    pub fn finish(self, parity_percent: u8) -> Result<CheckpointRef> {
        let checkpoint = self.writer.finish(parity_percent)?;
        self.proof.check(self.folder, checkpoint)?;
        Ok(checkpoint)
    }

    /// As [`Written::finish`], for a background thread, which does not wait for the user's code for ever.
    pub(crate) fn finish_aside(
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
            let copy = proof.check(&folder, checkpoint);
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
            crate::report::say(&format_args!(
                "{object:?} gets no checkpoint in the background while a `Deserialize` or a `Drop` of \
                 its state is stuck, as one that prints is while another thread holds stdout"
            ));
        }
        checked.unwrap_or_else(|| Err(Problem::Closed { path: path.clone() }.into_error()))?;
        Ok(checkpoint)
    }
}
