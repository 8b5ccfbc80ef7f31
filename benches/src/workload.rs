//! Keys, values and the order of calls. All follow from numbers alone, so that another process can
//! work out what a store must hold.

pub const KEY_BYTES: usize = 32;
/// Values start at one of this many places in the pool, which so stays in the CPU's cache.
const PLACES: usize = 1 << 15;

/// Spreads a number over all 64 bits, one to one.
#[inline]
pub fn scatter(number: u64) -> u64 {
    let odd = 0x9e37_79b9_7f4a_7c15_u64;
    let mixed = number.wrapping_add(1).wrapping_mul(odd);
    let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(odd);
    mixed ^ (mixed >> 29)
}

/// A record's key. Keys are distinct, and consecutive records are far apart in key order.
#[repr(align(8))]
pub struct Key([u8; KEY_BYTES]);

impl Key {
    #[inline]
    pub fn of(record: u64) -> Self {
        let letters = |bits: u64| (bits & 0x0f0f_0f0f_0f0f_0f0f) + 0x6161_6161_6161_6161;
        let bits = scatter(record);
        let words = [bits, bits >> 4, !bits, !bits >> 4].map(letters);
        let mut key = [0; KEY_BYTES];
        key.copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        Self(key)
    }

    #[inline]
    pub fn as_str(&self) -> &str {
        // SAFETY: every byte is a letter from `a` to `p`. A check would add to both sides of a
        // ratio, and so shrink it.
        unsafe { str::from_utf8_unchecked(&self.0) }
    }
}

/// Random text to cut values from.
pub struct Values {
    pool: String,
    bytes: usize,
}

impl Values {
    pub fn new(bytes: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let pool = (0..PLACES + bytes).map(|_| rng.alphanumeric()).collect();
        Self { pool, bytes }
    }

    /// The value that the write with this number stores.
    #[inline]
    pub fn of(&self, write: u64) -> &str {
        let start = scatter(write) as usize % PLACES;
        &self.pool[start..start + self.bytes]
    }
}

/// The record that a call picks when all are equally likely.
#[inline]
pub fn uniform(call: u64, records: u64) -> u64 {
    ((u128::from(scatter(!call)) * u128::from(records)) >> 64) as u64
}

/// The record that a call picks when 99 in 100 go to a twentieth of them, spread over the whole map
/// and the whole heap.
#[inline]
pub fn skewed(call: u64, records: u64) -> u64 {
    match scatter(call) % 100 {
        0 => uniform(call, records),
        _ => uniform(uniform(call, records.div_ceil(20)), records),
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub record: u32,
    pub is_write: bool,
}

/// YCSB's calls: the record of rank `n` is picked in proportion to `1 / n^0.99`.
pub fn ycsb(records: u64, calls: u64, write_share: f64) -> Vec<Access> {
    let add_weight = |sum: &mut f64, rank: u64| {
        *sum += (rank as f64).powf(-0.99);
        Some(*sum)
    };
    let sums: Vec<f64> = (1..=records).scan(0.0, add_weight).collect();
    let mut rng = fastrand::Rng::with_seed(write_share.to_bits());
    let access = |_| {
        let point = rng.f64() * sums[sums.len() - 1];
        let rank = sums.partition_point(|&sum| sum < point) as u64;
        Access {
            // A large prime keeps popular records from being neighbours in memory.
            record: (rank * 2_147_483_647 % records) as u32,
            is_write: rng.f64() < write_share,
        }
    };
    (0..calls).map(access).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn keys_are_distinct_letters_in_no_order() {
        let keys: Vec<_> = (0..10_000).map(|record| Key::of(record).0).collect();
        assert!(keys.as_flattened().iter().all(u8::is_ascii_lowercase));
        assert_eq!(keys.iter().collect::<HashSet<_>>().len(), keys.len());
        let rises = keys.windows(2).filter(|pair| pair[0] < pair[1]).count();
        assert!((4800..5200).contains(&rises), "{rises}");
    }

    #[test]
    fn uniform_picks_reach_every_record_about_equally() {
        let mut counts = [0; 100];
        (0..100_000).for_each(|call| counts[uniform(call, 100) as usize] += 1);
        assert!(counts.iter().all(|count| (850..1150).contains(count)));
    }

    #[test]
    fn ycsb_follows_zipfs_law_and_its_share_of_writes() {
        let calls = ycsb(1000, 100_000, 0.05);
        let writes = calls.iter().filter(|call| call.is_write).count();
        assert!((4700..5300).contains(&writes), "{writes}");
        let mut counts = [0; 1000];
        for call in calls {
            counts[call.record as usize] += 1;
        }
        counts.sort_by(|a, b| b.cmp(a));
        // The weights of 1,000 ranks add up to 7.73.
        assert!((12_500..13_400).contains(&counts[0]), "{}", counts[0]);
        assert!((1200..1450).contains(&counts[9]), "{}", counts[9]);
        assert!(counts[999] > 0);
    }
}
