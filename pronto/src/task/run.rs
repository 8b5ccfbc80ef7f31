//! Hands the steps of a task to threads, each step to one thread at a time.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Deref;
use std::panic::resume_unwind;
use std::thread::{self, Builder};

use parking_lot::{Condvar, Mutex};
use pronto_files::error::{Error, IoContext, Result};
use pronto_files::journal::Log;

use super::{StepId, Task};
use crate::object::{Core, Open};
use crate::operation::frame;
use crate::state::Root;

/// A step that [`Handle::run_task`](crate::Handle::run_task) is running. It derefs to a copy of
/// what was [pushed](Task::push).
pub struct Step<'a, S> {
    id: StepId,
    value: S,
    log: &'a Log,
    /// A call at or after the one that pushed it.
    pushed_by: u64,
}

impl<S> Step<'_, S> {
    /// What to pass to the operation that [finishes](Task::finish) the step.
    pub fn id(&self) -> StepId {
        self.id
    }

    /// A key for an effect outside the object, by which its receiver can drop a repeat.
    ///
    /// It is the same each time this step runs. Other steps of the task have other keys, and so do
    /// those of any other task, but for a chance of 2⁻⁶⁴ a pair. It waits until the step itself
    /// would survive a power cut, at either durability, since a lost step would get a new key.
    pub fn key(&self) -> Result<u128> {
        self.log.wait_until_durable(self.pushed_by)?;
        let StepId(place, random) = self.id;
        Ok(u128::from(random) << 64 | u128::from(place))
    }
}

impl<S> Deref for Step<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.value
    }
}

impl<S: fmt::Debug> fmt::Debug for Step<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tuple = f.debug_tuple("Step");
        tuple.field(&self.id).field(&self.value).finish()
    }
}

/// What the threads of one run share.
struct Run<'a, T, S> {
    core: &'a Core<T>,
    log: &'a Log,
    task: &'a (dyn Fn(&T) -> &Task<S> + Sync),
    board: Mutex<Board>,
    changed: Condvar,
}

#[derive(Default)]
struct Board {
    running: BTreeSet<StepId>,
    is_over: bool,
}

/// Ends the run when any thread leaves it: at the end, with an error or in a panic.
struct Leave<'a, T, S>(&'a Run<'a, T, S>);

impl<T, S> Drop for Leave<'_, T, S> {
    fn drop(&mut self) {
        self.0.board.lock().is_over = true;
        self.0.changed.notify_all();
    }
}

/// See [`Handle::run_task`](crate::Handle::run_task).
pub fn run<T: Root, S: Clone, E: From<Error> + Send>(
    core: &Core<T>,
    threads: usize,
    task: &(dyn Fn(&T) -> &Task<S> + Sync),
    work: &(dyn Fn(Step<'_, S>) -> Result<(), E> + Sync),
) -> Result<(), E> {
    frame::refuse_nested()?;
    // The other threads would wait for a guard or a batch of this one, and this one for them.
    core.can_close()?;
    if threads == 0 {
        let reason = "run_task needs at least one thread".to_owned();
        return Err(Error::invalid_input(reason).into());
    }
    let run = Run {
        core,
        log: core.memory.log()?,
        task,
        board: Mutex::default(),
        changed: Condvar::new(),
    };
    thread::scope(|scope| {
        let _leave = Leave(&run);
        let builder = || Builder::new().name("pronto-task".to_owned());
        let others = (1..threads).map(|_| builder().spawn_scoped(scope, || run.serve(work)));
        let others = others
            .collect::<Result<Vec<_>, _>>()
            .doing("start a thread for a task of", &run.log.catalog.folder.path)?;
        let mine = run.serve(work);
        let theirs = others.into_iter().map(|other| other.join());
        theirs
            .map(|outcome| outcome.unwrap_or_else(|payload| resume_unwind(payload)))
            .fold(mine, Result::and)
    })
}

impl<T: Root, S: Clone> Run<'_, T, S> {
    fn serve<E: From<Error>>(&self, work: impl Fn(Step<'_, S>) -> Result<(), E>) -> Result<(), E> {
        let _leave = Leave(self);
        while let Some(step) = self.claim()? {
            let id = step.id;
            work(step)?;
            self.retire(id)?;
        }
        Ok(())
    }

    /// The oldest step that nobody runs. While there is none, a running step may still push one.
    fn claim(&self) -> Result<Option<Step<'_, S>>> {
        let mut board = self.board.lock();
        while !board.is_over {
            let state = self.core.calls.read()?;
            let mut steps = (self.task)(&state).steps.iter();
            if let Some((&id, value)) = steps.find(|(id, _)| !board.running.contains(id)) {
                board.running.insert(id);
                return Ok(Some(Step {
                    id,
                    value: value.clone(),
                    log: self.log,
                    pushed_by: self.log.committed(),
                }));
            }
            drop(state);
            if board.running.is_empty() {
                break;
            }
            self.changed.wait(&mut board);
        }
        Ok(None)
    }

    fn retire(&self, id: StepId) -> Result<()> {
        if (self.task)(&*self.core.calls.read()?)
            .steps
            .contains_key(&id)
        {
            let reason = format!(
                "a step of a task in {:?} returned without being finished, so it would run for \
                 ever; pass step.id() to an operation that calls Task::finish",
                self.log.catalog.folder.object
            );
            return Err(Error::invalid_input(reason));
        }
        self.board.lock().running.remove(&id);
        self.changed.notify_all();
        Ok(())
    }
}
