//! A quicksort of a large array on several threads. Kill it and run it again, and it goes on with
//! the steps that were interrupted. There is no recovery code.

use std::ops::Range;
use std::path::PathBuf;

use clap::Parser;
use pronto::{StepId, Task, prelude::*};
use serde::{Deserialize, Serialize};

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// An array on its way to being sorted.
#[derive(Serialize, Deserialize, Persistent)]
pub struct Sort {
    /// The array.
    pub values: Vec<u64>,
    /// The parts that hold the right values, but not yet in order.
    pub task: Task<Range<usize>>,
}

#[persistent]
impl Sort {
    /// A sort of `count` numbers drawn from `seed`, not yet begun.
    pub fn new(count: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            values: (0..count).map(|_| random.u64(..)).collect(),
            task: std::iter::once(0..count).collect(),
        }
    }

    /// Splits a part at its median, in place. Only the step's id is logged. Another release of std
    /// may replay it into another order, but each half gets the same values.
    fn split(&mut self, step: StepId) {
        if let Some(part) = self.task.finish(step) {
            let middle = part.start + part.len() / 2;
            self.values[part.clone()].select_nth_unstable(part.len() / 2);
            self.task.extend([part.start..middle, middle..part.end]);
        }
    }

    /// Takes a part that was sorted outside, where the threads run side by side.
    fn fill(&mut self, step: StepId, sorted: &[u64]) {
        if let Some(part) = self.task.finish(step) {
            self.values[part].copy_from_slice(sorted);
        }
    }
}

impl PSort {
    /// Sorts what is left, in parts of up to `leaf` values. It calls `progress` before each step.
    pub fn run(
        &self,
        threads: usize,
        leaf: usize,
        progress: impl Fn(&Range<usize>) + Sync,
    ) -> pronto::Result<()> {
        let work = |step: pronto::Step<'_, Range<usize>>| {
            progress(&step);
            if step.len() > leaf.max(1) {
                return self.split(step.id());
            }
            let mut values = self.read()?.values[step.start..step.end].to_vec();
            values.sort_unstable();
            self.fill(step.id(), &values)
        };
        self.run_task(threads, |sort| &sort.task, work)
    }
}

#[derive(Parser)]
#[command(about = "Sorts random numbers, and goes on where it was killed")]
struct Arguments {
    /// The folder that holds the array
    #[arg(long, value_name = "DIR")]
    store: PathBuf,
    /// How many numbers a new store gets
    #[arg(long, default_value_t = 50_000_000)]
    count: u32,
    /// What a new store's numbers are drawn from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, default_value_t = 4)]
    threads: usize,
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let new = || Sort::new(arguments.count as usize, arguments.seed);
    let sort: PSort = Store::open(&arguments.store)?.get_or_create_with("sort", new)?;
    sort.run(arguments.threads, 1 << 20, |part| eprintln!("{part:?}"))?;

    let values = &sort.read()?.values;
    anyhow::ensure!(values.is_sorted(), "the array is out of order");
    let mut checksum = crc32fast::Hasher::new();
    for value in values {
        checksum.update(&value.to_le_bytes());
    }
    let checksum = checksum.finalize();
    println!("sorted {} numbers, checksum {checksum:08x}", values.len());
    Ok(())
}
