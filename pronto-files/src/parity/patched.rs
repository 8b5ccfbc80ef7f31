//! A file as it would be after its repairs, without writing them.

use std::io;

use crate::storage::File;

/// The right bytes for one range of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    /// Where the bytes belong, which may be past the end of a file that was cut short.
    pub offset: u64,
    /// The bytes as they were written.
    pub bytes: Vec<u8>,
}

impl Patch {
    pub(super) fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

/// Reads a file through its patches. What lies under a patch is never read, as it may be a bad block.
#[derive(Clone, Copy)]
pub struct Patched<'a> {
    file: &'a dyn File,
    patches: &'a [Patch],
}

impl<'a> Patched<'a> {
    /// Lays `patches`, which are sorted and disjoint, over `file`.
    pub fn new(file: &'a dyn File, patches: &'a [Patch]) -> Self {
        Self { file, patches }
    }

    /// The length that the file would have.
    pub fn size(&self) -> io::Result<u64> {
        Ok(self
            .file
            .size()?
            .max(self.patches.last().map_or(0, Patch::end)))
    }

    /// As [`File::read_at`]. A hole between the file's end and a later patch reads as zeros.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let first = self.patches.partition_point(|patch| patch.end() <= offset);
        let mut done = 0;
        for patch in &self.patches[first..] {
            let at = offset + done as u64;
            let rest = &mut buffer[done..];
            let before = patch.offset.saturating_sub(at).min(rest.len() as u64) as usize;
            let (plain, rest) = rest.split_at_mut(before);
            if !plain.is_empty() {
                let len = self.file.read_at(plain, at)?;
                plain[len..].fill(0);
            }
            let bytes = &patch.bytes[at.saturating_sub(patch.offset) as usize..];
            let len = bytes.len().min(rest.len());
            rest[..len].copy_from_slice(&bytes[..len]);
            done += before + len;
            if done == buffer.len() {
                return Ok(done);
            }
        }
        Ok(done
            + self
                .file
                .read_at(&mut buffer[done..], offset + done as u64)?)
    }
}
