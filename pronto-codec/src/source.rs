//! Where a reader's bytes come from: a slice that values may borrow, or a stream of known length.

use std::io::{self, Read};
use std::ops::Deref;

use super::wire::LONGEST_HEAD;
use super::{BLOCK, Error, Result};

/// A run of input bytes, in the form that is cheapest to hand on.
pub(super) enum Chunk<'de, 'a> {
    Borrowed(&'de [u8]),
    Buffered(&'a [u8]),
    Owned(Vec<u8>),
}

impl Chunk<'_, '_> {
    #[inline]
    pub(super) fn into_vec(self) -> Vec<u8> {
        match self {
            Self::Owned(bytes) => bytes,
            other => other.to_vec(),
        }
    }
}

impl Deref for Chunk<'_, '_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Buffered(bytes) => bytes,
            Self::Owned(bytes) => bytes,
        }
    }
}

pub(super) trait Source<'de> {
    /// Whether the bytes are gone once read.
    const STREAMED: bool;

    /// The next bytes: enough for any head, unless the input ends sooner.
    fn window(&mut self) -> Result<&[u8]>;

    /// Consumes `len` bytes of the window.
    fn advance(&mut self, len: usize);

    /// Consumes `len` bytes. It fails before allocating if fewer remain.
    fn chunk(&mut self, len: u64) -> Result<Chunk<'de, '_>>;

    fn remaining(&self) -> u64;

    /// Makes `bytes` come next. Only a stream is asked to.
    fn put_back(&mut self, _bytes: &[u8]) {
        unreachable!("a slice cannot be edited")
    }
}

impl<'de> Source<'de> for &'de [u8] {
    const STREAMED: bool = false;

    #[inline]
    fn window(&mut self) -> Result<&[u8]> {
        Ok(self)
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        *self = &self[len..];
    }

    #[inline]
    fn chunk(&mut self, len: u64) -> Result<Chunk<'de, '_>> {
        let bytes = usize::try_from(len)
            .ok()
            .and_then(|len| self.split_off(..len));
        bytes.map(Chunk::Borrowed).ok_or_else(Error::truncated)
    }

    #[inline]
    fn remaining(&self) -> u64 {
        self.len() as u64
    }
}

/// Reads a block at a time, and never past the length it was given.
pub(super) struct Stream<'a> {
    input: &'a mut dyn Read,
    /// Bytes not yet taken from `input`.
    unread: u64,
    buffer: Vec<u8>,
    /// Bytes of `buffer` already consumed.
    at: usize,
    failed: bool,
}

impl<'a> Stream<'a> {
    pub(super) fn new(input: &'a mut dyn Read, len: u64) -> Self {
        Self {
            input,
            unread: len,
            buffer: Vec::new(),
            at: 0,
            failed: false,
        }
    }

    /// Checks that the whole input was read and used.
    pub(super) fn finish(&self) -> Result<()> {
        match self.remaining() {
            _ if self.failed => Err(io::Error::other("reading the value failed").into()),
            0 => Ok(()),
            left => Err(Error::invalid(format_args!(
                "{left} bytes follow the value"
            ))),
        }
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        let kept = self.buffer.len() - self.at;
        let fresh = self.unread.min((BLOCK - kept) as u64);
        self.buffer.copy_within(self.at.., 0);
        self.buffer.resize(kept + fresh as usize, 0);
        self.at = 0;
        self.unread -= fresh;
        let result = self.input.read_exact(&mut self.buffer[kept..]);
        result.map_err(|cause| self.fail(cause))
    }

    #[cold]
    fn long_chunk(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let reserved = usize::try_from(len).is_ok_and(|len| bytes.try_reserve_exact(len).is_ok());
        if !reserved {
            return Err(self.fail(io::ErrorKind::OutOfMemory.into()));
        }
        bytes.extend_from_slice(&self.buffer[self.at..]);
        self.at = self.buffer.len();
        let rest = len - bytes.len() as u64;
        self.unread -= rest;
        match (&mut self.input).take(rest).read_to_end(&mut bytes) {
            Ok(read) if read as u64 == rest => Ok(bytes),
            Ok(_) => Err(self.fail(io::ErrorKind::UnexpectedEof.into())),
            Err(cause) => Err(self.fail(cause)),
        }
    }

    /// Empties the stream, so that a `Deserialize` impl that carries on reads no stale bytes.
    fn fail(&mut self, cause: io::Error) -> Error {
        self.buffer.clear();
        self.at = 0;
        self.unread = 0;
        self.failed = true;
        cause.into()
    }
}

impl<'de> Source<'de> for Stream<'_> {
    const STREAMED: bool = true;

    #[inline]
    fn window(&mut self) -> Result<&[u8]> {
        if self.buffer.len() - self.at < LONGEST_HEAD && self.unread > 0 {
            self.refill()?;
        }
        Ok(&self.buffer[self.at..])
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        self.at += len;
    }

    #[inline]
    fn chunk(&mut self, len: u64) -> Result<Chunk<'de, '_>> {
        if len > (self.buffer.len() - self.at) as u64 {
            if len > self.remaining() {
                return Err(Error::truncated());
            }
            if len > BLOCK as u64 {
                return self.long_chunk(len).map(Chunk::Owned);
            }
            self.refill()?;
        }
        let start = self.at;
        self.at += len as usize;
        Ok(Chunk::Buffered(&self.buffer[start..self.at]))
    }

    #[inline]
    fn remaining(&self) -> u64 {
        self.unread + (self.buffer.len() - self.at) as u64
    }

    fn put_back(&mut self, bytes: &[u8]) {
        let start = self.at.saturating_sub(bytes.len());
        self.buffer.splice(start..self.at, bytes.iter().copied());
        self.at = start;
    }
}
