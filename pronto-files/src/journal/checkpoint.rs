//! Checkpoint files: a short header, then the state as the codec writes it.
//!
//! The manifest holds each one's length and hash, and no byte is decoded before they are checked.

use std::io;

use xxhash_rust::xxh3::Xxh3;

use super::FORMAT;
use super::folder::{FileId, Folder};
use super::manifest::CheckpointRef;
use super::mend::{self, Repair, Source};
use crate::error::{CallRange, Error, IoContext, Result};
use crate::parity::Coverage;
use crate::storage::{Access, File};

const MAGIC: &[u8; 8] = b"PRONTOCP";
/// The bytes before the state.
pub const HEADER: u64 = 24;
const BLOCK: u64 = 256 << 10;

/// Takes the bytes of a state.
pub struct Writer<'a> {
    folder: &'a Folder,
    file: Box<dyn File>,
    hash: Box<Xxh3>,
    written: CheckpointRef,
}

impl<'a> Writer<'a> {
    /// Starts the checkpoint of the state after call `calls`.
    pub fn create(folder: &'a Folder, id: FileId, calls: u64) -> Result<Self> {
        let path = folder.data_path(id);
        let mut writer = Self {
            folder,
            file: folder.open(&path, Access::Create)?,
            hash: Box::new(Xxh3::with_seed(id.salt)),
            written: CheckpointRef {
                file: id,
                calls,
                size: 0,
                hash: 0,
            },
        };
        let header = [
            &MAGIC[..],
            &u64::from(FORMAT).to_le_bytes(),
            &calls.to_le_bytes(),
        ]
        .concat();
        io::Write::write_all(&mut writer, &header).doing("write", &path)?;
        Ok(writer)
    }

    /// The bytes written so far.
    pub fn size(&self) -> u64 {
        self.written.size
    }

    /// Makes the file and its sidecar durable, ready for a manifest to name.
    pub fn finish(self, parity_percent: u8) -> Result<CheckpointRef> {
        let Self {
            folder,
            file,
            hash,
            written,
        } = self;
        file.sync().doing("sync", &folder.data_path(written.file))?;
        let coverage = Coverage {
            bytes: written.size,
            calls: written.calls,
        };
        let sidecar = folder.sidecar_path(written.file);
        mend::write_sidecar(folder, written.file, &sidecar, coverage, parity_percent)?;
        folder.sync()?;
        Ok(CheckpointRef {
            hash: hash.digest(),
            ..written
        })
    }
}

impl io::Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(bytes, self.written.size)?;
        self.hash.update(bytes);
        self.written.size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives the bytes of a verified state.
pub struct Reader<'a> {
    source: Source<'a>,
    offset: u64,
    size: u64,
}

impl<'a> Reader<'a> {
    /// Verifies the whole file, through its parity if need be.
    pub fn open(folder: &'a Folder, checkpoint: CheckpointRef) -> Result<Self> {
        let mut source = Source::open(folder, checkpoint.file)?;
        loop {
            let intact = matches_hash(&source, checkpoint);
            if matches!(intact, Ok(true)) {
                return Ok(Self {
                    source,
                    offset: HEADER,
                    size: checkpoint.size,
                });
            }
            if !source.mend()? {
                intact?;
                let missing = CallRange {
                    first: 0,
                    last: Some(checkpoint.calls),
                };
                let problem = source.problem(checkpoint.size);
                return Err(folder.damaged(source.path, problem, missing));
            }
        }
    }

    /// The bytes of the state that are still to be read.
    pub fn remaining(&self) -> u64 {
        self.size - self.offset
    }

    /// The repairs that reading it took, if any.
    pub fn into_repair(self) -> Option<Repair> {
        self.source.into_repair()
    }
}

fn matches_hash(source: &Source<'_>, checkpoint: CheckpointRef) -> Result<bool> {
    Ok(hash_of(source, checkpoint.size)? == Some(checkpoint.hash))
}

/// The hash of a checkpoint of `size` bytes. `None` if the file is shorter, or could not be one.
pub fn hash_of(source: &Source<'_>, size: u64) -> Result<Option<u64>> {
    let mut hash = Xxh3::with_seed(source.id.salt);
    let mut buffer = vec![0; size.min(BLOCK) as usize];
    for offset in (0..size).step_by(BLOCK as usize) {
        let block = &mut buffer[..(size - offset).min(BLOCK) as usize];
        if source.read_at(block, offset)? < block.len() {
            return Ok(None);
        }
        hash.update(block);
    }
    Ok((size >= HEADER).then(|| hash.digest()))
}

impl io::Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // The decoder calls this while it builds a state in a heap, where errors do not belong.
        let _outside = pronto_alloc::outside();
        let len = self.remaining().min(buffer.len() as u64) as usize;
        let read = self
            .source
            .read_at(&mut buffer[..len], self.offset)
            .map_err(|error| match error {
                Error::Io { source, .. } => io::Error::new(source.kind(), source),
                other => io::Error::other(other),
            })?;
        self.offset += read as u64;
        Ok(read)
    }
}
