//! Trials of objects other than maps: a vector, a method of chosen length, and a large heap.

use std::hint::black_box;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pronto::prelude::*;
use pronto_collections::PVec;
use serde::{Deserialize, Serialize};

use super::Setup;
use super::meter::Meter;
use crate::maps::Durable;
use crate::sample::Phase;
use crate::workload::{Values, scatter};

/// Pushes values of 256 B onto a `PVec`, or with no setup onto a `Vec`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Push {
    pub setup: Option<Setup>,
    pub count: u64,
}

impl Push {
    const BYTES: usize = 256;

    pub(super) fn run(&self, meter: &mut Meter<'_>) -> Result<()> {
        let values = Values::new(Self::BYTES);
        let value = |index| values.of(index).as_bytes().to_vec();
        let Some(setup) = self.setup else {
            let mut plain = Vec::new();
            return meter.time_calls(Phase::Main, false, |index| {
                black_box(&mut plain).push(value(index));
                Ok(index + 1 < self.count)
            });
        };
        let vector: PVec<Vec<u8>> = setup.open(meter.dir)?;
        meter.time_calls(Phase::Main, false, |index| {
            vector.push(value(index))?;
            Ok(index + 1 < self.count)
        })?;
        meter.upkeep(Phase::Main, &Handle::stats(&vector));
        Ok(())
    }

    pub(super) fn check(&self, dir: &Path) -> Result<()> {
        let vector: PVec<Vec<u8>> = self.setup.context("a Vec has no files")?.open(dir)?;
        let values = Values::new(Self::BYTES);
        for index in 0..=self.count {
            let expected = (index < self.count).then(|| values.of(index).as_bytes());
            let is_right = vector.get(index as usize)?.as_deref() == expected;
            ensure!(is_right, "element {index} is wrong");
        }
        Ok(())
    }
}

/// A state that depends on every call, and takes as long to change as the caller likes.
#[derive(Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Mill {
    digest: u64,
}

#[persistent]
impl Mill {
    pub fn grind(&mut self, turns: u64, entry: &str) {
        let last = entry.bytes().next_back().map_or(0, u64::from);
        self.digest = (0..=turns).fold(self.digest ^ last, |digest, _| scatter(digest));
    }
}

/// Calls a method that computes for `turns`, with an argument of `entry_bytes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub setup: Setup,
    pub turns: u64,
    pub entry_bytes: usize,
    pub calls: u64,
}

impl Work {
    /// How long a turn takes on this machine, in nanoseconds.
    pub fn turn_nanos() -> f64 {
        const TURNS: u64 = 100_000;
        let time = |_| {
            let start = Instant::now();
            black_box(&mut Mill::default()).grind(black_box(TURNS), "");
            start.elapsed().as_secs_f64() * 1e9 / TURNS as f64
        };
        (0..20).map(time).fold(f64::INFINITY, f64::min)
    }

    /// The untimed calls that come first. Samples are too short to hide the log's first, small
    /// segments or the time that `Auto` takes to choose.
    fn warm_up(&self) -> u64 {
        self.calls / 2
    }

    pub(super) fn run(&self, meter: &mut Meter<'_>) -> Result<()> {
        let (mill, values): (PMill, _) =
            (self.setup.open(meter.dir)?, Values::new(self.entry_bytes));
        (0..self.warm_up()).try_for_each(|call| mill.grind(self.turns, values.of(call)))?;
        meter.time_calls(Phase::Main, false, |call| {
            mill.grind(self.turns, values.of(self.warm_up() + call))?;
            Ok(call + 1 < self.calls)
        })?;
        meter.upkeep(Phase::Main, &Handle::stats(&mill));
        Ok(())
    }

    pub(super) fn check(&self, dir: &Path) -> Result<()> {
        let (mut expected, values) = (Mill::default(), Values::new(self.entry_bytes));
        (0..self.warm_up() + self.calls)
            .for_each(|call| expected.grind(self.turns, values.of(call)));
        let mill: PMill = self.setup.open(dir)?;
        ensure!(*mill.read()? == expected, "the state lacks a call");
        Ok(())
    }
}

pub const PAGE: usize = 4096;

/// A heap of blocks of one page, which a few short entries make and change.
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Pages(Vec<Vec<u8>>);

fn filler(page: usize) -> u8 {
    page as u8 | 1
}

#[persistent]
impl Pages {
    pub fn resize(&mut self, pages: usize) {
        self.0.truncate(pages);
        let new = (self.0.len()..pages).map(|page| vec![filler(page); PAGE]);
        self.0.extend(new);
    }

    pub fn mark_every(&mut self, stride: usize) {
        self.0
            .iter_mut()
            .step_by(stride)
            .for_each(|page| page[0] = 0);
    }
}

/// A trial of a heap of this many pages.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Heap {
    /// Starts an image, and ends once operations may go on.
    Pause(usize),
    /// Takes an image, changes one page in a hundred, takes another, and frees nine in ten.
    Change(usize),
}

impl Heap {
    const STRIDE: usize = 100;

    fn open(dir: &Path) -> Result<PPages> {
        Setup::default().without_snapshots().open(dir)
    }

    pub(super) fn run(self, meter: &mut Meter<'_>) -> Result<()> {
        let (Self::Pause(count) | Self::Change(count)) = self;
        let pages = Self::open(meter.dir)?;
        pages.resize(count)?;
        if let Self::Pause(_) = self {
            return Self::pause(pages, meter);
        }
        meter.time(Phase::Image, || pages.image().map(|()| 1))?;
        pages.mark_every(Self::STRIDE)?;
        meter.time(Phase::Increment, || pages.image().map(|()| 1))?;
        pages.resize(count / 10)?;
        thread::sleep(Duration::from_millis(150));
        meter.footprint(Phase::Rest);
        Ok(())
    }

    fn pause(pages: PPages, meter: &mut Meter<'_>) -> Result<()> {
        let imaged = pages.clone();
        let imaging = thread::spawn(move || imaged.image());
        while Handle::stats(&pages).longest_pause.is_zero() && !imaging.is_finished() {
            thread::sleep(Duration::from_millis(5));
        }
        let stats = Handle::stats(&pages);
        ensure!(stats.images_off.is_none(), "{:?}", stats.images_off);
        meter.upkeep(Phase::Main, &stats);
        match imaging.is_finished() {
            true => imaging.join().expect("an image panicked"),
            false => Ok(()),
        }
    }

    pub(super) fn check(self, dir: &Path) -> Result<()> {
        let (count, is_marked) = match self {
            Self::Pause(count) => (count, false),
            Self::Change(count) => (count / 10, true),
        };
        let pages = Self::open(dir)?;
        let pages = &pages.read()?.0;
        ensure!(pages.len() == count, "{} pages of {count}", pages.len());
        for (index, page) in pages.iter().enumerate() {
            let mut expected = [filler(index); PAGE];
            if is_marked && index % Self::STRIDE == 0 {
                expected[0] = 0;
            }
            ensure!(*page == expected, "page {index} is wrong");
        }
        Ok(())
    }
}
