//! Checks every stored byte of an object, without its type, and mends what is damaged.
//!
//! Looking takes no lock and changes nothing, so it is safe beside any writer and may be as slow as
//! it likes. Only a part in which it finds a flaw is looked at again, with the object held still,
//! and then mended. A data file's own checksums always have the last word over its parity.

mod examine;
mod live;
mod mend;
mod opening;
mod scrubber;
mod shed;

use std::path::PathBuf;

pub use self::live::{Live, OpenObjects};
pub(crate) use self::mend::Mender;
pub use self::opening::take_over;
pub use self::scrubber::{Plan, ScrubReport, Scrubber};
pub use self::shed::shed;
use crate::error::{Error, Result};
use crate::journal::folder::{FileId, Folder};
use crate::journal::held::current;
use crate::journal::manifest::Manifest;

/// A damaged file, and what became of it.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The file.
    pub path: PathBuf,
    /// What became of it.
    pub outcome: Outcome,
}

/// What became of a damaged file.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// Nothing yet, but a repair would lose nothing.
    Repairable,
    /// It is whole again.
    Repaired,
    /// It was an image, and is gone.
    Dropped,
    /// It was beyond repair, and a checkpoint from memory has taken its place.
    Replaced,
    /// It is beyond repair.
    Lost(Error),
}

/// A piece of an object that is checked and mended by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// Both manifest files.
    Manifest,
    /// The unsealed segments, which must reach this call.
    Tail(u64),
    /// A checkpoint or a sealed segment, with its sidecar.
    File(FileId),
    /// The image.
    Image,
}

impl Part {
    /// Whether two manifests say the same about this part.
    fn is_alike(self, a: &Manifest, b: &Manifest) -> bool {
        match self {
            Self::Manifest => a == b,
            Self::Tail(_) => examine::unsealed(a).eq(examine::unsealed(b)),
            Self::File(file) => examine::Complete::of(a, file) == examine::Complete::of(b, file),
            Self::Image => a.image == b.image,
        }
    }
}

/// Looks at each part of an object whose log is known to reach call `calls`.
///
/// `suspect` gets each flawed part with what is wrong in it. That is nothing for a part whose
/// parity has only fallen behind. After an error in one part, the others are still looked at.
pub(crate) fn walk(
    folder: &Folder,
    calls: u64,
    mut suspect: impl FnMut(Part, Vec<Finding>) -> Result<()>,
) -> Result<()> {
    let mut look = |part: Part, manifest: &mut Option<Manifest>| {
        let flaws = look_beside_writer(folder, part, manifest)?;
        if flaws.is_empty() {
            return Ok(());
        }
        let findings = flaws.into_iter().filter_map(|flaw| flaw.finding(folder));
        suspect(part, findings.collect())
    };
    let first = look(Part::Manifest, &mut None);
    let manifest = match current(folder) {
        Err(Error::Damaged { .. }) => return first,
        other => other?,
    };
    // The tail comes first: a segment that is sealed meanwhile is then met as a file.
    let files = manifest.files().map(Part::File);
    let parts: Vec<Part> = [Part::Tail(calls)].into_iter().chain(files).collect();
    let mut known = Some(manifest);
    (parts.into_iter().chain([Part::Image]))
        .map(|part| look(part, &mut known))
        .fold(first, Result::and)
}

/// A writer changes the manifest before it deletes or trims a file. So a flaw is real only if the
/// manifest still says the same of that part afterwards.
fn look_beside_writer(
    folder: &Folder,
    part: Part,
    known: &mut Option<Manifest>,
) -> Result<Vec<examine::Flaw>> {
    let Some(manifest) = known else {
        return examine::manifests(folder);
    };
    // Each further round means that the part has just been written anew, or has become a file.
    for _ in 0..20 {
        let flaws = examine::part(folder, manifest, part);
        if flaws.as_ref().is_ok_and(Vec::is_empty) {
            break;
        }
        let before = std::mem::replace(manifest, current(folder)?);
        if part.is_alike(&before, manifest) {
            return flaws;
        }
    }
    Ok(Vec::new())
}
