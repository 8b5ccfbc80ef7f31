//! Mends one part of an object, beside its live writer if it has one.
//!
//! The caller keeps the object from being opened, closed or removed meanwhile.

use super::examine::{self, Flaw};
use super::{Finding, Live, Outcome, Part};
use crate::error::{IoContext, Result};
use crate::image;
use crate::journal::folder::{Folder, Kind};
use crate::journal::log::Log;
use crate::journal::manifest::Manifest;
use crate::journal::{mend, slots};

/// Mends the parts of one object.
pub struct Mender<'a> {
    /// Where it is.
    pub folder: &'a Folder,
    /// The object and its log, if it is open.
    pub live: Option<(&'a dyn Live, &'a Log)>,
    /// The parity that new sidecars get.
    pub parity_percent: u8,
}

impl Mender<'_> {
    /// Looks at `part` once more, and mends what is wrong with it now.
    pub fn mend(&self, part: Part) -> Result<Vec<Finding>> {
        match self.live {
            Some((_, log)) => self.mend_in(&log.catalog.pin(), part),
            None => match slots::read(self.folder) {
                Ok(found) => self.mend_in(&found.manifest, part),
                Err(_) => Ok(self.findings(&examine::manifests(self.folder)?).collect()),
            },
        }
    }

    fn findings(&self, flaws: &[Flaw]) -> impl Iterator<Item = Finding> {
        flaws.iter().filter_map(|flaw| flaw.finding(self.folder))
    }

    fn mend_in(&self, manifest: &Manifest, part: Part) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        for flaw in examine::part(self.folder, manifest, part)? {
            let outcome = match self.live {
                Some((object, log)) => self.mend_live(&flaw, part, manifest, object, log),
                None => self.mend_closed(&flaw, manifest),
            }?;
            let is_replaced = matches!(outcome, Outcome::Replaced);
            let finding = flaw.finding(self.folder);
            findings.extend(finding.map(|finding| Finding { outcome, ..finding }));
            if is_replaced {
                break;
            }
        }
        Ok(findings)
    }

    fn mend_closed(&self, flaw: &Flaw, manifest: &Manifest) -> Result<Outcome> {
        let folder = self.folder;
        let write = |manifest: &Manifest| slots::read(folder)?.slots.write(folder, manifest);
        match *flaw {
            Flaw::Lost(ref error) => return Ok(Outcome::Lost(error.clone())),
            Flaw::Data(ref repair) => repair.apply(folder)?,
            Flaw::Manifest(_) => write(manifest)?,
            Flaw::Sidecar { file, coverage, .. } => {
                mend::rebuild_sidecar(folder, file, coverage, self.parity_percent)?;
            }
            Flaw::Image(_) => {
                write(&Manifest {
                    generation: manifest.generation + 1,
                    image: None,
                    ..manifest.clone()
                })?;
                let path = folder.images_path();
                image::keep_only(&*folder.disk, &path, None).doing("tidy", &path)?;
                return Ok(Outcome::Dropped);
            }
        }
        Ok(Outcome::Repaired)
    }

    fn mend_live(
        &self,
        flaw: &Flaw,
        part: Part,
        manifest: &Manifest,
        object: &dyn Live,
        log: &Log,
    ) -> Result<Outcome> {
        let in_place = match *flaw {
            // Memory has the manifest, even if both files have lost it.
            _ if part == Part::Manifest => return log.update(|_| {}).map(|()| Outcome::Repaired),
            Flaw::Image(_) => {
                let dropped = manifest.image.map(|image| object.drop_image(image));
                return dropped.transpose().map(|_| Outcome::Dropped);
            }
            Flaw::Sidecar {
                file,
                is_damaged: false,
                ..
            } if log.is_protecting(file) => Ok(()),
            Flaw::Sidecar { file, .. } if file.kind == Kind::Segment => {
                return log.renew_sidecar(file).map(|()| Outcome::Repaired);
            }
            Flaw::Data(ref repair) if matches!(part, Part::Tail(_)) => {
                log.between_syncs(|| repair.apply(self.folder))
            }
            Flaw::Data(ref repair) => repair.apply(self.folder),
            Flaw::Lost(ref error) => Err(error.clone()),
            Flaw::Manifest(_) | Flaw::Sidecar { .. } => return self.mend_closed(flaw, manifest),
        };
        let Err(error) = in_place else {
            return Ok(Outcome::Repaired);
        };
        tracing::error!(object = self.folder.object, %error, "writing a checkpoint from memory");
        object.rewrite().map(|()| Outcome::Replaced)
    }
}
