//! The bytes and the size of a sidecar.

use super::*;
use crate::parity::header::{Header, MAX_BYTES};

/// The parity comes from a dependency, whose output must not change under stored files.
#[test]
fn the_format_stays_as_it_is() {
    let truth = (0..STRIPE + 12_345)
        .map(|index| (index % 251) as u8)
        .collect();
    let bytes = Pair::covered(truth, 3).sidecar.bytes();
    assert_eq!(xxhash_rust::xxh3::xxh3_64(&bytes), 0x12a5_e6e3_6eeb_e7dc);
}

#[test]
fn a_small_file_has_a_small_sidecar() {
    let (pair, mut cursor) = Pair::start(vec![1; 100], 3);
    assert_eq!(pair.inspect(), clean(0));
    assert_eq!(pair.sidecar.bytes().len(), 16 << 10);
    for len in [50, 70, 100] {
        pair.extend(&mut cursor, len).unwrap();
    }
    assert_eq!(pair.sidecar.bytes().len(), 40 << 10);
}

#[test]
fn a_record_costs_about_its_percentage_and_fits_its_slot() {
    for percent in 0..=100 {
        let record_len = |len| {
            layout::Stripe {
                salt: SALT,
                percent,
                start: 0,
                len,
            }
            .record_len()
        };
        let cost = record_len(STRIPE) as f64 * 100.0 / STRIPE as f64;
        let asked = f64::from(percent);
        assert!(
            (asked..asked * 1.08 + 1.5).contains(&cost),
            "{percent}: {cost}"
        );
        assert!(
            (1..STRIPE)
                .step_by(CHUNK)
                .all(|len| record_len(len) <= record_len(STRIPE))
        );
    }
}

#[test]
fn a_header_that_claims_a_huge_file_costs_little_to_inspect() {
    let pair = Pair::covered(vec![1; 100], 3);
    let coverage = Coverage {
        bytes: MAX_BYTES,
        calls: 0,
    };
    let header = Header {
        salt: SALT,
        percent: 100,
        generation: u64::MAX,
        coverage,
    };
    header.write(&plain(&pair.sidecar)).unwrap();
    assert_eq!(pair.inspect().lost.first(), Some(&(0..MAX_BYTES)));
}

#[test]
fn the_throttle_hears_of_each_stripe() {
    let pair = Pair::covered(vec![1; 2 * STRIPE + 100], 3);
    let (data, sidecar, mut heard) = (plain(&pair.data), plain(&pair.sidecar), Vec::new());
    inspect(Some(&data), Some(&sidecar), SALT, &mut |bytes| {
        heard.push(bytes)
    })
    .unwrap();
    assert_eq!(heard, [1056 << 10, 1056 << 10, 100 + (12 << 10)]);
}
