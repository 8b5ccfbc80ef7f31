//! Seeded tests of sidecars, and what they share.

mod crash;
mod damage;
mod file;
mod format;

use std::io;

use fastrand::Rng;

use self::file::{TestFile, plain};
use super::layout::{CHUNK, HEADERS, PAGE, STRIPE};
use super::*;

const SALT: u64 = 0x5a17_0123_4567_89ab;
const SIZES: [usize; 6] = [100, 4097, 70_000, STRIPE - 1, STRIPE, 2 * STRIPE + 30_001];

/// Runs `test` once for each of `PRONTO_ROUNDS` seeds, from `PRONTO_SEED` on.
fn seeded(rounds: u64, mut test: impl FnMut(&mut Rng)) {
    let setting = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    let first = setting("PRONTO_SEED").unwrap_or(1);
    for seed in (first..).take(setting("PRONTO_ROUNDS").unwrap_or(rounds) as usize) {
        println!("PRONTO_SEED={seed}");
        test(&mut Rng::with_seed(seed));
    }
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

fn up_to(bytes: usize) -> Coverage {
    Coverage {
        bytes: bytes as u64,
        calls: bytes as u64 / 7,
    }
}

/// A data file, what it should hold, and its sidecar.
struct Pair {
    truth: Vec<u8>,
    data: TestFile,
    sidecar: TestFile,
}

impl Pair {
    /// A pair whose sidecar covers nothing yet.
    fn start(truth: Vec<u8>, percent: u8) -> (Self, Sidecar) {
        let (data, sidecar) = (TestFile::holding(truth.clone()), TestFile::default());
        let cursor = Sidecar::create(&plain(&sidecar), SALT, percent).unwrap();
        (
            Self {
                truth,
                data,
                sidecar,
            },
            cursor,
        )
    }

    fn covered(truth: Vec<u8>, percent: u8) -> Self {
        let (pair, mut cursor) = Self::start(truth, percent);
        pair.extend(&mut cursor, pair.truth.len()).unwrap();
        pair
    }

    fn extend(&self, cursor: &mut Sidecar, len: usize) -> io::Result<()> {
        cursor.extend(&plain(&self.sidecar), &plain(&self.data), up_to(len))
    }

    /// Undamaged data beside `sidecar`.
    fn beside(&self, sidecar: TestFile) -> Self {
        let truth = self.truth.clone();
        Self {
            data: TestFile::holding(truth.clone()),
            truth,
            sidecar,
        }
    }

    fn copy(&self) -> Self {
        self.beside(TestFile::holding(self.sidecar.bytes()))
    }

    /// Inspects the pair, and checks that no patch is wrong.
    fn inspect(&self) -> Findings {
        let (data, sidecar) = (plain(&self.data), plain(&self.sidecar));
        let findings = inspect(Some(&data), Some(&sidecar), SALT, &mut |_| ()).unwrap();
        for patch in &findings.patches {
            let right = &self.truth[patch.offset as usize..patch.end() as usize];
            assert!(patch.bytes == right, "wrong repair at {}", patch.offset);
        }
        assert!(findings.patches.is_sorted_by(|a, b| a.end() <= b.offset));
        findings
    }

    /// Checks that `len` bytes are covered and that they all read back right.
    fn assert_mended(&self, len: usize) -> Findings {
        let findings = self.inspect();
        assert_eq!(findings.coverage, Some(up_to(len)));
        assert_eq!(findings.lost, []);
        let mut read = vec![0xee; len];
        let data = plain(&self.data);
        assert_eq!(
            Patched::new(&data, &findings.patches)
                .read_at(&mut read, 0)
                .unwrap(),
            len
        );
        assert!(read == self.truth[..len], "damage is left in {len} bytes");
        findings
    }
}

fn clean(len: usize) -> Findings {
    Findings {
        coverage: Some(up_to(len)),
        ..Findings::default()
    }
}
