//! What the fuzz targets share. A reader may return any error, but may not panic or allocate more
//! than its input backs.
//!
//! Most targets read their input as [edits](edit) of a valid file, and then mend its checksums. So
//! the fuzzer starts inside the parser, and needs no corpus.

mod ceiling;
mod sample;

pub use sample::{Sample, State};

/// Applies the edits in `script` to `bytes`. Each is a position of two bytes, a kind and a value.
pub fn edit(bytes: &mut Vec<u8>, script: &[u8]) {
    for &[low, high, kind, value] in script.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])) % (bytes.len() + 1);
        let mut replace = |len: usize, new: &[u8]| {
            bytes.splice(at..bytes.len().min(at + len), new.iter().copied());
        };
        match kind % 8 {
            0..3 => replace(1, &[value]),
            3 => replace(0, &[value]),
            4 => replace(value.into(), &[]),
            5 => replace(8, &[value; 8]),
            // A small MessagePack number becomes one of 64 bits.
            6 => replace(1, &[&[0xcf][..], &[value; 8]].concat()),
            _ => replace(4, &u32::from(value).to_le_bytes()),
        }
    }
}

/// The little-endian word at `at`, if `bytes` has one there.
pub fn word_at(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}
