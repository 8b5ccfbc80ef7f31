//! Reads that go on past a missing file, a short file and bad blocks.

use std::io;

use super::layout::CHUNK;
use crate::storage::{File, is_bad_block};

/// What a read could not deliver. Those bytes are zeros in its buffer.
#[derive(Debug, Default)]
pub struct Gaps {
    /// The chunks of the buffer that are incomplete, in order.
    pub chunks: Vec<usize>,
    /// The last error from a bad block.
    pub error: Option<io::Error>,
}

/// Fills `buffer` with what can be read at `offset`. Errors that do not blame the medium are
/// returned, since they say nothing about the file.
pub fn read(file: Option<&dyn File>, buffer: &mut [u8], offset: u64) -> io::Result<Gaps> {
    let len = match file.map_or(Ok(0), |file| file.read_at(buffer, offset)) {
        Ok(len) => len,
        Err(error) => match file {
            Some(file) if is_bad_block(&error) => return read_chunks(file, buffer, offset),
            _ => return Err(error),
        },
    };
    let mut gaps = Gaps::default();
    if len < buffer.len() {
        buffer[len..].fill(0);
        gaps.chunks
            .extend(len / CHUNK..buffer.len().div_ceil(CHUNK));
    }
    Ok(gaps)
}

fn read_chunks(file: &dyn File, buffer: &mut [u8], offset: u64) -> io::Result<Gaps> {
    let mut gaps = Gaps::default();
    for (index, chunk) in buffer.chunks_mut(CHUNK).enumerate() {
        let at = offset + (index * CHUNK) as u64;
        // Only an error that persists counts as damage.
        let len = match file.read_at(chunk, at).or_else(|_| file.read_at(chunk, at)) {
            Ok(len) => len,
            Err(error) if is_bad_block(&error) => {
                gaps.error = Some(error);
                0
            }
            Err(error) => return Err(error),
        };
        if len < chunk.len() {
            chunk[len..].fill(0);
            gaps.chunks.push(index);
        }
    }
    Ok(gaps)
}
