//! Resumable tasks: a queue of steps that is part of an object's state.
//!
//! A step leaves the queue in the operation that makes its change, so the two are one entry of the
//! log. Which steps are running is never stored: after a restart they are simply still queued.

mod run;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::run::Step;
pub(crate) use self::run::run;
use crate::{Persistent, random};

/// The steps that a job has left to do. Keep it in a field of the state that the job works on.
///
/// `S` describes one step. [`Handle::run_task`](crate::Handle::run_task) hands the steps to threads.
/// Each ends in an operation that calls [`finish`](Task::finish), changes the state and may
/// [`push`](Task::push) more steps. That is one call, so it happens exactly once, and the same
/// `run_task` goes on with the interrupted steps after a restart.
///
/// ```
/// use pronto::{StepId, Task, prelude::*};
///
/// #[derive(serde::Serialize, serde::Deserialize, Persistent)]
/// struct Squares {
///     sum: u64,
///     task: Task<u64>,
/// }
///
/// #[persistent]
/// impl Squares {
///     fn add(&mut self, step: StepId, square: u64) {
///         if self.task.finish(step).is_some() {
///             self.sum += square;
///         }
///     }
/// }
///
/// let new = || Squares { sum: 0, task: (1..=10).collect() };
/// let squares: PSquares = Store::in_memory()?.get_or_create_with("squares", new)?;
/// squares.run_task(4, |state| &state.task, |step| squares.add(step.id(), step.pow(2)))?;
/// assert_eq!(squares.read()?.sum, 385);
/// # Ok::<(), pronto::Error>(())
/// ```
// The names of these fields, and the order of those of `StepId`, are in users' files.
#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
pub struct Task<S> {
    pushed: u64,
    steps: BTreeMap<StepId, S>,
}

/// Names one step of a [`Task`], as an argument of the operation that finishes it.
// Its place in the queue, then a random number that tells it from the steps of every other task.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Persistent,
)]
pub struct StepId(u64, u64);

impl<S> Task<S> {
    /// Adds a step. Steps start in the order they were added.
    pub fn push(&mut self, step: S) {
        self.steps.insert(StepId(self.pushed, random()), step);
        self.pushed += 1;
    }

    /// Takes the step out, and returns it. `None` means that it was finished before or belongs to
    /// another task, and the operation should then change nothing.
    #[must_use = "change the state only if the step was still to do"]
    pub fn finish(&mut self, step: StepId) -> Option<S> {
        self.steps.remove(&step)
    }

    /// How many steps are not finished, the running ones included.
    pub fn remaining(&self) -> usize {
        self.steps.len()
    }
}

impl<S> Default for Task<S> {
    fn default() -> Self {
        Self {
            pushed: 0,
            steps: BTreeMap::new(),
        }
    }
}

impl<S> Extend<S> for Task<S> {
    fn extend<I: IntoIterator<Item = S>>(&mut self, steps: I) {
        steps.into_iter().for_each(|step| self.push(step));
    }
}

impl<S> FromIterator<S> for Task<S> {
    fn from_iter<I: IntoIterator<Item = S>>(steps: I) -> Self {
        let mut task = Self::default();
        task.extend(steps);
        task
    }
}
