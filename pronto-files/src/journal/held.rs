//! Reads an object beside a writer in another process, with no lock and at any speed.
//!
//! A writer only appends to a data file, trims its unused end and deletes it, and does the last two
//! after a manifest has said so. So a reader opens the files of one manifest before it reads any,
//! and looks at the manifest again if one is gone or short. From then on the writer cannot take
//! anything away from it.

use std::io::ErrorKind;

use super::folder::{FileId, Folder};
use super::manifest::Manifest;
use super::slots::{self, Found};
use crate::error::{Error, Result};
use crate::storage::{Access, KeptFile, KeptFiles, Layered, descriptor_limit};

/// How far back the files to be held reach.
#[derive(Clone, Copy, Debug)]
pub enum Since {
    /// To the oldest checkpoint.
    Oldest,
    /// To the last checkpoint that is not past this call.
    Call(u64),
    /// To the newest checkpoint.
    Newest,
}

/// One manifest of an object, and its files.
#[derive(Debug)]
pub struct Held {
    /// The object's folder, in which those files stay for as long as any clone of it lives.
    pub folder: Folder,
    /// The manifest.
    pub found: Found,
    /// False if there were more files than descriptors to spare.
    has_all: bool,
}

impl Held {
    /// Takes hold of the object as it is now.
    pub fn take(folder: &Folder, since: Since) -> Result<Self> {
        let mut found = settled(folder)?;
        // A further round takes a whole update of the manifest, syncs and all, between two opens.
        loop {
            let grip = Grip::on(folder, &found.manifest, since);
            if !grip.doubtful.is_empty() {
                let now = settled(folder)?;
                let is_alike = |&file| status(&now.manifest, file) == status(&found.manifest, file);
                if !grip.doubtful.iter().all(is_alike) {
                    found = now;
                    continue;
                }
            }
            let folder = Folder {
                disk: Layered::stack(folder.disk.clone(), grip.files),
                ..folder.clone()
            };
            return Ok(Self {
                folder,
                found,
                has_all: grip.has_all,
            });
        }
    }

    /// Stands for an object that no writer can have, as `manifest` had to be made up.
    pub fn made_up(folder: &Folder, manifest: Manifest) -> Self {
        let found = Found {
            manifest,
            damaged: Vec::new(),
            slots: Default::default(),
        };
        Self {
            folder: folder.clone(),
            found,
            has_all: true,
        }
    }

    /// The manifest.
    pub fn manifest(&self) -> &Manifest {
        &self.found.manifest
    }

    /// Whether `error` may be the writer's doing after all. It can still delete what was not held,
    /// or what is held on another host, and a replica may take back the end of its log.
    pub fn may_have_slipped(&self, error: &Error) -> bool {
        let is_stale = error.io_kind() == Some(ErrorKind::StaleNetworkFileHandle);
        (!self.has_all || is_stale || self.manifest().replica.is_some())
            && current(&self.folder).is_ok_and(|now| now != *self.manifest())
    }
}

/// Runs `attempt` on the object as it is now, and again if its files
/// [may have slipped](Held::may_have_slipped).
pub fn read<R>(
    folder: &Folder,
    since: Since,
    mut attempt: impl FnMut(&Held) -> Result<R>,
) -> Result<R> {
    let mut spare_attempts = 0..20;
    loop {
        let held = Held::take(folder, since)?;
        match attempt(&held) {
            Err(error) if held.may_have_slipped(&error) && spare_attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}

/// The manifest as it is on the disk now.
pub fn current(folder: &Folder) -> Result<Manifest> {
    Ok(settled(folder)?.manifest)
}

/// Reads the manifest files. One that is caught while it is overwritten looks damaged, so damage
/// counts only if their bytes are the same after the reading as before.
pub fn settled(folder: &Folder) -> Result<Found> {
    let mut before = None;
    loop {
        let outcome = slots::read(folder);
        if outcome.as_ref().is_ok_and(|found| found.damaged.is_empty()) {
            return outcome;
        }
        let after = Some(slots::paths(folder).map(|path| slots::raw(folder, &path)));
        if before == after {
            return outcome;
        }
        before = after;
    }
}

/// What a manifest says about a file.
#[derive(PartialEq)]
enum Status {
    Unknown,
    /// An unsealed segment of this size.
    Growing(u64),
    Complete,
}

fn status(manifest: &Manifest, file: FileId) -> Status {
    match manifest.segments.iter().find(|it| it.file == file) {
        Some(segment) if segment.sealed.is_none() => Status::Growing(segment.size),
        _ if manifest.files().any(|named| named == file) => Status::Complete,
        _ => Status::Unknown,
    }
}

/// The files that a reader may need, those first that the writer will touch first. Each comes with
/// its allocated size if it may yet be trimmed.
fn wanted(manifest: &Manifest, since: Since) -> Vec<(FileId, Option<u64>)> {
    let all = &manifest.checkpoints;
    let first = match since {
        Since::Oldest => 0,
        Since::Call(call) => all.iter().rposition(|it| it.calls <= call).unwrap_or(0),
        Since::Newest => all.len() - 1,
    };
    let segments = (manifest.segments.iter())
        .filter(|it| it.sealed.is_none_or(|span| span.last() > all[first].calls))
        .map(|it| (it.file, it.sealed.is_none().then_some(it.size)));
    let checkpoints = all[first..].iter().map(|it| (it.file, None));
    let mut files: Vec<_> = segments.chain(checkpoints).collect();
    files.sort_by_key(|&(file, allocated)| (allocated.is_none(), file));
    files
}

/// One attempt to open the files of a manifest.
struct Grip {
    files: KeptFiles,
    /// Those that are missing or short, through damage or because the manifest is out of date.
    doubtful: Vec<FileId>,
    has_all: bool,
}

impl Grip {
    fn on(folder: &Folder, manifest: &Manifest, since: Since) -> Self {
        let (mut opened, mut doubtful, mut has_all) = (Vec::new(), Vec::new(), true);
        let budget = descriptor_limit() / 4;
        let paths = wanted(manifest, since)
            .into_iter()
            .flat_map(|(id, allocated)| {
                let (data, sidecar) = (folder.data_path(id), folder.sidecar_path(id));
                [(id, data, allocated.unwrap_or(0)), (id, sidecar, 0)]
            });
        for (id, path, allocated) in paths {
            if opened.len() as u64 >= budget {
                has_all = false;
                break;
            }
            match folder.disk.open(&path, Access::Read) {
                Ok(file) if allocated == 0 || file.size().is_ok_and(|size| size >= allocated) => {
                    opened.push((path, KeptFile::new(file, allocated)));
                }
                Ok(short) => {
                    doubtful.push(id);
                    opened.push((path, KeptFile::new(short, 0)));
                }
                Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                    // Reading takes a few descriptors of its own.
                    opened.truncate(opened.len() / 2);
                    has_all = false;
                    break;
                }
                // If it matters, whoever reads that file will hear why.
                Err(_) => doubtful.push(id),
            }
        }
        Self {
            files: opened.into_iter().collect(),
            doubtful,
            has_all,
        }
    }
}
