//! Runs the calls of one entry: in log order, or in waves of calls whose keys are disjoint.
//!
//! Both give the same state and results, so each replica chooses for itself, by what calls cost it.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Instant;

use pronto::replica::types::Keys;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use crate::entry::Tagged;
use crate::error::Outcome;
use crate::model::{Model, Panic, State};

/// Calls cheaper than this, in nanoseconds, gain less than finding their keys and waking a thread cost.
const WORTH_A_THREAD: u64 = 20_000;

/// A call, with its place in its entry.
pub type Due<'a> = (usize, &'a Tagged<'a>);

/// Why the state cannot be used any more.
pub enum Upset {
    Panicked {
        place: usize,
        message: String,
    },
    /// A call unwound out of log order. It may have lost a deadlock, and would then succeed alone.
    InParallel,
}

pub struct Scheduler {
    threads: usize,
    /// What a call has taken of late, in nanoseconds.
    cost: AtomicU64,
    /// Started when it is first needed. `None` if it could not be.
    pool: OnceLock<Option<ThreadPool>>,
}

impl Scheduler {
    pub fn new(threads: usize) -> Self {
        Self {
            threads,
            cost: 0.into(),
            pool: OnceLock::new(),
        }
    }

    /// The threads beside the caller's.
    fn pool(&self) -> Option<&ThreadPool> {
        let start = || {
            let builder = ThreadPoolBuilder::new()
                .num_threads(self.threads - 1)
                .stack_size(super::STACK);
            let pool = builder.thread_name(|_| "pronto-apply".to_owned()).build();
            pool.inspect_err(|error| tracing::warn!(%error, "applying on one thread"))
                .ok()
        };
        self.pool.get_or_init(start).as_ref()
    }

    fn run_in_waves(
        &self,
        model: &Model,
        state: &mut dyn State,
        due: &[Due<'_>],
    ) -> Result<Vec<Outcome>, Upset> {
        let outcomes: Vec<_> = due.iter().map(|_| OnceLock::new()).collect();
        for wave in waves(model, due) {
            if let [only] = wave[..] {
                _ = outcomes[only].set(
                    model
                        .run(state, due[only].1)
                        .map_err(|_| Upset::InParallel)?,
                );
                continue;
            }
            let (state, next, is_upset) = (&*state, AtomicUsize::new(0), AtomicBool::new(false));
            let work = || {
                while let Some(&at) = wave
                    .get(next.fetch_add(1, Relaxed))
                    .filter(|_| !is_upset.load(Relaxed))
                {
                    match model.run_shared(state, due[at].1) {
                        Ok(outcome) => _ = outcomes[at].set(outcome),
                        Err(_) => is_upset.store(true, Relaxed),
                    }
                }
            };
            match self.pool() {
                Some(pool) => pool.in_place_scope(|scope| {
                    (1..self.threads.min(wave.len())).for_each(|_| scope.spawn(|_| work()));
                    work();
                }),
                None => work(),
            }
            if is_upset.into_inner() {
                return Err(Upset::InParallel);
            }
        }
        Ok(outcomes
            .into_iter()
            .filter_map(OnceLock::into_inner)
            .collect())
    }
}

/// Runs `due`, and returns the outcomes in its order. Without a scheduler that is also how they run.
pub fn run(
    scheduler: Option<&Scheduler>,
    model: &Model,
    state: &mut dyn State,
    due: &[Due<'_>],
) -> Result<Vec<Outcome>, Upset> {
    let scheduler = scheduler
        .filter(|it| it.threads > 1 && model.has_concurrent_operations() && !due.is_empty());
    let Some(scheduler) = scheduler else {
        return run_in_order(model, state, due);
    };
    let (cost, began) = (scheduler.cost.load(Relaxed), Instant::now());
    let (outcomes, threads) = match cost >= WORTH_A_THREAD && due.len() > 1 {
        true => (
            scheduler.run_in_waves(model, state, due),
            scheduler.threads.min(due.len()),
        ),
        false => (run_in_order(model, state, due), 1),
    };
    let each = began.elapsed().as_nanos() as u64 * threads as u64 / due.len() as u64;
    scheduler.cost.store(cost.midpoint(each), Relaxed);
    outcomes
}

fn run_in_order(
    model: &Model,
    state: &mut dyn State,
    due: &[Due<'_>],
) -> Result<Vec<Outcome>, Upset> {
    let run = |&(place, call): &Due<'_>| {
        model
            .run(state, call)
            .map_err(|Panic(message)| Upset::Panicked { place, message })
    };
    due.iter().map(run).collect()
}

/// Puts each call in the first wave after every earlier call that shares a key with it. A call with
/// no keys shares one with all, and so has a wave to itself.
fn waves(model: &Model, due: &[Due<'_>]) -> Vec<Vec<usize>> {
    let (mut waves, mut keys) = (Vec::<Vec<usize>>::new(), Keys::default());
    let (mut free_from, mut floor) = (HashMap::new(), 0);
    for (at, (_, call)) in due.iter().enumerate() {
        let wave = if model.keys(call, &mut keys) {
            let wave = keys
                .hashes
                .iter()
                .filter_map(|key| free_from.get(key).copied())
                .fold(floor, usize::max);
            free_from.extend(keys.hashes.iter().map(|&key| (key, wave + 1)));
            wave
        } else {
            floor = waves.len() + 1;
            waves.len()
        };
        waves.resize_with(waves.len().max(wave + 1), Vec::new);
        waves[wave].push(at);
    }
    waves
}
