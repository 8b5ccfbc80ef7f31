//! The Reed-Solomon erasure code, over equal shards.

use std::io;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

/// Computes parity, and keeps its working memory from one stripe to the next.
#[derive(Default)]
pub struct Encoder(Option<ReedSolomonEncoder>);

impl Encoder {
    /// Fills `parity` from `data`. Both are whole shards of `shard` bytes.
    pub fn encode(&mut self, shard: usize, data: &[u8], parity: &mut [u8]) -> io::Result<()> {
        if parity.is_empty() {
            return Ok(());
        }
        self.try_encode(shard, data, parity)
            .map_err(io::Error::other)
    }

    fn try_encode(
        &mut self,
        shard: usize,
        data: &[u8],
        parity: &mut [u8],
    ) -> Result<(), reed_solomon_simd::Error> {
        let (originals, spares) = (data.len() / shard, parity.len() / shard);
        let encoder = match &mut self.0 {
            Some(encoder) => {
                encoder.reset(originals, spares, shard)?;
                encoder
            }
            empty => empty.insert(ReedSolomonEncoder::new(originals, spares, shard)?),
        };
        for original in data.chunks(shard) {
            encoder.add_original_shard(original)?;
        }
        let result = encoder.encode()?;
        for (place, spare) in parity.chunks_mut(shard).zip(result.recovery_iter()) {
            place.copy_from_slice(spare);
        }
        Ok(())
    }
}

/// Rebuilds the shards of `data` that are marked in `erased`, from the others and from the parity
/// shards that are left. With too few of those, it changes nothing and returns `None`.
pub fn restore(
    shard: usize,
    data: &mut [u8],
    erased: &[bool],
    parity: &[Option<&[u8]>],
) -> Option<()> {
    let needed = erased.iter().filter(|&&erased| erased).count();
    if needed == 0 {
        return Some(());
    }
    if needed > parity.iter().flatten().count() {
        return None;
    }
    let mut decoder = ReedSolomonDecoder::new(erased.len(), parity.len(), shard).ok()?;
    for (index, original) in data.chunks(shard).enumerate() {
        if !erased[index] {
            decoder.add_original_shard(index, original).ok()?;
        }
    }
    for (index, spare) in parity.iter().enumerate() {
        if let Some(spare) = spare {
            decoder.add_recovery_shard(index, spare).ok()?;
        }
    }
    for (index, original) in decoder.decode().ok()?.restored_original_iter() {
        data[index * shard..][..shard].copy_from_slice(original);
    }
    Some(())
}
