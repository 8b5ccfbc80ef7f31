//! Writing a sidecar: records first, then the header that names them, each followed by a sync.

use std::io;

use super::header::{Header, MAX_BYTES};
use super::layout::{CHUNK, HEADERS, PAGE};
use super::record::{self, Builder, Record, Verdict};
use super::{Coverage, blocks};
use crate::storage::File;

/// The writer's place in a sidecar. It holds no descriptor and no buffer.
#[derive(Debug)]
pub struct Sidecar {
    /// The newest header that the disk may hold. Its records are durable.
    header: Header,
    /// Whether a failure may have dropped that header.
    header_in_doubt: bool,
    /// The digest of the partial last stripe, taken when it was covered.
    tail_digest: u64,
}

impl Sidecar {
    /// Writes a sidecar that covers nothing into an empty `file`, and does not sync it.
    ///
    /// `salt` is the data file's random identity. `percent` is the space to spend, from 0, which
    /// keeps only checksums, to 100.
    pub fn create(file: &dyn File, salt: u64, percent: u8) -> io::Result<Self> {
        if percent > 100 {
            return Err(invalid(format!("parity of {percent}% is more than 100%")));
        }
        let header = Header {
            salt,
            percent,
            generation: 0,
            coverage: Coverage::default(),
        };
        file.write_at(&header.page().repeat(HEADERS / PAGE), 0)?;
        Ok(Self {
            header,
            header_in_doubt: false,
            tail_digest: 0,
        })
    }

    /// Durably covers the first `to.bytes` bytes of `data`, which must be synced and never change.
    ///
    /// A crash or an error leaves the old coverage or the new one. After an error it may be called
    /// again, with the same coverage or more.
    pub fn extend(&mut self, file: &dyn File, data: &dyn File, to: Coverage) -> io::Result<()> {
        let covered = self.header.coverage.bytes;
        if !(covered..=MAX_BYTES).contains(&to.bytes) {
            let bytes = to.bytes;
            return Err(invalid(format!(
                "parity cannot go from {covered} bytes to {bytes}"
            )));
        }
        // The older slot is free only once the header that gave it up is durable.
        self.settle(file)?;
        let is_first = self.header.generation == 0;
        if to == self.header.coverage && !is_first {
            return Ok(());
        }
        let next = Header {
            generation: self.header.generation + 1,
            coverage: to,
            ..self.header
        };
        // The first sync also carries the header that `create` wrote.
        self.header_in_doubt = is_first;
        let tail_digest = self.write_records(file, data, next)?;
        file.sync()?;
        *self = Self {
            header: next,
            header_in_doubt: true,
            tail_digest,
        };
        self.settle(file)
    }

    fn settle(&mut self, file: &dyn File) -> io::Result<()> {
        if self.header_in_doubt {
            self.header.write(file)?;
            file.sync()?;
            self.header_in_doubt = false;
        }
        Ok(())
    }

    /// Writes the records that `next` adds, and returns the digest of the last.
    fn write_records(&self, file: &dyn File, data: &dyn File, next: Header) -> io::Result<u64> {
        let tail = self.header.tail();
        let mut buffer = Vec::with_capacity(next.stripe(tail.start).data_chunks() * CHUNK);
        let mut rotten = self.read_tail(file, data, &mut buffer)?;
        let mut kept = tail.len;
        let mut builder = Builder::default();
        let mut digest = 0;
        for stripe in next.stripes(tail.start) {
            buffer.resize(stripe.data_chunks() * CHUNK, 0);
            buffer[stripe.len..].fill(0);
            let fresh = &mut buffer[kept..stripe.len];
            if data.read_at(fresh, stripe.start + kept as u64)? < fresh.len() {
                let message = format!("the file ends before byte {} of its parity", stripe.end());
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
            }
            digest = builder.write(file, next.generation, stripe, &buffer, &rotten)?;
            kept = 0;
            rotten.clear();
        }
        Ok(digest)
    }

    /// Reads the partial last stripe as it was when covered, mending it in memory if it has rotted
    /// since. Returns the chunks that are beyond repair.
    fn read_tail(
        &self,
        file: &dyn File,
        data: &dyn File,
        buffer: &mut Vec<u8>,
    ) -> io::Result<Vec<usize>> {
        let tail = self.header.tail();
        if tail.len == 0 {
            return Ok(Vec::new());
        }
        let is_intact = |buffer: &[u8]| record::digest(tail, buffer) == self.tail_digest;
        buffer.resize(tail.data_chunks() * CHUNK, 0);
        let gaps = blocks::read(Some(data), &mut buffer[..tail.len], tail.start)?;
        if is_intact(buffer) {
            return Ok(Vec::new());
        }
        let record = Record::read(file, self.header.generation, tail)?;
        match (record.mend(buffer, &gaps.chunks), gaps.error) {
            (Verdict::Mended(_), _) if is_intact(buffer) => Ok(Vec::new()),
            // The disk may come back, so nothing is written off.
            (_, Some(error)) => Err(error),
            (Verdict::Lost(chunks), None) if record.has_whole_table() => Ok(chunks),
            // Without its checksums, no chunk of a stripe that has changed can be vouched for.
            (_, None) => Ok((0..tail.data_chunks()).collect()),
        }
    }
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
