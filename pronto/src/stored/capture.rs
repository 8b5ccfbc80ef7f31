//! Takes a live state into a checkpoint, holding its operations back as briefly as can be.
//!
//! A small state is serialised into memory during a pause. A larger one is serialised by a forked
//! child while operations go on, and during a pause only if that fails or memory is short.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pronto_files::error::{Error, IoContext, Result};
use pronto_files::journal::checkpoint::Writer;
use pronto_files::journal::{FileId, Folder};

use super::proof::Sent;
use super::write::{Storable, Written, write_whole};
use crate::fork::{self, Child, Message};

/// A state up to this size is serialised in about the time that a fork takes.
const BRIEF: u64 = 512 << 10;

/// Sees a state that holds still. If that is to be the checkpoint's, it calls the function, which
/// tells how many calls the state holds.
pub type Look<'a> = dyn FnMut(&dyn Storable, &dyn Fn() -> u64) + 'a;

/// The owner of a live state.
pub trait Subject {
    /// Runs `look` while no operation runs. Before a fork no reader should either, if that can be
    /// had soon: a lock of the state's that one held would stay locked in the child.
    fn pause(&self, is_for_fork: bool, look: &mut Look<'_>) -> Result<()>;

    /// Hears that a child has sent `bytes` of the state after `calls`. An error calls it off.
    fn hear(&self, bytes: u64, calls: u64) -> Result<()>;

    /// Hears that a child has ended, which has left huge pages split.
    fn mend_pages(&self) {}
}

/// What has come of forking for one object.
#[derive(Default)]
pub struct Forks {
    rest_until: Mutex<Option<Instant>>,
}

impl Forks {
    pub(crate) fn may_try(&self) -> bool {
        self.rest_until.lock().is_none_or(|it| it <= Instant::now())
    }

    /// What went wrong with one fork is likely to go wrong with the next.
    pub(crate) fn rest(&self) {
        *self.rest_until.lock() = Some(Instant::now() + Duration::from_secs(60));
    }
}

/// Why a child gave no checkpoint.
enum Miss {
    /// A pause would fare no better.
    Failed(Error),
    Unavailable(io::Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Writes the state of `subject` as it is now to `file`. Its last checkpoint had `last_size` bytes.
pub fn capture<'a>(
    subject: &dyn Subject,
    forks: &Forks,
    folder: &'a Folder,
    file: FileId,
    last_size: u64,
) -> Result<Written<'a>> {
    let object = &folder.object;
    if last_size < BRIEF
        && let Some(written) = briefly(subject, folder, file)?
    {
        return Ok(written);
    }
    if !fork::has_memory_for_a_copy() {
        tracing::warn!(
            object,
            "operations wait for a checkpoint, as a fork could reach the memory limit"
        );
    } else if forks.may_try() {
        let written = by_child(subject, folder, file);
        subject.mend_pages();
        match written {
            Ok(written) => return Ok(written),
            Err(Miss::Failed(error)) => return Err(error),
            Err(Miss::Unavailable(error)) => {
                tracing::warn!(object, %error, "operations wait for a checkpoint");
                forks.rest();
            }
        }
    }
    during(subject, false, |state, take| {
        write_whole(folder, file, take(), state)
    })?
}

fn during<R>(
    subject: &dyn Subject,
    is_for_fork: bool,
    mut look: impl FnMut(&dyn Storable, &dyn Fn() -> u64) -> R,
) -> Result<R> {
    let mut seen = None;
    subject.pause(is_for_fork, &mut |state, take| {
        seen = Some(look(state, take))
    })?;
    Ok(seen.expect("a pause that succeeds has had its look"))
}

/// `None` if the state turns out to be too large.
fn briefly<'a>(
    subject: &dyn Subject,
    folder: &'a Folder,
    file: FileId,
) -> Result<Option<Written<'a>>> {
    let (path, mut bytes) = (folder.data_path(file), Vec::new());
    let taken = during(subject, false, |state, take| {
        let proof = state.serialise(&folder.object, &mut bytes, BRIEF);
        proof.map(|proof| proof.map(|proof| (proof, take())))
    })?;
    let Some((proof, calls)) = taken.map_err(|fault| fault.at(&path))? else {
        return Ok(None);
    };
    let mut writer = Writer::create(folder, file, calls)?;
    writer.write_all(&bytes).doing("write", &path)?;
    Ok(Some(Written::new(folder, writer, proof, Duration::ZERO)))
}

fn by_child<'a>(
    subject: &dyn Subject,
    folder: &'a Folder,
    file: FileId,
) -> Result<Written<'a>, Miss> {
    let (object, path, start) = (&folder.object, folder.data_path(file), Instant::now());
    let forked = during(subject, true, |state, take| {
        let child = Child::spawn(|out| Sent::of(state.serialise(object, out, u64::MAX)));
        child.map(|child| (child, take()))
    })?;
    let (mut child, calls) = forked.map_err(Miss::Unavailable)?;
    let mut writer = Writer::create(folder, file, calls)?;
    let proof = loop {
        match child.receive().map_err(Miss::Unavailable)? {
            Message::Bytes(bytes) => writer.write_all(bytes).doing("write", &path)?,
            Message::Done(sent) => break sent.into_proof(object)?,
        }
        subject.hear(writer.size(), calls)?;
    };
    Ok(Written::new(folder, writer, proof, start.elapsed()))
}
