//! The header: the durable record of a sidecar's coverage.
//!
//! Even and odd generations each have two pages full of copies, so writing one header never
//! endangers the one before. The valid copy with the highest generation counts.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::layout::{HEADERS, PAGE, STRIPE, Stripe, alternate_page};
use super::{Coverage, blocks};
use crate::storage::File;

const MAGIC: u64 = u64::from_le_bytes(*b"PRONTOPA");
const VERSION: u64 = 1;
const LEN: usize = 64;
/// Keeps every offset in the sidecar within a signed word.
pub const MAX_BYTES: u64 = 1 << 60;

/// Reads a sidecar's coverage from its header alone. `None` means that no copy is valid.
pub fn coverage(sidecar: &dyn File, salt: u64) -> io::Result<Option<Coverage>> {
    let newest = Pages::read(sidecar, salt)?.newest();
    Ok(newest.map(|header| header.coverage))
}

/// Reads the setting that a sidecar was written with. `None` means that no copy is valid.
pub fn percent(sidecar: &dyn File, salt: u64) -> io::Result<Option<u8>> {
    let newest = Pages::read(sidecar, salt)?.newest();
    Ok(newest.map(|header| header.percent))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub salt: u64,
    pub percent: u8,
    pub generation: u64,
    pub coverage: Coverage,
}

impl Header {
    /// The covered part of the stripe that begins at `start`.
    pub fn stripe(self, start: u64) -> Stripe {
        Stripe {
            salt: self.salt,
            percent: self.percent,
            start,
            len: (self.coverage.bytes - start).min(STRIPE as u64) as usize,
        }
    }

    /// The partial stripe at the end, which may be empty.
    pub fn tail(self) -> Stripe {
        self.stripe(self.coverage.bytes - self.coverage.bytes % STRIPE as u64)
    }

    /// The covered stripes from the one that begins at `start`.
    pub fn stripes(self, start: u64) -> impl Iterator<Item = Stripe> {
        let starts = (start..self.coverage.bytes).step_by(STRIPE);
        starts.map(move |start| self.stripe(start))
    }

    /// Fills the pages of this header's generation.
    pub fn write(self, file: &dyn File) -> io::Result<()> {
        let page = self.page();
        (0..2).try_for_each(|i| file.write_at(&page, alternate_page(self.generation, i) as u64))
    }

    pub fn page(self) -> Vec<u8> {
        self.encode().repeat(PAGE / LEN)
    }

    fn encode(self) -> Vec<u8> {
        let Coverage { bytes, calls } = self.coverage;
        let percent = u64::from(self.percent);
        let words = [
            MAGIC,
            VERSION,
            self.salt,
            percent,
            self.generation,
            bytes,
            calls,
        ];
        let mut copy = words.map(u64::to_le_bytes).concat();
        copy.extend(xxh3_64_with_seed(&copy, self.salt).to_le_bytes());
        copy
    }

    fn decode(copy: &[u8; LEN], salt: u64) -> Option<Self> {
        let word = |index: usize| u64::from_le_bytes(copy.as_chunks().0[index]);
        let header = Self {
            salt,
            percent: u8::try_from(word(3)).ok()?,
            generation: word(4),
            coverage: Coverage {
                bytes: word(5),
                calls: word(6),
            },
        };
        let possible = header.percent <= 100 && header.coverage.bytes <= MAX_BYTES;
        (possible && header.encode() == copy).then_some(header)
    }
}

/// What the pages of the even and the odd header hold, with runs of equal copies taken as one.
#[derive(Debug, PartialEq, Eq)]
pub struct Pages([Vec<Option<Header>>; 2]);

impl Pages {
    pub fn read(file: &dyn File, salt: u64) -> io::Result<Self> {
        let mut bytes = vec![0; HEADERS];
        let gaps = blocks::read(Some(file), &mut bytes, 0)?;
        let pages = Self([0, 1].map(|generation| {
            let page = |index| &bytes[alternate_page(generation, index)..][..PAGE];
            let mut copies: Vec<_> = (0..2).flat_map(|i| page(i).as_chunks().0).collect();
            copies.dedup();
            copies
                .iter()
                .map(|copy| Header::decode(copy, salt))
                .collect()
        }));
        match gaps.error {
            // A disk that fails every read must not pass for a sidecar that was never written.
            Some(error) if pages.newest().is_none() => Err(error),
            _ => Ok(pages),
        }
    }

    pub fn newest(&self) -> Option<Header> {
        let valid = self.0.iter().flatten().flatten();
        valid.copied().max_by_key(|header| header.generation)
    }

    /// Whether a copy is invalid, other than among pages that are visibly half rewritten.
    pub fn is_damaged(&self) -> bool {
        self.0.iter().any(|copies| {
            let mut valid = copies.iter().flatten();
            let first = valid.next();
            copies.contains(&None) && valid.all(|header| Some(header) == first)
        })
    }
}
