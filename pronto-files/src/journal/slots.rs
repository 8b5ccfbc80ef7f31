//! The two manifest files, each with three checksummed copies of the manifest.
//!
//! They are overwritten in place, one after the other, which needs free space only to grow. One is
//! overwritten only while the other is known to be durable. Nothing relies on a manifest until
//! both hold it, so losing either file loses nothing.
//!
//! A torn file cannot be told from a damaged one by its bytes. So while one is overwritten, the
//! other durably starts with a second magic, which says so.

use std::path::PathBuf;

use xxhash_rust::xxh3::xxh3_64;

use super::folder::Folder;
use super::manifest::Manifest;
use super::{FORMAT, half_at, word_at};
use crate::error::{CallRange, Error, IoContext, Result};
use crate::storage::Access;

const NAMES: [&str; 2] = ["manifest-a", "manifest-b"];
const MAGIC: &[u8; 8] = b"PRONTOMF";
/// In place of the first copy's magic: the other file may be half written.
const TWIN_IN_FLUX: &[u8; 8] = b"PRONTOMW";
const HEADER: usize = 24;
const COPIES: usize = 3;
/// Copies start on a sector, so a reader finds them with no length to trust.
const SECTOR: usize = 512;
/// Far above a manifest of a terabyte of log. It bounds what a reader allocates.
const MAX_FILE: u64 = 64 << 20;

/// What one manifest file holds.
#[derive(Debug, Default)]
pub struct Contents {
    /// The newest manifest in it.
    pub manifest: Option<Manifest>,
    /// The bytes of one copy of it, in the format that it was written in.
    copy: Vec<u8>,
    /// How many intact copies of that one it has.
    pub copies: usize,
    /// The format of an intact copy that this release cannot read.
    pub newer_format: Option<u32>,
    /// Whether a crash may have torn the other file.
    pub excuses_twin: bool,
    /// The error from a block of it that cannot be read.
    pub bad_block: Option<std::io::Error>,
}

/// Finds the intact copies in the bytes of a manifest file.
pub fn parse(bytes: &[u8]) -> Contents {
    let mut found = Contents {
        excuses_twin: bytes.starts_with(TWIN_IN_FLUX),
        ..Contents::default()
    };
    for start in (0..bytes.len()).step_by(SECTOR) {
        let Some((format, body)) = intact_copy(&bytes[start..]) else {
            continue;
        };
        if format > FORMAT {
            found.newer_format = Some(format);
            continue;
        }
        let Some(manifest) = decode(body) else {
            continue;
        };
        let best = found.manifest.as_ref().map(|best| best.generation);
        if best == Some(manifest.generation) {
            found.copies += 1;
        } else if best < Some(manifest.generation) && manifest.is_plausible() {
            (found.manifest, found.copies) = (Some(manifest), 1);
            found.copy = bytes[start..][..HEADER + body.len()].to_vec();
        }
    }
    found
}

fn intact_copy(bytes: &[u8]) -> Option<(u32, &[u8])> {
    (bytes.starts_with(MAGIC) || bytes.starts_with(TWIN_IN_FLUX)).then_some(())?;
    let checked = bytes.get(16..HEADER.checked_add(half_at(bytes, 20)? as usize)?)?;
    (xxh3_64(checked) == word_at(bytes, 8)?).then_some((half_at(bytes, 16)?, &checked[8..]))
}

fn decode(mut body: &[u8]) -> Option<Manifest> {
    let len = body.len() as u64;
    pronto_codec::read_state(&mut body, len, &[]).ok()
}

fn render(manifest: &Manifest) -> Vec<u8> {
    let mut body = Vec::new();
    pronto_codec::write_state(manifest, &mut body).expect("a manifest is shallow and plain");
    let checked = [
        &FORMAT.to_le_bytes()[..],
        &(body.len() as u32).to_le_bytes(),
        &body,
    ]
    .concat();
    repeat([&MAGIC[..], &xxh3_64(&checked).to_le_bytes(), &checked].concat())
}

/// The contents of a file, from one copy.
fn repeat(mut copy: Vec<u8>) -> Vec<u8> {
    copy[..MAGIC.len()].copy_from_slice(MAGIC);
    copy.resize(copy.len().next_multiple_of(SECTOR), 0);
    copy.repeat(COPIES)
}

/// The manifest that holds, as read from the disk.
#[derive(Debug)]
pub struct Found {
    /// The manifest.
    pub manifest: Manifest,
    /// The files that hold fewer intact copies than a crash can explain.
    pub damaged: Vec<PathBuf>,
    /// The writer for the next manifest.
    pub slots: Slots,
}

/// The two files.
pub fn paths(folder: &Folder) -> [PathBuf; 2] {
    NAMES.map(|name| folder.path.join(name))
}

/// Reads both files and takes the newest intact manifest.
pub fn read(folder: &Folder) -> Result<Found> {
    let paths = paths(folder);
    let [first, second] = [0, 1].map(|slot| read_file(folder, &paths[slot]));
    let mut files = [first?, second?];
    if let Some(version) = files.iter().find_map(|file| file.newer_format) {
        return Err(Error::NewerFormat {
            path: folder.path.clone(),
            version,
        });
    }
    let generations = files
        .each_ref()
        .map(|file| file.manifest.as_ref().map(|m| m.generation));
    let best = usize::from(generations[1] > generations[0]);
    let Some(manifest) = files[best].manifest.clone() else {
        // A disk that fails every read may come back.
        for (file, path) in files.iter_mut().zip(&paths) {
            file.bad_block
                .take()
                .map_or(Ok(()), Err)
                .doing("read", path)?;
        }
        let (path, all) = (
            paths[0].clone(),
            CallRange {
                first: 0,
                last: None,
            },
        );
        return Err(folder.damaged(path, "and its twin are both unreadable", all));
    };
    let is_damaged = |&slot: &usize| files[slot].copies < COPIES && !files[1 - slot].excuses_twin;
    let damaged = (0..2)
        .filter(is_damaged)
        .map(|slot| paths[slot].clone())
        .collect();
    Ok(Found {
        slots: Slots {
            newest: best,
            held: Some(repeat(std::mem::take(&mut files[best].copy))),
            is_unsure: generations[0] != generations[1],
            room: 0,
        },
        manifest,
        damaged,
    })
}

/// The bytes of one of the two files, if they can all be read.
pub fn raw(folder: &Folder, path: &std::path::Path) -> Option<Vec<u8>> {
    let file = folder.open(path, Access::Read).ok()?;
    let mut bytes = vec![0; file.size().ok()?.min(MAX_FILE) as usize];
    file.read_at(&mut bytes, 0).ok().map(|_| bytes)
}

fn read_file(folder: &Folder, path: &std::path::Path) -> Result<Contents> {
    let Some(file) = folder.open_if_present(path)? else {
        return Ok(Contents::default());
    };
    let mut bytes = vec![0; file.size().doing("read", path)?.min(MAX_FILE) as usize];
    let gaps = crate::parity::blocks::read(Some(&*file), &mut bytes, 0).doing("read", path)?;
    Ok(Contents {
        bad_block: gaps.error,
        ..parse(&bytes)
    })
}

/// Writes manifests.
#[derive(Debug, Default)]
pub struct Slots {
    /// The file that holds the newest manifest.
    newest: usize,
    /// Its contents, unless the object is new.
    held: Option<Vec<u8>>,
    /// Whether they may be in the page cache alone: their writer stopped before it wrote the twin.
    is_unsure: bool,
    /// A length that both files are known to have.
    room: usize,
}

impl Slots {
    /// Makes the manifest that was read durable, so that a power cut cannot bring back an older
    /// one. It needs no free space.
    pub fn secure(&mut self, folder: &Folder) -> Result<()> {
        if let Some(held) = self.held.as_ref().filter(|_| self.is_unsure) {
            // A full disk may have cut its last copies short. The first one fits in any case.
            let len = match grow(folder, self.newest, held.len()) {
                Err(error) if error.is_disk_full() => size(folder, self.newest)?.min(held.len()),
                grown => grown.map(|()| held.len())?,
            };
            overwrite(folder, self.newest, TWIN_IN_FLUX, &held[..len])?;
            self.is_unsure = false;
        }
        Ok(())
    }

    /// Writes `manifest` to both files. After an error, either it or the last one may hold.
    pub fn write(&mut self, folder: &Folder, manifest: &Manifest) -> Result<()> {
        let bytes = render(manifest);
        if let Some(held) = &self.held {
            // A full disk then leaves both as they were.
            for slot in (0..2).filter(|_| bytes.len() > self.room) {
                grow(folder, slot, bytes.len().max(held.len()))?;
            }
            self.room = self.room.max(bytes.len());
            overwrite(folder, self.newest, TWIN_IN_FLUX, held)?;
        }
        let (first, second) = (1 - self.newest, self.newest);
        overwrite(folder, first, TWIN_IN_FLUX, &bytes)?;
        self.newest = first;
        overwrite(folder, second, MAGIC, self.held.insert(bytes))?;
        // Not synced: losing it only means that damage to the twin is mended without being counted.
        let path = folder.path.join(NAMES[first]);
        folder
            .open(&path, Access::Write)?
            .write_at(MAGIC, 0)
            .doing("write", &path)
    }
}

fn size(folder: &Folder, slot: usize) -> Result<usize> {
    let path = folder.path.join(NAMES[slot]);
    let size = folder.open(&path, Access::Read)?.size();
    Ok(size.doing("read", &path)?.min(MAX_FILE) as usize)
}

/// Pads a file with zeros to at least `len` bytes.
fn grow(folder: &Folder, slot: usize, len: usize) -> Result<()> {
    let path = folder.path.join(NAMES[slot]);
    let file = folder.open_or_restore(&path)?;
    let size = file.size().doing("read", &path)?;
    match (len as u64).checked_sub(size) {
        Some(more @ 1..) => file.write_at(&vec![0; more as usize], size),
        _ => Ok(()),
    }
    .doing("write", &path)
}

#[track_caller]
fn overwrite(folder: &Folder, slot: usize, magic: &[u8; 8], bytes: &[u8]) -> Result<()> {
    let path = folder.path.join(NAMES[slot]);
    let file = folder.open_or_restore(&path)?;
    // A copy of an older, longer manifest must not outlive it at the end of the file.
    let old_size = file.size().doing("read", &path)?.min(MAX_FILE) as usize;
    let mut padded = [magic, &bytes[magic.len()..]].concat();
    padded.resize(bytes.len().max(old_size), 0);
    file.write_at(&padded, 0).doing("write", &path)?;
    file.sync().doing("sync", &path)
}
