//! The calls that every handle has, whatever its type.

use pronto_files::error::{Error, Result};

use crate::object::{Object, Pending, ReadGuard};
use crate::report::{Recovery, Stats};
use crate::state::Root;
use crate::task::{self, Step, Task};

/// What `#[persistent]` implements for the handle that it makes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a handle",
    note = "a store gives out the handle that `#[persistent]` makes: for `Bank`, that is `PBank`"
)]
pub trait Wrapper: Clone + Send + Sync + 'static {
    /// The user's type.
    type State: Root;
    /// The handle of `object`.
    #[doc(hidden)]
    fn wrap(object: Object<Self::State>) -> Self;
    /// The object behind the handle.
    #[doc(hidden)]
    fn object(&self) -> &Object<Self::State>;
}

/// The calls that every handle has, beside the methods of its type.
///
/// It is a trait so that a method of yours with the same name wins; `Handle::read(&handle)` then
/// reaches this one. [`#[persistent]`](macro@crate::persistent) alone implements it. `Self::State`
/// is your type.
pub trait Handle: Wrapper {
    /// Borrows the state. Operations wait until the guard is dropped, and one called by this thread
    /// meanwhile is an error.
    #[inline(always)]
    fn read(&self) -> Result<ReadGuard<'_, Self::State>> {
        self.object().core.calls.read()
    }

    /// Makes the calls in `body` on this object all or nothing, with one entry and one sync.
    ///
    /// Other threads wait, so `body` can read and then write. If it returns an error or panics, or
    /// a call in it panics, they are all undone. Undoing rebuilds the object from its files, so
    /// check first and change last. Calls on other objects are not part of the batch.
    ///
    /// An `Err` that a method of yours returns is only a value, and undoes nothing until `body`
    /// passes it on: with `.map_err(Error::aborted)?` here, or with `??` in
    /// [`try_batch`](Handle::try_batch).
    ///
    /// ```
    /// # use pronto::prelude::*;
    /// # #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
    /// # struct Bank([i64; 2]);
    /// # #[persistent]
    /// # impl Bank {
    /// #     fn add(&mut self, account: usize, amount: i64) -> i64 { self.0[account] += amount; self.0[account] }
    /// # }
    /// # let bank: PBank = Store::in_memory()?.get_or_create("bank")?;
    /// let transfer = bank.batch(|bank| {
    ///     bank.add(1, 30)?;
    ///     if bank.add(0, -30)? < 0 {
    ///         return Err(pronto::Error::aborted("overdrawn"));
    ///     }
    ///     Ok(())
    /// });
    /// assert!(transfer.is_err());
    /// assert_eq!(bank.read()?.0, [0, 0]);
    /// # Ok::<(), pronto::Error>(())
    /// ```
    fn batch<R>(&self, body: impl FnOnce(&Self) -> Result<R>) -> Result<R> {
        self.object().core.calls.batch(|| body(self))
    }

    /// As [`batch`](Handle::batch), with an error type of your own. Any `Err` from `body` undoes the
    /// batch, and is returned as it is.
    fn try_batch<R, E: From<Error>>(
        &self,
        body: impl FnOnce(&Self) -> Result<R, E>,
    ) -> Result<R, E> {
        let mut own = None;
        let outcome = Handle::batch(self, |this| {
            body(this).map_err(|error| {
                own = Some(error);
                Error::aborted("its body failed")
            })
        });
        outcome.map_err(|error| match (error, own) {
            (Error::Aborted { .. }, Some(own)) => own,
            (error, _) => error.into(),
        })
    }

    /// Runs `body` now, and leaves its wait for the disk to the returned future.
    ///
    /// Under [`Durability::Power`](crate::Durability::Power), calls on this object in `body` return
    /// without a sync, so their results must not be acted on there. The future gives the result
    /// once they are durable. It needs no particular runtime, and is ready at once under `Process`.
    /// The calls are not atomic together, and stand even if the future is dropped.
    ///
    /// ```
    /// # use pronto::prelude::*;
    /// # #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
    /// # struct Counter(u64);
    /// # #[persistent]
    /// # impl Counter {
    /// #     fn add(&mut self, amount: u64) -> u64 { self.0 += amount; self.0 }
    /// # }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> pronto::Result<()> {
    /// # let dir = tempfile::tempdir().unwrap();
    /// let store = Store::options().durability(pronto::Durability::Power).open(&dir)?;
    /// let counter: PCounter = store.get_or_create("counter")?;
    /// assert_eq!(counter.defer(|counter| counter.add(2)).await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    fn defer<R>(&self, body: impl FnOnce(&Self) -> Result<R>) -> Pending<R> {
        self.object().core.calls.defer(|| body(self))
    }

    /// Runs the steps of the [`Task`] that `task` picks from the state, until none is left.
    ///
    /// `work` runs on `threads` threads, this one included, with the object unlocked. It must end
    /// each step with an operation that calls [`Task::finish`]. What it does before that is repeated
    /// if the process dies there, so give an outside effect the step's [key](Step::key).
    ///
    /// After an error or a panic no more steps start. It is passed on once the running ones have
    /// ended, and the next run begins with the steps that were not finished.
    fn run_task<S: Clone, E: From<Error> + Send>(
        &self,
        threads: usize,
        task: impl Fn(&Self::State) -> &Task<S> + Sync,
        work: impl Fn(Step<'_, S>) -> Result<(), E> + Sync,
    ) -> Result<(), E> {
        task::run(&self.object().core, threads, &task, &work)
    }

    /// Bounds replay by the calls made from now on: writes an image where the object can have one,
    /// and else a checkpoint. Operations pause only while an image starts.
    fn snapshot(&self) -> Result<()> {
        self.object().core.snapshots.snapshot()
    }

    /// Writes the live state in serde form, reads it back, and deletes the log that it covers.
    /// Operations go on meanwhile, after a brief pause.
    fn checkpoint(&self) -> Result<()> {
        self.object().core.snapshots.checkpoint()
    }

    /// Replays the log on a second copy, and returns [`Error::Diverged`] if
    /// that differs from the live state. The order of hash maps and sets plays no part.
    fn verify(&self) -> Result<()> {
        self.object().core.verify(&false.into())
    }

    /// In a read-only store, applies the calls that the writer has made since, and returns how many.
    /// Anywhere else it returns 0.
    fn catch_up(&self) -> Result<u64> {
        self.object().core.memory.catch_up()
    }

    /// How the object was opened.
    fn recovery(&self) -> Recovery {
        self.object().core.memory.recovery.clone()
    }

    /// The object's figures.
    fn stats(&self) -> Stats {
        self.object().core.stats()
    }
}

impl<H: Wrapper> Handle for H {}
