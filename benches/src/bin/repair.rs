//! Pavise's experiment: scatters errors over every file of a store, opens it, and checks the data.
//!
//! The store is what a kill leaves after a sync: half checkpoint and half log, with an open segment.
//! The counts depend on the seed and not on the machine's speed.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use fastrand::Rng;
use pronto::prelude::*;
use pronto::{Error, Options, Snapshots};
use serde::{Deserialize, Serialize};

const LONGEST_ERROR: u64 = 64;
const VALUE: usize = 1000;
/// The calls in the open segment.
const LAST_CALLS: usize = 100;

/// Damages a store at rising rates, and counts how often opening it mends it.
#[derive(Parser)]
struct Args {
    /// The size of the data
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    megabytes: u32,
    /// Trials at each rate
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
    /// The settings of parity_percent to try
    #[arg(long, value_delimiter = ',', default_value = "3,10")]
    parity: Vec<u8>,
    /// The chances that an error starts at a bit
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "1e-9,1e-8,1e-7,1e-6,1e-5,1e-4"
    )]
    rates: Vec<f64>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Where the store goes [default: /dev/shm if there is one, or the temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Values(Vec<Vec<u8>>);

#[persistent]
impl Values {
    fn push(&mut self, value: Vec<u8>) {
        self.0.push(value);
    }
}

/// The undamaged bytes of every file of a store.
struct Original(Vec<(PathBuf, Vec<u8>)>);

impl Original {
    /// Reads a store that is idle.
    fn of(store: &Store, dir: &Path) -> Result<Self> {
        store.sync()?;
        // Lets background work finish the next segment, if it has begun one.
        std::thread::sleep(Duration::from_secs(1));
        Ok(Self(pronto_testkit::contents(dir).into_iter().collect()))
    }

    /// Puts the files back, with errors that start at `rate` per bit. Returns their number.
    fn restore(&mut self, rate: f64, rng: &mut Rng) -> Result<u64> {
        let mut count = 0;
        for (path, bytes) in &mut self.0 {
            // The same draws flip the same bits, so the second call undoes the first.
            let mut again = rng.clone();
            count += scatter(bytes, rate, rng);
            let mut options = fs::OpenOptions::new();
            let file = options.write(true).create(true).open(path)?;
            file.write_all_at(bytes, 0)?;
            file.set_len(bytes.len() as u64)?;
            scatter(bytes, rate, &mut again);
        }
        Ok(count)
    }

    /// The size of the sidecars, as a percentage of that of the other files.
    fn overhead(&self) -> f64 {
        let size = |of_sidecars: bool| {
            let is_sidecar = |path: &Path| path.extension().is_some_and(|it| it == "parity");
            let files = self.0.iter().filter(|it| is_sidecar(&it.0) == of_sidecars);
            files.map(|(_, bytes)| bytes.len()).sum::<usize>() as f64
        };
        100.0 * size(true) / size(false)
    }
}

/// Inverts runs of 1 to 64 bits, each bit starting one with a chance of `rate`. Returns how many.
fn scatter(bytes: &mut [u8], rate: f64, rng: &mut Rng) -> u64 {
    let (bits, mut at, mut count) = (bytes.len() as u64 * 8, 0u64, 0);
    loop {
        let gap = (1.0 - rng.f64()).ln() / (-rate).ln_1p();
        at = at.saturating_add(gap as u64);
        if rate == 0.0 || at >= bits {
            return count;
        }
        for bit in at..bits.min(at + rng.u64(1..=LONGEST_ERROR)) {
            bytes[(bit / 8) as usize] ^= 1 << (bit % 8);
        }
        (at, count) = (at + 1, count + 1);
    }
}

fn build(options: &Options, dir: &Path, values: &[Vec<u8>]) -> Result<Original> {
    let (early, last) = values.split_at(values.len() - LAST_CALLS);
    let (in_checkpoint, in_log) = early.split_at(values.len() / 2);
    let push_all = |object: &PValues, values: &[Vec<u8>]| {
        values.iter().try_for_each(|it| object.push(it.clone()))
    };
    let store = options.open(dir)?;
    let object: PValues = store.get_or_create("values")?;
    push_all(&object, in_checkpoint)?;
    object.checkpoint()?;
    push_all(&object, in_log)?;
    let mut killed = Original::of(&store, dir)?;
    store.close()?;
    // A restart gives back the unused space of the last segment, where errors would do no harm.
    killed.restore(0.0, &mut Rng::new())?;
    let store = options.open(dir)?;
    push_all(&store.get_object("values")?, last)?;
    Original::of(&store, dir)
}

#[derive(Default)]
struct Tally {
    errors: u64,
    mended: u32,
    refused: u32,
    wrong: u32,
}

impl Tally {
    fn open_and_compare(
        &mut self,
        options: &Options,
        dir: &Path,
        values: &[Vec<u8>],
    ) -> Result<()> {
        match options.open(dir)?.get_object::<PValues>("values") {
            Ok(object) if object.read()?.0 == values => self.mended += 1,
            Ok(_) => self.wrong += 1,
            Err(Error::Damaged { .. }) => self.refused += 1,
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    let is_chance = |rate: &f64| (0.0..1.0).contains(rate);
    ensure!(args.rates.iter().all(is_chance), "a rate is from 0 to 1");
    let memory = Some(PathBuf::from("/dev/shm")).filter(|dir| dir.is_dir());
    let parent = args.dir.or(memory).unwrap_or_else(std::env::temp_dir);
    let mut rng = Rng::with_seed(args.seed);
    let value = |_| std::iter::repeat_with(|| rng.u8(..)).take(VALUE).collect();
    let count = args.megabytes as usize * 1_000_000 / VALUE;
    let values: Vec<Vec<u8>> = (0..count).map(value).collect();

    println!(
        "| `parity_percent` | Space | Rate per bit | Errors, mean | Mended | Refused | Wrong |"
    );
    println!("|---|---|---|---|---|---|---|");
    let mut wrong = 0;
    for percent in args.parity {
        let dir = tempfile::tempdir_in(&parent)?;
        let options = Store::options().snapshots(Snapshots::Manual);
        let options = options.parity_percent(percent);
        let mut original = build(&options, dir.path(), &values)?;
        for &rate in &args.rates {
            // A row is the same whichever others are asked for.
            let mut rng = Rng::with_seed(args.seed ^ rate.to_bits());
            let mut tally = Tally::default();
            for _ in 0..args.trials {
                tally.errors += original.restore(rate, &mut rng)?;
                tally.open_and_compare(&options, dir.path(), &values)?;
            }
            println!(
                "| {percent} | {:.1}% | {rate:e} | {:.1} | {} | {} | {} |",
                original.overhead(),
                tally.errors as f64 / f64::from(args.trials),
                tally.mended,
                tally.refused,
                tally.wrong
            );
            wrong += tally.wrong;
        }
    }
    ensure!(wrong == 0, "{wrong} trials gave wrong data");
    Ok(())
}
