//! Extending a sidecar through power cuts and errors, and beside a reader.

use super::file::{Call, hooked};
use super::*;

/// Ends within a chunk, with no new bytes, at a stripe's end and past one.
fn steps(rng: &mut Rng) -> [usize; 7] {
    let (small, medium) = (rng.usize(1..600), rng.usize(700..40_000));
    let boundary = STRIPE + rng.usize(..2) * rng.usize(..9000);
    [
        small,
        small + 50,
        medium,
        medium,
        medium + 1,
        boundary,
        boundary + small,
    ]
}

/// Checks that a power cut now leaves one of the coverages in `allowed`, fully protected.
fn assert_survives_crash(pair: &Pair, rng: &mut Rng, allowed: &[usize]) {
    let tear = rng.bool();
    let crashed = pair.beside(pair.sidecar.after_crash(rng, tear));
    let Some(found) = coverage(&plain(&crashed.sidecar), SALT).unwrap() else {
        assert_eq!(allowed[0], 0, "a synced header was lost");
        return;
    };
    let len = found.bytes as usize;
    assert!(allowed.contains(&len), "{len} is not in {allowed:?}");
    let at = rng.usize(..=len);
    crashed.data.spoil(at..at + PAGE);
    let damaged = crashed.assert_mended(len).sidecar_damaged;
    assert!(!damaged || tear || allowed[0] == 0);
}

#[test]
fn a_power_cut_at_any_point_leaves_the_old_coverage_or_the_new() {
    seeded(2, |rng| {
        let (pair, mut cursor) = Pair::start(noise(rng, STRIPE + 10_000), 3);
        let mut old = 0;
        for new in steps(rng) {
            let sidecar = hooked(&pair.sidecar, |_| {
                assert_survives_crash(&pair, rng, &[old, new]);
                Ok(())
            });
            cursor
                .extend(&sidecar, &plain(&pair.data), up_to(new))
                .unwrap();
            assert_survives_crash(&pair, rng, &[new]);
            old = new;
        }
    });
}

#[test]
fn a_retry_writes_again_what_a_failed_sync_dropped() {
    seeded(8, |rng| {
        let (pair, mut cursor) = Pair::start(noise(rng, 8000), 3);
        let (mut len, mut allowed) = (0, vec![0]);
        for _ in 0..12 {
            len += rng.usize(..2) * rng.usize(..600) + usize::from(len == 0);
            allowed.push(len);
            let sidecar = hooked(&pair.sidecar, |call| {
                if call == Call::Sync {
                    assert_survives_crash(&pair, rng, &allowed);
                }
                if rng.usize(..if call == Call::Sync { 3 } else { 20 }) > 0 {
                    return Ok(());
                }
                if call == Call::Sync {
                    pair.sidecar.0.lock().scatter(rng, false);
                }
                Err(io::Error::other("injected"))
            });
            if cursor
                .extend(&sidecar, &plain(&pair.data), up_to(len))
                .is_ok()
            {
                allowed = vec![len];
            }
            assert_survives_crash(&pair, rng, &allowed);
        }
    });
}

#[test]
fn a_reader_in_the_middle_of_an_update_sees_no_damage() {
    seeded(1, |rng| {
        let (pair, mut cursor) = Pair::start(noise(rng, STRIPE + 10_000), 3);
        let mut old = 0;
        for new in steps(rng) {
            let sidecar = hooked(&pair.sidecar, |_| {
                assert!([clean(old), clean(new)].contains(&pair.inspect()));
                Ok(())
            });
            cursor
                .extend(&sidecar, &plain(&pair.data), up_to(new))
                .unwrap();
            old = new;
        }
    });
}

#[test]
fn a_reader_that_is_overtaken_sees_no_damage() {
    seeded(10, |rng| {
        let (pair, mut cursor) = Pair::start(noise(rng, 20_000), 3);
        let mut lens = (100..20_000).step_by(700);
        let sidecar = hooked(&pair.sidecar, |_| {
            let mut batch = lens.by_ref().take(rng.usize(..4));
            batch.try_for_each(|len| pair.extend(&mut cursor, len))
        });
        let findings =
            inspect(Some(&plain(&pair.data)), Some(&sidecar), SALT, &mut |_| ()).unwrap();
        assert_eq!(findings, clean(findings.coverage.unwrap().bytes as usize));
    });
}

#[test]
fn bytes_past_the_coverage_play_no_part() {
    let (pair, mut cursor) = Pair::start(noise(&mut Rng::with_seed(1), 3000), 3);
    pair.data.spoil(700..3000);
    pair.extend(&mut cursor, 700).unwrap();
    pair.data.spoil(700..3000);
    assert_eq!(pair.inspect(), clean(700));
    pair.extend(&mut cursor, 3000).unwrap();
    assert_eq!(pair.inspect(), clean(3000));
}

#[test]
fn impossible_requests_are_refused() {
    let (pair, mut cursor) = Pair::start(vec![1; 1000], 3);
    pair.extend(&mut cursor, 500).unwrap();
    let mut refusal = |len| pair.extend(&mut cursor, len).unwrap_err().kind();
    assert_eq!(refusal(499), io::ErrorKind::InvalidInput);
    assert_eq!(refusal(1001), io::ErrorKind::UnexpectedEof);
    assert!(Sidecar::create(&plain(&pair.sidecar), SALT, 101).is_err());
    assert_eq!(pair.inspect(), clean(500));
}
