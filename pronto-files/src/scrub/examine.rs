//! Finds the flaws in one part of an object. It changes nothing.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Finding, Outcome, Part};
use crate::error::{CallRange, Error, IoContext, Result};
use crate::image::{self, Token};
use crate::journal::checkpoint;
use crate::journal::folder::{FileId, Folder};
use crate::journal::manifest::{CheckpointRef, Manifest, SegmentRef, Span};
use crate::journal::mend::Repair;
use crate::journal::reader::LogReader;
use crate::journal::{held, slots};
use crate::parity::{self, Coverage};
use crate::storage::is_bad_block;

/// Something that is not as it was written.
#[derive(Debug)]
pub enum Flaw {
    /// A manifest file has lost a copy.
    Manifest(PathBuf),
    /// A data file has bad bytes, and passes its own checksums with these in their place.
    Data(Repair),
    /// A sidecar should be written anew, over verified and synced data.
    Sidecar {
        file: FileId,
        coverage: Coverage,
        /// If not, it is only behind, as after a crash.
        is_damaged: bool,
    },
    /// A file of the image is damaged or missing.
    Image(PathBuf),
    /// An [`Error::Damaged`].
    Lost(Error),
}

impl Flaw {
    /// What to report of it while it is not mended.
    pub fn finding(&self, folder: &Folder) -> Option<Finding> {
        let path = match self {
            Self::Manifest(path) | Self::Image(path) | Self::Lost(Error::Damaged { path, .. }) => {
                path.clone()
            }
            Self::Data(repair) => folder.data_path(repair.file),
            Self::Sidecar {
                file, is_damaged, ..
            } => is_damaged.then(|| folder.sidecar_path(*file))?,
            Self::Lost(_) => folder.path.clone(),
        };
        let outcome = match self {
            Self::Lost(error) => Outcome::Lost(error.clone()),
            _ => Outcome::Repairable,
        };
        Some(Finding { path, outcome })
    }
}

/// A data file that will never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Complete {
    Checkpoint(CheckpointRef),
    Segment(SegmentRef, Span),
}

impl Complete {
    pub fn of(manifest: &Manifest, file: FileId) -> Option<Self> {
        let checkpoint = manifest.checkpoints.iter().find(|it| it.file == file);
        let segment = manifest.segments.iter().find(|it| it.file == file);
        let segment = segment.and_then(|&segment| Some(Self::Segment(segment, segment.sealed?)));
        checkpoint.copied().map(Self::Checkpoint).or(segment)
    }

    /// What its sidecar should cover.
    pub fn coverage(self) -> Coverage {
        match self {
            Self::Checkpoint(checkpoint) => Coverage {
                bytes: checkpoint.size,
                calls: checkpoint.calls,
            },
            Self::Segment(_, span) => covering(span),
        }
    }

    fn calls(self) -> CallRange {
        let (first, last) = match self {
            Self::Checkpoint(checkpoint) => (0, checkpoint.calls),
            Self::Segment(_, span) => (span.after.saturating_add(1), span.last()),
        };
        CallRange {
            first,
            last: Some(last),
        }
    }

    /// Reads it by its own checksums, and through its parity where they fail.
    fn verify(self, folder: &Folder, manifest: &Manifest) -> Result<Option<Repair>> {
        match self {
            Self::Checkpoint(checkpoint) => {
                Ok(checkpoint::Reader::open(folder, checkpoint)?.into_repair())
            }
            Self::Segment(segment, span) => {
                let mut reader = LogReader::new(folder, &with(manifest, [segment]), span.after)?;
                while reader.advance()? {}
                Ok(reader.finish().repairs.pop())
            }
        }
    }
}

pub fn covering(span: Span) -> Coverage {
    Coverage {
        bytes: span.bytes,
        calls: span.entries,
    }
}

pub fn unsealed(manifest: &Manifest) -> impl Iterator<Item = SegmentRef> {
    let segments = manifest.segments.iter().copied();
    segments.filter(|segment| segment.sealed.is_none())
}

fn with(manifest: &Manifest, segments: impl IntoIterator<Item = SegmentRef>) -> Manifest {
    Manifest {
        segments: segments.into_iter().collect(),
        ..manifest.clone()
    }
}

/// The flaws of `part`: none, if `manifest` does not have it.
pub fn part(folder: &Folder, manifest: &Manifest, part: Part) -> Result<Vec<Flaw>> {
    match part {
        Part::Manifest => manifests(folder),
        Part::Tail(calls) => tail(folder, manifest, calls),
        Part::File(file) => complete(folder, manifest, file),
        Part::Image => image(folder, manifest),
    }
}

pub fn manifests(folder: &Folder) -> Result<Vec<Flaw>> {
    forget_cached(folder, slots::paths(folder));
    match held::settled(folder) {
        Ok(found) => Ok(found.damaged.into_iter().map(Flaw::Manifest).collect()),
        Err(error @ Error::Damaged { .. }) => Ok(vec![Flaw::Lost(error)]),
        Err(error) => Err(error),
    }
}

/// It is the disk that rots, so it is the disk that has to be read.
fn forget_cached(folder: &Folder, paths: [PathBuf; 2]) {
    for path in paths {
        if let Ok(Some(file)) = folder.open_if_present(&path) {
            file.forget_cached();
        }
    }
}

fn complete(folder: &Folder, manifest: &Manifest, file: FileId) -> Result<Vec<Flaw>> {
    let Some(complete) = Complete::of(manifest, file) else {
        return Ok(Vec::new());
    };
    forget_cached(folder, [folder.data_path(file), folder.sidecar_path(file)]);
    let repair = match complete.verify(folder, manifest) {
        Ok(repair) => repair,
        Err(error) => return lost(folder, error, complete.calls()),
    };
    let coverage = complete.coverage();
    let found = inspect(folder, file, repair.as_ref())?;
    let sidecar = (found.is_damaged || found.covers != coverage).then_some(Flaw::Sidecar {
        file,
        coverage,
        is_damaged: found.is_damaged,
    });
    Ok(repair.map(Flaw::Data).into_iter().chain(sidecar).collect())
}

fn tail(folder: &Folder, manifest: &Manifest, calls: u64) -> Result<Vec<Flaw>> {
    let (tail, after) = (with(manifest, unsealed(manifest)), manifest.sealed_calls());
    let (mut repairs, synced) = match read_tail(folder, &tail, after, calls) {
        Ok(read) => read,
        Err(error) => {
            let first = after.saturating_add(1);
            return lost(folder, error, CallRange { first, last: None });
        }
    };
    let mut flaws = Vec::new();
    for SegmentRef { file, .. } in tail.segments {
        let repair = repairs.extract_if(.., |repair| repair.file == file).next();
        let is_damaged = inspect(folder, file, repair.as_ref())?.is_damaged;
        flaws.extend(repair.map(Flaw::Data));
        // Before a segment's first sync, a power cut may leave anything in its sidecar.
        let has_sidecar = (folder.open_if_present(&folder.sidecar_path(file))?).is_some();
        let coverage = synced.get(&file).copied();
        if is_damaged && (coverage.is_some() || !has_sidecar) {
            flaws.push(Flaw::Sidecar {
                file,
                coverage: coverage.unwrap_or_default(),
                is_damaged,
            });
        }
    }
    Ok(flaws)
}

/// Returns the repairs that it took, and how far each segment is known to be synced.
fn read_tail(
    folder: &Folder,
    tail: &Manifest,
    after: u64,
    calls: u64,
) -> Result<(Vec<Repair>, BTreeMap<FileId, Coverage>)> {
    let mut floors = BTreeMap::new();
    for &segment in &tail.segments {
        let alone = LogReader::new(folder, &with(tail, [segment]), after)?;
        floors.insert(segment.file, alone.known_entries());
    }
    let mut reader = LogReader::new(folder, tail, after)?;
    let mut synced = BTreeMap::new();
    while reader.advance()? {
        let mark = reader.bookmark();
        let mark = mark.filter(|mark| floors.get(&mark.file) == Some(&mark.span.entries));
        synced.extend(mark.map(|mark| (mark.file, covering(mark.span))));
    }
    if reader.calls() < calls {
        return Err(reader.ends_early(calls));
    }
    Ok((reader.finish().repairs, synced))
}

/// Tells damage from a failure that says nothing about the file.
fn lost(folder: &Folder, error: Error, calls: CallRange) -> Result<Vec<Flaw>> {
    Ok(vec![Flaw::Lost(folder.as_damage(error, calls)?)])
}

struct SidecarState {
    covers: Coverage,
    is_damaged: bool,
}

/// Checks the sidecar of a file that passes its own checksums, after `repair` if there is one.
fn inspect(folder: &Folder, file: FileId, repair: Option<&Repair>) -> Result<SidecarState> {
    let path = folder.sidecar_path(file);
    let data = folder.open_if_present(&folder.data_path(file))?;
    let sidecar = folder.open_if_present(&path)?;
    let found = match parity::inspect(data.as_deref(), sidecar.as_deref(), file.salt, &mut |_| {}) {
        Err(error) if is_bad_block(&error) => parity::Findings {
            sidecar_damaged: true,
            ..Default::default()
        },
        other => other.doing("check", &path)?,
    };
    // Parity that would change bytes which are known to be good is what has to go.
    let disagrees = !found.lost.is_empty() || (repair.is_none() && !found.patches.is_empty());
    Ok(SidecarState {
        covers: found.coverage.unwrap_or_default(),
        is_damaged: found.sidecar_damaged || disagrees,
    })
}

fn image(folder: &Folder, manifest: &Manifest) -> Result<Vec<Flaw>> {
    let (Some(image), dir) = (manifest.image, folder.images_path()) else {
        return Ok(Vec::new());
    };
    match image::verify(&*folder.disk, &dir, Token(image.token), &mut |_| {}) {
        Ok(()) => Ok(Vec::new()),
        Err(image::Error::Io { path, cause }) if !is_bad_block(&cause) => {
            Err(cause).doing("read", &path)
        }
        Err(
            image::Error::Io { path, .. }
            | image::Error::Damaged { path, .. }
            | image::Error::Missing(path),
        ) => Ok(vec![Flaw::Image(path)]),
        Err(_) => Ok(vec![Flaw::Image(dir)]),
    }
}
