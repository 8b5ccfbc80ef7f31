//! Copies a checkpoint from one node to another, a chunk at a time.
//!
//! The sender checks its file against its hash. The receiver writes a draft, syncs it and decodes it,
//! all before Raft hears of it, so a bad copy costs a retry and never stops a node.

use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use pronto_files::error::IoContext;
use pronto_files::journal::checkpoint::{Reader, Writer};
use pronto_files::journal::{CheckpointRef, Kind};
use serde::{Deserialize, Serialize};

use super::{Machine, Replica};
use crate::error::{Error, Result};
use crate::model::State;
use crate::storage::record::{Record, Summary};

const CHUNK: u64 = if cfg!(test) { 1 << 10 } else { 256 << 10 };

/// openraft's handle on a snapshot.
pub enum Transfer {
    /// Whichever checkpoint this machine has when it is sent. A later one does as well.
    Kept(Arc<Machine>),
    Received(Box<Received>),
}

/// What comes before the chunks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Heading {
    pub summary: Summary,
    /// The bytes of the state.
    pub size: u64,
}

/// A checked copy, ready to be installed.
pub struct Received {
    pub summary: Summary,
    checkpoint: CheckpointRef,
    state: Box<dyn State>,
    /// Its draft lives until this is dropped.
    _draft: mpsc::Sender<()>,
}

/// The chunks of a checkpoint.
pub type Chunks<'a> = dyn Iterator<Item = Result<Vec<u8>>> + 'a;

impl Machine {
    /// Hands the checkpoint to `send`.
    pub fn send<R>(&self, send: impl FnOnce(Heading, &mut Chunks<'_>) -> Result<R>) -> Result<R> {
        let (folder, pinned) = (self.files.folder(), self.files.log.catalog.pin());
        let reader = Reader::open(folder, pinned.checkpoint());
        let mut reader = reader.inspect_err(|_| self.is_suspect.store(true, Relaxed))?;
        let heading = Heading {
            summary: Record::of(&pinned)?.summary,
            size: reader.remaining(),
        };
        let path = folder.data_path(pinned.checkpoint().file);
        let mut chunks = std::iter::from_fn(|| {
            let mut chunk = vec![0; reader.remaining().min(CHUNK) as usize];
            (!chunk.is_empty()).then(|| {
                Ok(reader
                    .read_exact(&mut chunk)
                    .doing("read", &path)
                    .map(|()| chunk)?)
            })
        });
        send(heading, &mut chunks)
    }

    /// Stores and checks a copy, hands it to `deliver`, and waits until it is installed or dropped.
    pub fn receive(
        &self,
        heading: Heading,
        chunks: &mut Chunks<'_>,
        deliver: impl FnOnce(Box<Received>),
    ) -> Result<()> {
        let (files, Heading { summary, size }) = (&self.files, heading);
        let draft = files.log.catalog.draft(Kind::Checkpoint);
        let mut writer = Writer::create(files.folder(), draft.file, summary.count())?;
        let (path, mut missing) = (files.folder().data_path(draft.file), size);
        while missing > 0 {
            let chunk = chunks
                .next()
                .transpose()?
                .filter(|chunk| (1..=missing).contains(&(chunk.len() as u64)));
            let chunk = chunk.ok_or_else(|| {
                Error::invalid("the snapshot does not have the size that was announced")
            })?;
            writer.write_all(&chunk).doing("write", &path)?;
            missing -= chunk.len() as u64;
        }
        let checkpoint = writer.finish(files.log.catalog.parity_percent)?;
        let state = (files.model.read)(files.folder(), checkpoint)?;
        let (_draft, dropped) = mpsc::channel();
        deliver(Box::new(Received {
            summary,
            checkpoint,
            state,
            _draft,
        }));
        _ = dropped.recv();
        Ok(())
    }

    /// Replaces the state, durably.
    pub fn install(&self, transfer: Transfer) -> Result<()> {
        match transfer {
            Transfer::Received(received) => {
                let Received {
                    summary,
                    checkpoint,
                    state,
                    _draft,
                } = *received;
                self.files
                    .publish(checkpoint, |record| record.summary = summary.clone())?;
                self.forget_panics_before(checkpoint.calls);
                *self.replica.write() = Replica {
                    state: Some(state),
                    summary,
                };
                Ok(())
            }
            Transfer::Kept(source) => source.send(|heading, chunks| {
                let mut installed = Ok(());
                self.receive(heading, chunks, |copy| {
                    installed = self.install(Transfer::Received(copy))
                })?;
                installed
            }),
        }
    }
}
