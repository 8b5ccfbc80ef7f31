//! The figures of a stored object. Only its manifest and the unsealed end of its log are read.

use super::{ObjectFiles, parity_percent};
use crate::error::{Error, Result};
use crate::journal::Identity;
use crate::journal::held::{self, Held, Since};
use crate::journal::reader::{LogReader, Survey};

/// A checkpoint or an image.
#[derive(Clone, Copy, Debug)]
pub struct Snapshot {
    /// The calls that it holds.
    pub calls: u64,
    /// Its size.
    pub bytes: u64,
}

/// What the files say about an object.
#[derive(Debug)]
pub struct Summary {
    /// The stored type.
    pub identity: Identity,
    /// Whether its last writer closed it.
    pub is_clean: bool,
    /// Whether it belongs to a replica.
    pub is_replica: bool,
    /// The number of its last call, or of the last that can be read.
    pub calls: u64,
    /// Why the log cannot be read to its end.
    pub damage: Option<Error>,
    /// The kept checkpoints, oldest first.
    pub checkpoints: Vec<Snapshot>,
    /// Its image.
    pub image: Option<Snapshot>,
    /// How many segments it has.
    pub segments: usize,
    /// The bytes that their entries take.
    pub log_bytes: u64,
    /// The setting of its newest sidecar.
    pub parity_percent: Option<u8>,
}

/// How far a log can be read.
pub(super) struct End {
    pub calls: u64,
    pub survey: Survey,
    /// What stopped the reader early.
    pub damage: Option<Error>,
}

impl End {
    /// Reads on from call `after`. It fails as [`confirmed`] does.
    pub fn find(held: &Held, after: u64) -> Result<Self> {
        let (mut calls, mut survey) = (after, Survey::default());
        let walked = LogReader::new(&held.folder, held.manifest(), after).and_then(|mut reader| {
            let walked = loop {
                match reader.advance() {
                    Ok(true) => {}
                    end => break end.map(drop),
                }
            };
            (calls, survey) = (reader.calls(), reader.finish());
            walked
        });
        let damage = walked.err().map(|it| confirmed(held, it));
        Ok(Self {
            calls,
            survey,
            damage: damage.transpose()?,
        })
    }
}

/// `error` as a value, unless it may be a writer's doing, and so [`held::read`] should try again.
pub(super) fn confirmed(held: &Held, error: Error) -> Result<Error> {
    match held.may_have_slipped(&error) {
        true => Err(error),
        false => Ok(error),
    }
}

impl ObjectFiles {
    /// Its figures.
    pub fn summary(&self) -> Result<Summary> {
        held::read(&self.folder, Since::Newest, |held| {
            let manifest = held.manifest();
            let end = End::find(held, manifest.sealed_calls())?;
            let unsealed: u64 = end.survey.read.iter().map(|it| it.span.bytes).sum();
            let snapshot = |calls, bytes| Snapshot { calls, bytes };
            let checkpoints = manifest.checkpoints.iter();
            Ok(Summary {
                identity: manifest.identity.clone(),
                is_clean: manifest.clean,
                is_replica: manifest.replica.is_some(),
                calls: end.calls,
                damage: end.damage,
                checkpoints: checkpoints.map(|it| snapshot(it.calls, it.size)).collect(),
                image: manifest.image.map(|it| snapshot(it.calls, it.size)),
                segments: manifest.segments.len(),
                log_bytes: manifest.sealed_bytes_after(0) + unsealed,
                parity_percent: parity_percent(&held.folder, manifest),
            })
        })
    }
}
