//! The Reed-Solomon erasure code, over equal shards.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use reed_solomon_simd::ReedSolomonDecoder;
use reed_solomon_simd::engine::{DefaultEngine, Engine, Naive};
use reed_solomon_simd::rate::{DefaultRateEncoder, EncoderWork, RateEncoder};

/// The fast engine first fills 8 MB of tables. A process that never has more data than this in a
/// stripe is spared that.
const FEW_BYTES: usize = 32 << 10;
static HAS_TABLES: AtomicBool = AtomicBool::new(false);

/// Computes parity, and keeps its working memory from one stripe to the next.
#[derive(Default)]
pub struct Encoder(Option<EncoderWork>);

impl Encoder {
    /// Fills `parity` from `data`. Both are whole shards of `shard` bytes.
    pub fn encode(&mut self, shard: usize, data: &[u8], parity: &mut [u8]) -> io::Result<()> {
        if parity.is_empty() {
            return Ok(());
        }
        let outcome = if data.len() <= FEW_BYTES && !HAS_TABLES.load(Relaxed) {
            self.encode_on(Naive::new(), shard, data, parity)
        } else {
            HAS_TABLES.store(true, Relaxed);
            self.encode_on(DefaultEngine::new(), shard, data, parity)
        };
        outcome.map_err(io::Error::other)
    }

    fn encode_on(
        &mut self,
        engine: impl Engine,
        shard: usize,
        data: &[u8],
        parity: &mut [u8],
    ) -> Result<(), reed_solomon_simd::Error> {
        let (originals, spares) = (data.len() / shard, parity.len() / shard);
        let mut encoder = DefaultRateEncoder::new(originals, spares, shard, engine, self.0.take())?;
        for original in data.chunks(shard) {
            encoder.add_original_shard(original)?;
        }
        let result = encoder.encode()?;
        for (place, spare) in parity.chunks_mut(shard).zip(result.recovery_iter()) {
            place.copy_from_slice(spare);
        }
        drop(result);
        self.0 = Some(encoder.into_parts().1);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parity::layout::{CHUNK, PAYLOAD};

    #[test]
    fn both_engines_give_the_same_parity() {
        let (mut rng, mut encoder) = (fastrand::Rng::with_seed(1), Encoder::default());
        for (shard, originals, spares) in [(CHUNK, 1, 11), (CHUNK, 64, 19), (PAYLOAD, 17, 15)] {
            let data: Vec<u8> = (0..shard * originals).map(|_| rng.u8(..)).collect();
            let (mut slow, mut fast) = (vec![0; shard * spares], vec![1; shard * spares]);
            (encoder.encode_on(Naive::new(), shard, &data, &mut slow)).unwrap();
            (encoder.encode_on(DefaultEngine::new(), shard, &data, &mut fast)).unwrap();
            assert!(slow == fast, "{originals} shards of {shard} bytes");
        }
    }
}
