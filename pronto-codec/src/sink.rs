//! Where the encoder's tokens go: into a bounded buffer, which a stream empties as it fills.

use std::io::Write;

use super::wire::{self, Blob, Head};
use super::{BLOCK, Error, MAX_ENTRY, Result};

/// A consumer of tokens.
pub(super) trait Sink {
    /// Takes any token but a blob.
    fn head(&mut self, head: Head);

    fn blob(&mut self, kind: Blob, bytes: &[u8]) -> Result<()>;

    /// Called between values, with a lower bound on the bytes that are still to come.
    fn make_room(&mut self, coming: usize) -> Result<()>;
}

/// Writes tokens as bytes. One type serves arguments and state, so users' code is compiled once.
pub(super) struct Output<'a> {
    buffer: &'a mut Vec<u8>,
    /// The length past which the buffer goes to the stream or, with no stream, is too large.
    limit: usize,
    stream: Option<&'a mut dyn Write>,
}

impl<'a> Output<'a> {
    /// Appends to arguments that begin at `start` in `buffer`.
    #[inline]
    pub(super) fn entry(buffer: &'a mut Vec<u8>, start: usize) -> Self {
        Self {
            buffer,
            limit: start + MAX_ENTRY,
            stream: None,
        }
    }

    pub(super) fn stream(buffer: &'a mut Vec<u8>, stream: &'a mut dyn Write) -> Self {
        Self {
            buffer,
            limit: BLOCK,
            stream: Some(stream),
        }
    }

    /// Sends the buffer and then `tail` to the stream.
    #[cold]
    pub(super) fn spill(&mut self, tail: &[u8]) -> Result<()> {
        let stream = self.stream.as_mut().ok_or_else(Error::too_large)?;
        stream.write_all(self.buffer)?;
        self.buffer.clear();
        if tail.len() < BLOCK {
            self.buffer.extend_from_slice(tail);
        } else {
            stream.write_all(tail)?;
        }
        Ok(())
    }
}

impl Sink for Output<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn head(&mut self, head: Head) {
        wire::write(self.buffer, head);
    }

    #[inline]
    fn blob(&mut self, kind: Blob, bytes: &[u8]) -> Result<()> {
        wire::write(self.buffer, Head::Blob(kind, bytes.len() as u64));
        if self.buffer.len() + bytes.len() > self.limit {
            return self.spill(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn make_room(&mut self, coming: usize) -> Result<()> {
        if self.buffer.len().saturating_add(coming) > self.limit {
            return self.spill(&[]);
        }
        Ok(())
    }
}
