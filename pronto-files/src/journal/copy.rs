//! Copies an object into another folder, verified and repaired, without knowing its type.

use super::checkpoint;
use super::folder::{FileId, Folder};
use super::manifest::{Manifest, SegmentRef};
use super::mend::{self, Source};
use super::reader::{LogReader, Survey};
use super::slots::Slots;
use crate::error::{IoContext, Result};
use crate::parity::Coverage;
use crate::storage::Access;

/// Reads every checkpoint and entry of `manifest`.
pub fn survey(folder: &Folder, manifest: &Manifest) -> Result<Survey> {
    let mut reader = LogReader::new(folder, manifest, manifest.checkpoints[0].calls)?;
    while reader.advance()? {}
    let mut survey = reader.finish();
    for &checkpoint in &manifest.checkpoints {
        survey
            .repairs
            .extend(checkpoint::Reader::open(folder, checkpoint)?.into_repair());
    }
    Ok(survey)
}

/// Writes the checkpoints of `manifest` and the log that `survey` read into the empty folder `to`.
pub fn copy(
    from: &Folder,
    manifest: &Manifest,
    survey: &Survey,
    to: &Folder,
    parity_percent: u8,
) -> Result<()> {
    let copy_file = |file: FileId, coverage: Coverage| {
        copy_bytes(
            &Source::repaired(from, file, &survey.repairs)?,
            coverage.bytes,
            to,
        )?;
        mend::write_sidecar(to, file, &to.sidecar_path(file), coverage, parity_percent)
    };
    for checkpoint in &manifest.checkpoints {
        copy_file(
            checkpoint.file,
            Coverage {
                bytes: checkpoint.size,
                calls: checkpoint.calls,
            },
        )?;
    }
    let mut segments = Vec::new();
    for mark in &survey.read {
        copy_file(
            mark.file,
            Coverage {
                bytes: mark.span.bytes,
                calls: mark.span.entries,
            },
        )?;
        segments.push(SegmentRef {
            file: mark.file,
            size: mark.span.bytes,
            sealed: Some(mark.span),
        });
    }
    // Writing the first manifest syncs the folder, and with it the names above.
    Slots::default().write(
        to,
        &Manifest {
            segments,
            image: None,
            ..manifest.clone()
        },
    )
}

fn copy_bytes(source: &Source<'_>, len: u64, to: &Folder) -> Result<()> {
    const BLOCK: u64 = 1 << 20;
    let path = to.data_path(source.id);
    let file = to.open(&path, Access::Create)?;
    let mut buffer = vec![0; len.min(BLOCK) as usize];
    for at in (0..len).step_by(BLOCK as usize) {
        let block = &mut buffer[..(len - at).min(BLOCK) as usize];
        if source.read_at(block, at)? < block.len() {
            return Err(std::io::ErrorKind::UnexpectedEof.into()).doing("read", &source.path);
        }
        file.write_at(block, at).doing("write", &path)?;
    }
    file.sync().doing("sync", &path)
}
