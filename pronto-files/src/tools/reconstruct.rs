//! Makes up a manifest for an object that has lost both of its own, from the files in its folder.
//!
//! A file's name has its salt, so entries can still be verified. A checkpoint's hash is lost, so its
//! sidecar has to vouch for every byte of it instead.

use std::collections::BTreeMap;

use super::Hint;
use crate::error::{IoContext, Result};
use crate::journal::Identity;
use crate::journal::checkpoint;
use crate::journal::folder::{FileId, Folder, Kind};
use crate::journal::manifest::{CheckpointRef, Manifest, SegmentRef};
use crate::journal::mend::{Repair, Source};
use crate::layout::Layout;
use crate::parity;

/// No Rust type has this name, so a program that opens the object says which one it expected.
pub const UNKNOWN_TYPE: &str = "?";

/// `None` if no checkpoint can be vouched for.
pub fn manifest(layout: &Layout, folder: &Folder, hints: &[Hint]) -> Result<Option<Manifest>> {
    let names = folder.disk.list(&folder.path).doing("list", &folder.path)?;
    let mut files: Vec<_> = (names.iter())
        .filter_map(|name| FileId::from_name(name.to_str()?))
        .collect();
    files.sort();
    let (mut checkpoints, mut segments) = (Vec::new(), Vec::new());
    for file in files {
        match file.kind {
            Kind::Checkpoint => checkpoints.extend(vouched_for(folder, file)?),
            Kind::Segment => segments.push(SegmentRef {
                file,
                size: Source::open(folder, file)?.size()?,
                sealed: None,
            }),
        }
    }
    let is_it = |name: &str| layout.folder(name).is_ok_and(|it| it.path == folder.path);
    let hint = hints.iter().find(|hint| is_it(&hint.name));
    // A short, plain name is spelled out in the name of its folder.
    let letters = folder.object.split('-').next().filter(|name| is_it(name));
    let name = hint.map(|hint| &*hint.name).or(letters);
    Ok((!checkpoints.is_empty()).then(|| Manifest {
        name: name.unwrap_or(&folder.object).to_owned(),
        generation: 1,
        lineage: crate::entropy::word(),
        identity: Identity {
            name: hint.map_or(UNKNOWN_TYPE, |hint| &hint.type_name).to_owned(),
            versions: BTreeMap::new(),
            aliases: Vec::new(),
        },
        clean: false,
        checkpoints,
        segments,
        image: None,
        replica: None,
        writer: Default::default(),
    }))
}

fn vouched_for(folder: &Folder, file: FileId) -> Result<Option<CheckpointRef>> {
    let path = folder.data_path(file);
    let data = folder.open_if_present(&path)?;
    let sidecar = folder.open_if_present(&folder.sidecar_path(file))?;
    let found = parity::inspect(data.as_deref(), sidecar.as_deref(), file.salt, &mut |_| {});
    let found = found.doing("check", &path)?;
    // A damaged sidecar may have let a stripe pass unchecked.
    let is_sure = found.lost.is_empty() && !found.sidecar_damaged;
    let Some(coverage) = found.coverage.filter(|it| is_sure && it.bytes > 0) else {
        return Ok(None);
    };
    let patches = found.patches;
    let source = Source::repaired(folder, file, &[Repair { file, patches }])?;
    let hash = checkpoint::hash_of(&source, coverage.bytes)?;
    Ok(hash.map(|hash| CheckpointRef {
        file,
        calls: coverage.calls,
        size: coverage.bytes,
        hash,
    }))
}
