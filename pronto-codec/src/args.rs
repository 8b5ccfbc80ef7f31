//! The arguments of one call: consecutive values in one buffer, at most [`MAX_ENTRY`] bytes.
//!
//! [`MAX_ENTRY`]: super::MAX_ENTRY

use std::any::type_name;

use serde::{Deserialize, Serialize};

use super::adapt::{Adapter, is_of_std};
use super::census::Census;
use super::encode::encode;
use super::reader::{Findings, Reader};
use super::sink::{Output, Sink};
use super::wire::Head;
use super::{Droppable, Error, ErrorKind, Result, digest, stack};

/// How deep serde may recurse over a buffered value on the caller's own stack.
const CALLER_ROOM: usize = 16;

/// Appends the arguments of a call to a buffer.
#[derive(Debug)]
pub struct ArgsWriter<'a> {
    buffer: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> ArgsWriter<'a> {
    /// Starts at the end of `buffer`. What it already holds does not count towards the size limit.
    #[inline]
    pub fn new(buffer: &'a mut Vec<u8>) -> Self {
        let start = buffer.len();
        Self { buffer, start }
    }

    /// Appends one argument. On an error the buffer holds what it held before.
    #[inline]
    pub fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let before = self.buffer.len();
        let result = encode(value, Output::entry(self.buffer, self.start)).map(drop);
        result.inspect_err(|_| self.buffer.truncate(before))
    }
}

/// Decodes the arguments of a call, which may borrow from the bytes.
#[derive(Debug)]
pub struct ArgsReader<'de> {
    rest: &'de [u8],
    droppable: &'de [Droppable],
    adapter: Option<&'de Adapter>,
}

impl<'de> ArgsReader<'de> {
    /// Starts at the first argument in `bytes`.
    #[inline]
    pub fn new(bytes: &'de [u8]) -> Self {
        Self {
            rest: bytes,
            droppable: &[],
            adapter: None,
        }
    }

    /// Lets the listed fields be lost.
    #[inline]
    #[must_use]
    pub fn allowing(self, droppable: &'de [Droppable]) -> Self {
        Self { droppable, ..self }
    }

    /// Says how another version of the program differed, if one logged the arguments.
    #[inline]
    #[must_use]
    pub fn through(self, adapter: Option<&'de Adapter>) -> Self {
        Self { adapter, ..self }
    }

    /// Decodes the next argument. `Serialize` serves to find data that `T` discarded unseen.
    #[inline]
    pub fn take<T: Deserialize<'de> + Serialize>(&mut self) -> Result<T> {
        let droppable = self.droppable;
        if let Some(adapter) = self.adapter
            && !is_of_std(type_name::<T>())
        {
            return adapter.read_argument(self.split_off()?, droppable);
        }
        self.decode(|value, stored, findings| match findings.hid_keys {
            true => check_kept(stored, value, droppable),
            false => Ok(()),
        })
    }

    /// Decodes the next argument, which was written from `original`, and refuses it if it changed.
    #[inline]
    pub fn take_like<T, O>(&mut self, original: &O) -> Result<T>
    where
        T: Deserialize<'de> + Serialize,
        O: Serialize + ?Sized,
    {
        self.take_alike(original, |_| true)
    }

    /// As [`take_like`](Self::take_like), with a further test for what serde cannot see. It runs
    /// only after a lossy route.
    #[inline]
    pub fn take_alike<T, O>(&mut self, original: &O, is_alike: impl FnOnce(&T) -> bool) -> Result<T>
    where
        T: Deserialize<'de> + Serialize,
        O: Serialize + ?Sized,
    {
        self.decode(|value, _, _| check_same(value, original, is_alike(value)))
    }

    /// Checks that no argument is left.
    #[inline]
    pub fn finish(self) -> Result<()> {
        if self.rest.is_empty() {
            return Ok(());
        }
        let count = split_args(self.rest)?.len();
        Err(Error::would_drop(format_args!(
            "{count} more stored argument(s)"
        )))
    }

    /// Takes the bytes of the next argument.
    #[cold]
    fn split_off(&mut self) -> Result<&'de [u8]> {
        let mut reader = Reader::new(self.rest, &[], 0);
        reader.skip()?;
        let (first, rest) = self.rest.split_at(self.rest.len() - reader.source.len());
        self.rest = rest;
        Ok(first)
    }

    /// Decodes the next argument, and runs `check` on it and its bytes if it took a lossy route.
    #[inline]
    fn decode<T: Deserialize<'de>>(
        &mut self,
        check: impl FnOnce(&T, &[u8], Findings) -> Result<()>,
    ) -> Result<T> {
        let mut reader = Reader::new(self.rest, self.droppable, CALLER_ROOM);
        let value = T::deserialize(&mut reader);
        if reader.findings.lossy {
            return self.settle(value, &reader, check);
        }
        self.rest = reader.source;
        value
    }

    #[cold]
    fn settle<T: Deserialize<'de>>(
        &mut self,
        value: Result<T>,
        reader: &Reader<'_, &'de [u8]>,
        check: impl FnOnce(&T, &[u8], Findings) -> Result<()>,
    ) -> Result<T> {
        let (start, droppable) = (self.rest, self.droppable);
        let accept = |value: T, reader: &Reader<'_, &'de [u8]>| {
            self.rest = reader.source;
            check(
                &value,
                &start[..start.len() - self.rest.len()],
                reader.findings,
            )?;
            Ok(value)
        };
        if !reader.findings.out_of_room {
            return accept(value?, reader);
        }
        stack::with_room(start.len() as u64, |room| {
            let mut reader = Reader::new(start, droppable, room);
            accept(T::deserialize(&mut reader)?, &reader)
        })
    }
}

#[cold]
fn check_same<T: Serialize, O: Serialize + ?Sized>(
    decoded: &T,
    original: &O,
    is_alike: bool,
) -> Result<()> {
    if is_alike && digest(decoded)? == digest(original)? {
        return Ok(());
    }
    let message = format_args!(
        "this `{}` would be read back as a different value; look for untagged variants that \
         overlap, or an omitted field whose default differs",
        type_name::<T>()
    );
    Err(Error::new(ErrorKind::Inexact, message))
}

#[cold]
fn check_kept<T: Serialize>(stored: &[u8], decoded: &T, droppable: &[Droppable]) -> Result<()> {
    let mut again = Vec::with_capacity(stored.len());
    if ArgsWriter::new(&mut again).push(decoded).is_ok() && again == stored {
        return Ok(());
    }
    let mut census = Census::new(stored.len() as u64, droppable);
    let mut reader = Reader::new(stored, &[], 0);
    while !reader.source.is_empty() {
        match reader.head()? {
            Head::Blob(kind, len) => census.count_blob(kind, &reader.blob(kind, len, true)?, true),
            head => census.head(head),
        }
    }
    census.check(decoded, None)
}

/// Splits encoded arguments into the bytes of each, without knowing their types.
pub fn split_args(bytes: &[u8]) -> Result<Vec<&[u8]>> {
    let (mut reader, mut args) = (ArgsReader::new(bytes), Vec::new());
    while !reader.rest.is_empty() {
        args.push(reader.split_off()?);
    }
    Ok(args)
}
