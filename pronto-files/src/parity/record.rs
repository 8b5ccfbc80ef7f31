//! The record of one stripe: a table of checksums, parity for the table, and parity for the data.
//!
//! The code mends only erasures, so every chunk needs a checksum that tells whether it is good.
//! Those of data and parity chunks are in the table. The table's chunks carry their own, a seal,
//! which also ties them to one file and one range of it, so that a stale chunk is just an erasure.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::blocks;
use super::code::{self, Encoder};
use super::layout::{CHUNK, PAYLOAD, Stripe};
use crate::storage::File;

const DIGEST_LEN: usize = size_of::<u64>();

/// The checksum of a whole stripe, whose bytes `data` begins with.
pub fn digest(stripe: Stripe, data: &[u8]) -> u64 {
    xxh3_64_with_seed(&data[..stripe.len], seed(stripe))
}

fn seed(stripe: Stripe) -> u64 {
    xxh3_64_with_seed(&stripe.end().to_le_bytes(), stripe.salt)
}

/// The checksums of `chunks`, which are numbered from `first` in the table.
fn checksums(stripe: Stripe, first: usize, chunks: &[u8]) -> impl Iterator<Item = u32> {
    let (seed, fresh) = (seed(stripe) as u32, crc32fast::Hasher::new());
    chunks
        .chunks(CHUNK)
        .zip(first..)
        .map(move |(chunk, index)| {
            let mut hasher = fresh.clone();
            hasher.update(chunk);
            hasher.finalize() ^ seed ^ index as u32
        })
}

fn seal(stripe: Stripe, index: usize, payload: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(payload, seed(stripe).wrapping_add(index as u64)).to_le_bytes()
}

/// Builds records, and keeps its working memory from one to the next.
#[derive(Default)]
pub struct Builder {
    encoder: Encoder,
    table: Vec<u8>,
    record: Vec<u8>,
}

impl Builder {
    /// Writes the record of `data`, which is padded to whole chunks, and returns its digest.
    ///
    /// The chunks in `rotten` are known to be wrong. They and the digest get inverted checksums,
    /// so that they go on failing.
    pub fn write(
        &mut self,
        file: &dyn File,
        generation: u64,
        stripe: Stripe,
        data: &[u8],
        rotten: &[usize],
    ) -> io::Result<u64> {
        self.record.clear();
        self.record.resize(stripe.record_len(), 0);
        let (sealed, rest) = self.record.split_at_mut(stripe.sealed_len());
        let spares = stripe.parity_chunks();
        let parity = &mut rest[..spares * CHUNK];
        self.encoder.encode(CHUNK, data, parity)?;

        let mut sums: Vec<_> = checksums(stripe, 0, parity).collect();
        sums.extend(checksums(stripe, spares, data));
        for index in rotten {
            sums[spares + index] ^= u32::MAX;
        }
        let digest = digest(stripe, data) ^ if rotten.is_empty() { 0 } else { u64::MAX };

        self.table.clear();
        self.table.extend(digest.to_le_bytes());
        self.table
            .extend(sums.into_iter().flat_map(u32::to_le_bytes));
        self.table.resize(sealed.len() / CHUNK * PAYLOAD, 0);
        let (table, table_parity) = self.table.split_at_mut(stripe.table_chunks() * PAYLOAD);
        self.encoder.encode(PAYLOAD, table, table_parity)?;
        let payloads = self.table.chunks(PAYLOAD);
        for (index, (chunk, payload)) in sealed.chunks_mut(CHUNK).zip(payloads).enumerate() {
            chunk[..PAYLOAD].copy_from_slice(payload);
            chunk[PAYLOAD..].copy_from_slice(&seal(stripe, index, payload));
        }

        for (piece, offset) in stripe.places(generation) {
            file.write_at(&self.record[piece], offset)?;
        }
        Ok(digest)
    }
}

/// The state of a stripe's data, by chunk number.
#[derive(Debug)]
pub enum Verdict {
    /// These chunks were rebuilt, and no other is known to be wrong.
    Mended(Vec<usize>),
    /// These chunks are beyond repair.
    Lost(Vec<usize>),
}

/// A record as it was read, with its table mended as far as possible.
pub struct Record {
    stripe: Stripe,
    table: Vec<u8>,
    /// For each table chunk, whether it is beyond repair.
    unknown: Vec<bool>,
    parity: Vec<u8>,
    good_parity: Vec<bool>,
    /// Whether any chunk of the record failed its check.
    pub damaged: bool,
}

impl Record {
    pub fn read(file: &dyn File, generation: u64, stripe: Stripe) -> io::Result<Self> {
        let mut bytes = vec![0; stripe.record_len()];
        let mut unreadable = false;
        for (piece, offset) in stripe.places(generation) {
            unreadable |= !blocks::read(Some(file), &mut bytes[piece], offset)?
                .chunks
                .is_empty();
        }
        let (sealed, rest) = bytes.split_at(stripe.sealed_len());
        let payloads: Vec<_> = (sealed.chunks(CHUNK).enumerate())
            .map(|(index, chunk)| {
                let (payload, stored) = chunk.split_at(PAYLOAD);
                // A fuzzer would never get past a seal.
                (cfg!(fuzzing) || stored == seal(stripe, index, payload)).then_some(payload)
            })
            .collect();
        let (originals, spares) = payloads.split_at(stripe.table_chunks());
        let filled = originals
            .iter()
            .map(|payload| payload.unwrap_or(&[0; PAYLOAD]));
        let mut table = filled.collect::<Vec<_>>().concat();
        let mut unknown: Vec<_> = originals.iter().map(Option::is_none).collect();
        if code::restore(PAYLOAD, &mut table, &unknown, spares).is_some() {
            unknown.fill(false);
        }
        let mut record = Self {
            stripe,
            table,
            unknown,
            parity: rest[..stripe.parity_chunks() * CHUNK].to_vec(),
            good_parity: Vec::new(),
            damaged: unreadable || payloads.contains(&None),
        };
        let checks = record.check(0, &record.parity);
        record.good_parity = checks.map(|good| good == Some(true)).collect();
        record.damaged |= record.good_parity.contains(&false);
        Ok(record)
    }

    pub fn has_whole_table(&self) -> bool {
        !self.unknown.contains(&true)
    }

    /// The table's bytes at `offset`, unless they are lost. No field straddles two chunks.
    fn field<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let bytes = self.table[offset..].first_chunk().copied();
        bytes.filter(|_| !self.unknown[offset / PAYLOAD])
    }

    /// Whether each of `chunks` is good, where its checksum is known.
    fn check(&self, first: usize, chunks: &[u8]) -> impl Iterator<Item = Option<bool>> {
        checksums(self.stripe, first, chunks)
            .zip(first..)
            .map(|(sum, index)| {
                let stored = self.field(DIGEST_LEN + index * size_of::<u32>())?;
                Some(sum == u32::from_le_bytes(stored))
            })
    }

    /// Checks `data`, which is padded to whole chunks, and mends it in place. The chunks in
    /// `absent` could not be read. Lost chunks are left with unspecified bytes.
    pub fn mend(&self, data: &mut [u8], absent: &[usize]) -> Verdict {
        let expected = self.field(0).map(u64::from_le_bytes);
        let matches = |data: &[u8]| expected == Some(digest(self.stripe, data));
        if absent.is_empty() && matches(data) {
            return Verdict::Mended(Vec::new());
        }
        let mut checks: Vec<_> = self.check(self.good_parity.len(), data).collect();
        for &index in absent {
            checks[index] = Some(false);
        }
        let those = |state| {
            (0..checks.len())
                .filter(|&i| checks[i] == state)
                .collect::<Vec<_>>()
        };
        let bad = those(Some(false));
        if bad.is_empty() {
            return match expected {
                None => Verdict::Mended(bad),
                // The digest proves damage that the checksums cannot place.
                Some(_) if checks.contains(&None) => Verdict::Lost(those(None)),
                Some(_) => Verdict::Lost(those(Some(true))),
            };
        }
        let erased: Vec<_> = checks.iter().map(|&good| good == Some(false)).collect();
        let parity = self.parity.chunks(CHUNK).zip(&self.good_parity);
        let parity: Vec<_> = parity.map(|(chunk, good)| good.then_some(chunk)).collect();
        if code::restore(CHUNK, data, &erased, &parity).is_some() && matches(data) {
            Verdict::Mended(bad)
        } else {
            Verdict::Lost(bad)
        }
    }
}
