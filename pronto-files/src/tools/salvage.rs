//! Copies the longest intact history of each object into a new store. The original is only read.
//!
//! A history is a checkpoint and the calls that follow it with no gap. The newest intact checkpoint
//! gives the longest: the log from any older one has to get through the same segments.

use std::path::Path;

use super::summary::{End, confirmed};
use super::{Files, or_default, parity_percent, reconstruct};
use crate::error::{CallRange, Error, Result};
use crate::journal::folder::Folder;
use crate::journal::held::{self, Held, Since};
use crate::journal::manifest::{CheckpointRef, Manifest};
use crate::journal::mend::Repair;
use crate::journal::reader::Survey;
use crate::journal::{checkpoint, copy};
use crate::layout::Layout;

const ALL_CALLS: CallRange = CallRange {
    first: 0,
    last: None,
};

/// What only the manifests knew about an object that has lost both.
#[derive(Clone, Debug)]
pub struct Hint {
    /// Its name.
    pub name: String,
    /// Its stored type.
    pub type_name: String,
}

/// What became of one object.
#[derive(Debug)]
pub struct Salvaged {
    /// Its name, or that of its folder if the name is lost.
    pub object: String,
    /// The number of the last call in the copy. `None` if nothing was copied.
    pub calls: Option<u64>,
    /// The calls that the copy lacks. With no end, it is unknown how many there were, if any.
    pub missing: Option<CallRange>,
    /// The damage that was met, also where it cost no call.
    pub damage: Vec<Error>,
    /// Whether the copy has a placeholder for its type, for want of a [`Hint`].
    pub lacks_type: bool,
    /// Whether the copy is a replica's, which may have forgotten calls that it acknowledged.
    pub is_replica: bool,
}

impl Files {
    /// Makes the new store `dir`, which counts as one only once this has succeeded.
    pub fn salvage(&self, dir: &Path, hints: &[Hint]) -> Result<Vec<Salvaged>> {
        self.refuse_inside(dir)?;
        for hint in hints {
            self.object(&hint.name)?;
        }
        let target = Layout::create(self.outside.clone(), dir)?;
        let mut all = Vec::new();
        target.create_whole(|| {
            for object in self.objects()? {
                match self.salvage_object(&object.folder, &target, hints) {
                    Err(_) if object.is_removed() => {}
                    salvaged => all.push(salvaged?),
                }
            }
            Ok(())
        })?;
        Ok(all)
    }

    fn salvage_object(&self, folder: &Folder, target: &Layout, hints: &[Hint]) -> Result<Salvaged> {
        let Err(error) = held::current(folder) else {
            return held::read(folder, Since::Oldest, |held| salvage(held, target));
        };
        let lost = folder.as_damage(error, ALL_CALLS)?;
        let Some(manifest) = reconstruct::manifest(&self.layout, folder, hints)? else {
            return Ok(nothing(folder, vec![lost]));
        };
        let held = Held::made_up(folder, manifest);
        let mut salvaged = salvage(&held, target)?;
        salvaged.damage.insert(0, lost);
        salvaged.lacks_type = held.manifest().identity.name == reconstruct::UNKNOWN_TYPE;
        // Only the manifest could show that no later segment is gone.
        salvaged.missing = Some(CallRange {
            first: salvaged.calls.map_or(0, |calls| calls.saturating_add(1)),
            last: None,
        });
        Ok(salvaged)
    }
}

fn nothing(folder: &Folder, damage: Vec<Error>) -> Salvaged {
    Salvaged {
        object: folder.object.clone(),
        calls: None,
        missing: Some(ALL_CALLS),
        damage,
        lacks_type: false,
        is_replica: false,
    }
}

/// Collects the damage that is met in the files of one manifest. Other errors end the search.
struct Search<'a> {
    held: &'a Held,
    damage: Vec<Error>,
}

impl Search<'_> {
    fn newest_checkpoint(&mut self) -> Result<Option<(CheckpointRef, Option<Repair>)>> {
        let (folder, manifest) = (&self.held.folder, self.held.manifest());
        for &checkpoint in manifest.checkpoints.iter().rev() {
            let error = match checkpoint::Reader::open(folder, checkpoint) {
                Ok(reader) => return Ok(Some((checkpoint, reader.into_repair()))),
                Err(error) => confirmed(self.held, error)?,
            };
            let calls = CallRange {
                first: 0,
                last: Some(checkpoint.calls),
            };
            self.damage.push(folder.as_damage(error, calls)?);
        }
        Ok(None)
    }

    /// The intact entries after call `after`, and the calls that follow those but cannot be had.
    fn log(&mut self, after: u64) -> Result<(Survey, Option<CallRange>)> {
        let (folder, manifest) = (&self.held.folder, self.held.manifest());
        let mut end = End::find(self.held, after)?;
        end.survey.read.retain(|mark| mark.span.last() > after);
        let (segments, known) = (&manifest.segments, manifest.sealed_calls());
        let is_sealed = segments.iter().all(|segment| segment.sealed.is_some());
        let missing = CallRange {
            first: end.calls.saturating_add(1),
            last: is_sealed.then_some(known),
        };
        let is_short = end.damage.is_some() || end.calls < known;
        if let Some(error) = end.damage {
            self.damage.push(folder.as_damage(error, missing)?);
        }
        Ok((end.survey, is_short.then_some(missing)))
    }
}

fn salvage(held: &Held, target: &Layout) -> Result<Salvaged> {
    let (folder, manifest) = (&held.folder, held.manifest());
    let mut search = Search {
        held,
        damage: Vec::new(),
    };
    let Some((checkpoint, repair)) = search.newest_checkpoint()? else {
        return Ok(nothing(folder, search.damage));
    };
    let (mut survey, missing) = search.log(checkpoint.calls)?;
    survey.repairs.extend(repair);
    let mut kept = Manifest {
        checkpoints: vec![checkpoint],
        ..manifest.clone()
    };
    if missing.is_some() {
        // Its later calls will differ from the original's.
        (kept.lineage, kept.clean) = (crate::entropy::word(), false);
    }
    let percent = or_default(parity_percent(folder, manifest));
    target.add(&target.folder(&manifest.name)?, |to| {
        copy::copy(folder, &kept, &survey, to, percent)
    })?;
    let last = survey.read.last().map(|mark| mark.span.last());
    Ok(Salvaged {
        object: manifest.name.clone(),
        calls: last.or(Some(checkpoint.calls)),
        missing,
        damage: search.damage,
        lacks_type: false,
        is_replica: manifest.replica.is_some(),
    })
}
