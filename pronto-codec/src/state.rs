//! An object's whole state as one value of any size, streamed through a buffer of one block.

use std::io::{Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::census::Census;
use super::encode::encode;
use super::reader::Reader;
use super::sink::Output;
use super::source::Stream;
use super::{Droppable, Result, stack};

/// Writes `state` to `out`, in large blocks. It does not flush `out`.
///
/// Only reading it back and comparing [digests](super::digest()) shows that it is exact.
pub fn write_state<T: Serialize + ?Sized>(state: &T, out: &mut dyn Write) -> Result<()> {
    encode(state, Output::stream(&mut Vec::new(), out))?.spill(&[])
}

/// Reads a state that takes exactly the next `len` bytes of `input`.
///
/// Stored data that `T` has no place for is an error unless it is `droppable`. `Serialize` serves
/// to find data that `T` discarded unseen.
pub fn read_state<T: DeserializeOwned + Serialize>(
    input: &mut dyn Read,
    len: u64,
    droppable: &[Droppable],
) -> Result<T> {
    stack::with_room(len, |room| {
        let mut census = Census::new(len, droppable);
        let mut reader = Reader::new(Stream::new(input, len), droppable, room);
        reader.census = Some(&mut census);
        let state = T::deserialize(&mut reader)?;
        reader.source.finish()?;
        if reader.findings.hid_keys {
            census.check(&state, None)?;
        }
        Ok(state)
    })
}
