//! What is mended, and what is said about the rest.

use super::file::hooked;
use super::*;

#[test]
fn a_lost_block_in_each_file_is_mended() {
    seeded(1, |rng| {
        for len in SIZES {
            let whole = Pair::covered(noise(rng, len), 3);
            assert_eq!(whole.inspect(), clean(len));
            let sidecar_len = whole.sidecar.bytes().len();
            for in_sidecar in (0..sidecar_len).step_by(sidecar_len / 7 + 1) {
                let (pair, in_data) = (whole.copy(), rng.usize(..len));
                pair.data.spoil(in_data..in_data + PAGE);
                pair.sidecar.spoil(in_sidecar..in_sidecar + PAGE);
                assert!(!pair.assert_mended(len).patches.is_empty());
            }
        }
    });
}

fn assert_flips_are_mended(percent: u8, rate: f64) {
    let wholes = SIZES.map(|len| Pair::covered(noise(&mut Rng::with_seed(0), len), percent));
    seeded(3, |rng| {
        for pair in wholes.iter().map(Pair::copy) {
            pair.data.flip(rng, rate);
            pair.sidecar.flip(rng, rate);
            pair.assert_mended(pair.truth.len());
        }
    });
}

#[test]
fn the_default_mends_an_error_in_a_million_bits() {
    assert_flips_are_mended(3, 1e-6);
}

#[test]
fn ten_percent_mends_an_error_in_a_hundred_thousand_bits() {
    assert_flips_are_mended(10, 1e-5);
}

#[test]
fn at_any_rate_no_repair_is_wrong_and_only_damaged_bytes_are_lost() {
    seeded(20, |rng| {
        let len = rng.usize(1..200_000);
        let pair = Pair::covered(noise(rng, len), [0, 1, 3, 12, 100][rng.usize(..5)]);
        for file in [&pair.data, &pair.sidecar] {
            let rate = 10f64.powi(-rng.i32(3..7));
            file.flip(rng, rate);
        }
        let (findings, data) = (pair.inspect(), pair.data.bytes());
        for range in findings.lost {
            let range = range.start as usize..range.end as usize;
            assert!(data[range.clone()] != pair.truth[range]);
        }
    });
}

#[test]
fn damage_that_fools_a_checksum_yields_no_repair() {
    let pair = Pair::covered(noise(&mut Rng::with_seed(1), 9000), 3);
    // Adding the CRC's own polynomial leaves the CRC as it was.
    for (byte, term) in pair
        .data
        .0
        .lock()
        .cached
        .iter_mut()
        .zip(0x1_db71_0641_u64.to_le_bytes())
    {
        *byte ^= term;
    }
    assert_eq!(pair.inspect().lost.first(), Some(&(0..9000)));
    pair.data.spoil(5000..5001);
    let findings = pair.inspect();
    assert!(findings.patches.is_empty() && !findings.lost.is_empty());
}

#[test]
fn damage_beyond_repair_is_located_and_spares_other_stripes() {
    for (percent, patches, lost) in [(3, 1, 1), (0, 0, 2)] {
        let pair = Pair::covered(noise(&mut Rng::with_seed(1), STRIPE + 999), percent);
        pair.data.spoil(1000..100_000);
        pair.data.spoil(STRIPE + 5..STRIPE + 6);
        let findings = pair.inspect();
        assert_eq!(
            (findings.patches.len(), findings.lost.len()),
            (patches, lost)
        );
        assert_eq!(findings.lost[0], 512..100_352);
    }
}

#[test]
fn a_short_or_missing_file_is_rebuilt_even_if_it_held_zeros() {
    let pair = Pair::covered(vec![0; 5000], 3);
    pair.data.0.lock().cached.truncate(700);
    pair.assert_mended(5000);
    let findings = inspect(None, Some(&plain(&pair.sidecar)), SALT, &mut |_| ()).unwrap();
    assert_eq!(
        findings.patches,
        [Patch {
            offset: 0,
            bytes: pair.truth
        }]
    );

    let len = 3 * STRIPE + 100_000;
    let pair = Pair::covered(vec![1; len], 3);
    let findings = inspect(None, Some(&plain(&pair.sidecar)), SALT, &mut |_| ()).unwrap();
    assert_eq!(findings.lost.first(), Some(&(0..len as u64)));
}

#[test]
fn unreadable_blocks_are_mended() {
    let pair = Pair::covered(noise(&mut Rng::with_seed(1), 50_000), 3);
    pair.data.0.lock().unreadable = 8192..12_288;
    for start in [0, (HEADERS + PAGE) as u64] {
        pair.sidecar.0.lock().unreadable = start..start + 4096;
        assert!(pair.assert_mended(50_000).sidecar_damaged);
    }
}

#[test]
fn a_failing_disk_is_an_error_and_a_passing_error_is_no_damage() {
    let pair = Pair::covered(vec![1; 5000], 3);
    let sidecar = plain(&pair.sidecar);
    let mut failures = 0..2;
    let flaky = hooked(&pair.data, |_| match failures.next() {
        Some(_) => Err(io::Error::from_raw_os_error(libc::EIO)),
        None => Ok(()),
    });
    assert_eq!(
        inspect(Some(&flaky), Some(&sidecar), SALT, &mut |_| ()).unwrap(),
        clean(5000)
    );
    let refusing = hooked(&pair.data, |_| Err(io::ErrorKind::OutOfMemory.into()));
    assert!(inspect(Some(&refusing), Some(&sidecar), SALT, &mut |_| ()).is_err());
    pair.sidecar.0.lock().unreadable = 0..u64::MAX;
    assert!(coverage(&sidecar, SALT).is_err());
}

#[test]
fn damage_to_any_part_of_the_sidecar_is_reported() {
    // At this length the record fills its pages, with no padding.
    let whole = Pair::covered(vec![1; 1500], 3);
    let slot = (0..3).map(|page| HEADERS + layout::alternate_page(1, page));
    for page in (0..HEADERS).step_by(PAGE).chain(slot) {
        for at in (page + 77..page + PAGE).step_by(2 * CHUNK) {
            let pair = whole.copy();
            pair.sidecar.spoil(at..at + 1);
            assert_eq!(
                pair.inspect(),
                Findings {
                    sidecar_damaged: true,
                    ..clean(1500)
                }
            );
        }
    }
}

#[test]
fn lost_checksums_do_not_lose_good_data() {
    let len = STRIPE + 5000;
    let pair = Pair::covered(noise(&mut Rng::with_seed(1), len), 3);
    let expected = Findings {
        sidecar_damaged: true,
        ..clean(len)
    };
    pair.sidecar.spoil(HEADERS..usize::MAX);
    assert_eq!(pair.inspect(), expected);
    pair.sidecar.0.lock().cached.truncate(HEADERS);
    assert_eq!(pair.inspect(), expected);
}

#[test]
fn garbage_and_other_files_sidecars_never_pass() {
    seeded(5, |rng| {
        let pair = Pair::covered(noise(rng, 5000), 3);
        let (other, other_data) = (TestFile::default(), TestFile::holding(noise(rng, 5000)));
        let mut cursor = Sidecar::create(&plain(&other), SALT + 1, 3).unwrap();
        cursor
            .extend(&plain(&other), &plain(&other_data), up_to(5000))
            .unwrap();
        let len = rng.usize(..60_000);
        for mut bytes in [other.bytes(), noise(rng, len), Vec::new()] {
            let nothing = Findings {
                sidecar_damaged: true,
                ..Findings::default()
            };
            assert_eq!(
                pair.beside(TestFile::holding(bytes.clone())).inspect(),
                nothing
            );
            bytes.splice(
                ..HEADERS.min(bytes.len()),
                pair.sidecar.bytes().drain(..HEADERS),
            );
            let findings = pair.beside(TestFile::holding(bytes)).inspect();
            assert_eq!(
                findings,
                Findings {
                    coverage: Some(up_to(5000)),
                    ..nothing
                }
            );
        }
    });
}

#[test]
fn rot_in_the_open_stripe_is_not_taken_for_data() {
    let (pair, mut cursor) = Pair::start(noise(&mut Rng::with_seed(1), STRIPE + 99), 3);
    pair.extend(&mut cursor, 1000).unwrap();
    pair.data.spoil(990..1000);
    for len in [1010, 90_000, STRIPE + 99] {
        pair.extend(&mut cursor, len).unwrap();
        assert_eq!(pair.assert_mended(len).patches.len(), 1);
    }
}

#[test]
fn rot_beyond_repair_stays_lost_as_the_file_grows() {
    for (spoiled_sidecar, lost) in [(0..0, 512..30_208), (HEADERS..usize::MAX, 0..51_200)] {
        let (pair, mut cursor) = Pair::start(noise(&mut Rng::with_seed(1), STRIPE + 99), 3);
        pair.extend(&mut cursor, 51_200).unwrap();
        pair.data.spoil(1000..30_000);
        pair.sidecar.spoil(spoiled_sidecar);
        for len in [60_000, 90_000, STRIPE + 99] {
            pair.extend(&mut cursor, len).unwrap();
            assert_eq!(
                pair.inspect(),
                Findings {
                    lost: vec![lost.clone()],
                    ..clean(len)
                }
            );
        }
    }
}

#[test]
fn a_patched_file_reads_as_if_the_patches_were_written() {
    seeded(200, |rng| {
        let len = rng.usize(..60);
        let (file, written) = (
            TestFile::holding(vec![1; len]),
            TestFile::holding(vec![1; len]),
        );
        let mut patches: Vec<Patch> = Vec::new();
        for _ in 0..rng.usize(..5) {
            let offset = patches.last().map_or(0, Patch::end) + rng.u64(..15);
            let bytes = vec![rng.u8(2..); rng.usize(1..10)];
            crate::storage::File::write_at(&plain(&written), &bytes, offset).unwrap();
            patches.push(Patch { offset, bytes });
        }
        let (file, written) = (plain(&file), written.bytes());
        let patched = Patched::new(&file, &patches);
        assert_eq!(patched.size().unwrap(), written.len() as u64);
        let (offset, mut buffer) = (rng.usize(..80), vec![0xee; rng.usize(..80)]);
        let read = patched.read_at(&mut buffer, offset as u64).unwrap();
        let expected: Vec<_> = written
            .into_iter()
            .skip(offset)
            .take(buffer.len())
            .collect();
        assert_eq!(buffer[..read], expected);
    });
}
