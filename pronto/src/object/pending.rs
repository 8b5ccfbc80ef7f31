//! Waiting for the disk: by blocking, or through a future that the sync lane wakes.

use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::{Core, Status};
use crate::background::Lane;
use crate::error::Result;
use crate::state::Root;

thread_local! {
    /// The address of the object whose waits this thread leaves to a [`Pending`].
    static DEFERRED: Cell<usize> = const { Cell::new(0) };
}

/// A result that is held back until its calls are durable, from
/// [`Handle::defer`](crate::Handle::defer). Await it, or [`wait`](Pending::wait) for it.
#[must_use = "the calls are not known to be durable until this is awaited"]
pub struct Pending<R> {
    outcome: Option<Result<R>>,
    until: Option<Until>,
}

struct Until {
    object: Arc<dyn Durable>,
    number: u64,
}

trait Durable: Send + Sync {
    fn block(&self, number: u64) -> Result<()>;
    fn poll(&self, number: u64, waker: &Waker) -> Poll<Result<()>>;
}

impl<R> Pending<R> {
    /// Blocks until the calls are durable.
    pub fn wait(mut self) -> Result<R> {
        let synced = self
            .until
            .take()
            .map_or(Ok(()), |until| until.object.block(until.number));
        synced.and(self.take())
    }

    fn take(&mut self) -> Result<R> {
        self.outcome
            .take()
            .expect("a Pending was polled after it finished")
    }
}

// The result is only ever moved, never pinned.
impl<R> Unpin for Pending<R> {}

impl<R> Future for Pending<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<R>> {
        let synced = match &self.until {
            Some(until) => std::task::ready!(until.object.poll(until.number, context.waker())),
            None => Ok(()),
        };
        Poll::Ready(synced.and(self.take()))
    }
}

impl<R> fmt::Debug for Pending<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

impl<T: Root> Core<T> {
    /// Blocks until call `number` is durable, unless a [`Pending`] will see to that.
    pub(super) fn wait_for_disk(&self, number: u64) -> Result<()> {
        if DEFERRED.get() == std::ptr::from_ref(self).addr() {
            return Ok(());
        }
        self.block(number)
    }

    pub(crate) fn defer<R>(self: &Arc<Self>, body: impl FnOnce() -> Result<R>) -> Pending<R> {
        struct Restore(usize);
        impl Drop for Restore {
            fn drop(&mut self) {
                DEFERRED.set(self.0);
            }
        }
        let _restore = Restore(DEFERRED.replace(Arc::as_ptr(self).addr()));
        let outcome = Some(body());
        let log = self
            .log()
            .ok()
            .filter(|log| self.waits_for_disk.get() && log.committed() > log.durable());
        Pending {
            outcome,
            until: log.map(|log| Until {
                object: self.clone(),
                number: log.committed(),
            }),
        }
    }

    /// Syncs for the futures that are waiting, and wakes them. Later ones start the next round.
    pub(super) fn serve_futures(&self) {
        let wakers = std::mem::take(&mut *self.upkeep.wakers.lock());
        // Each future finds the error, if there is one, in the log.
        _ = self
            .log()
            .and_then(|log| log.wait_until_durable(log.committed()));
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl<T: Root> Durable for Core<T> {
    fn block(&self, number: u64) -> Result<()> {
        self.log()?.wait_until_durable(number)
    }

    fn poll(&self, number: u64, waker: &Waker) -> Poll<Result<()>> {
        let log = self.log()?;
        let mut wakers = self.upkeep.wakers.lock();
        if log.durable() >= number {
            return Poll::Ready(Ok(()));
        }
        if let Some(error) = log
            .failure()
            .or_else(|| (self.status() == Status::Closed).then(|| self.closed()))
        {
            return Poll::Ready(Err(error));
        }
        if wakers.is_empty() {
            self.submit(Lane::Sync, Duration::ZERO, Self::serve_futures);
        }
        // A task that is polled again and again is listed once.
        if !wakers.last().is_some_and(|last| last.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        Poll::Pending
    }
}
