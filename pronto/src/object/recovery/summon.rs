//! Has a [kept](crate::kept) build replay an object's calls, and takes the state that it sends.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use pronto_files::error::{Divergence, Error, IoContext, Result};
use pronto_files::journal::checkpoint::Writer;
use pronto_files::journal::{CheckpointRef, FileId, Folder, Kind, Manifest};
use pronto_files::storage::{Access, KeptFile, KeptFiles, Layered, MemoryDisk};

use super::goal::Goal;
use super::load::{self, Loaded};
use crate::kept::wire::{Reply, Request};
use crate::kept::{Miss, OldBuild};
use crate::options::{Options, Progress};
use crate::state::Root;

/// How long the old build may stand still, and a second more for each 10 MB that it has to read.
const PATIENCE: Duration = Duration::from_secs(30);

/// The state of an old build, as a checkpoint.
pub struct Handed {
    /// The calls that it replayed.
    pub replayed: u64,
    checkpoint: CheckpointRef,
    /// How that went, if not as the calls had.
    pub divergence: Option<Divergence>,
    draft: Draft,
}

impl Handed {
    /// The checkpoint, unless it is in memory alone.
    pub fn file(&self) -> Option<CheckpointRef> {
        self.draft.is_on_disk.then_some(self.checkpoint)
    }

    /// As [`Handed::file`], for a manifest to name.
    pub fn take_file(&mut self) -> Option<CheckpointRef> {
        self.draft.is_taken = true;
        self.file()
    }
}

/// The files of a checkpoint, which go with this unless they are taken.
struct Draft {
    folder: Folder,
    file: FileId,
    is_on_disk: bool,
    is_taken: bool,
}

impl Drop for Draft {
    fn drop(&mut self) {
        let Self { folder, file, .. } = &*self;
        if !self.is_taken {
            // What is left is swept away with all else that no manifest names.
            _ = folder.disk.remove(&folder.data_path(*file));
            _ = folder.disk.remove(&folder.sidecar_path(*file));
        }
    }
}

/// Why there is no [`Handed`].
pub enum Failure {
    Missed(Miss),
    /// The old build's replay stopped at a call.
    Refused(Error),
    /// The checkpoint could not be written.
    Unwritten(Error),
}

impl From<Miss> for Failure {
    fn from(miss: Miss) -> Self {
        Self::Missed(miss)
    }
}

/// Has the old build replay its calls. The checkpoint goes into the object's folder, where the old
/// build reads it back, or else into memory.
pub fn ask(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    request: &Request,
    is_on_disk: bool,
) -> Result<Handed, Failure> {
    let patience = PATIENCE + Duration::from_secs(manifest.checkpoint().size / 10_000_000);
    let mut build = OldBuild::start(folder, request.mark, options, patience)?;
    _ = build.channel().send(request);
    let object = &folder.object;
    let failure = |reply| match reply {
        Reply::Refused { at, advice } => {
            Failure::Refused(at.in_object(object).into_error(advice.leak()))
        }
        Reply::Failed {
            reason,
            may_pass: true,
        } => Miss::Interrupted(format!("it failed: {reason}")).into(),
        Reply::Failed { reason, .. } => Miss::Unavailable(format!("it failed: {reason}")).into(),
        _ => Miss::Unavailable("it answered out of turn".to_owned()).into(),
    };
    let (replayed, divergence) = loop {
        match build.receive()? {
            Reply::Progress { replayed, total } => {
                let progress = Progress {
                    object,
                    replayed,
                    total,
                };
                options
                    .on_progress
                    .as_ref()
                    .inspect(|report| report(&progress));
            }
            Reply::Replayed { calls, divergence } => break (calls, divergence),
            other => return Err(failure(other)),
        }
    };
    let in_memory = || Folder {
        disk: Arc::new(MemoryDisk::default()),
        path: "/".into(),
        object: object.clone(),
    };
    let draft = Draft {
        folder: if is_on_disk {
            folder.clone()
        } else {
            in_memory()
        },
        file: FileId {
            number: manifest
                .files()
                .map(|file| file.number + 1)
                .max()
                .unwrap_or(1),
            salt: pronto_files::entropy::word(),
            kind: Kind::Checkpoint,
        },
        is_on_disk,
        is_taken: false,
    };
    let path = draft.folder.data_path(draft.file);
    let mut writer =
        Writer::create(&draft.folder, draft.file, request.until).map_err(Failure::Unwritten)?;
    loop {
        match build.receive()? {
            Reply::Bytes => {
                let written = writer.write_all(&build.receive_bytes()?);
                written.doing("write", &path).map_err(Failure::Unwritten)?;
            }
            Reply::Done => break,
            other => return Err(failure(other)),
        }
    }
    let parity_percent = if is_on_disk {
        options.parity_percent
    } else {
        0
    };
    let checkpoint = writer.finish(parity_percent).map_err(Failure::Unwritten)?;
    if is_on_disk {
        _ = build.channel().send(&checkpoint);
        match build.receive()? {
            Reply::Done => {}
            other => return Err(failure(other)),
        }
    }
    tracing::info!(object, replayed, "a kept build replayed its calls");
    Ok(Handed {
        replayed,
        checkpoint,
        divergence: divergence.map(|it| it.in_object(object)),
        draft,
    })
}

/// Loads as if the manifest named the checkpoint that was handed over.
pub fn load_handed<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
    handed: &Handed,
) -> Result<Loaded<T>> {
    let (mut folder, mut manifest, draft) = (folder.clone(), manifest.clone(), &handed.draft);
    manifest.checkpoints.push(handed.checkpoint);
    if !draft.is_on_disk {
        let file = draft
            .folder
            .open(&draft.folder.data_path(draft.file), Access::Read)?;
        let files = KeptFiles::from([(folder.data_path(draft.file), KeptFile::new(file, 0))]);
        folder.disk = Layered::stack(folder.disk, files);
    }
    let mut loaded = load::load::<T>(&folder, &manifest, options, goal)?;
    let found = &mut loaded.replay.findings.divergence;
    if let Some(first) = handed.divergence.clone() {
        let calls = first.calls + found.as_ref().map_or(0, |later| later.calls);
        *found = Some(first.counting(calls));
    }
    Ok(loaded)
}
