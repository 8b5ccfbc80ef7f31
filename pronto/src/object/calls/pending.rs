//! Waiting for the disk: by blocking, or through a future that the sync lane wakes.

use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pronto_files::error::Result;

use super::Runner;
use super::syncer::Durable;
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

impl<T: Root> Runner<T> {
    /// Blocks until call `number` is durable, unless a [`Pending`] will see to that.
    pub(super) fn wait_for_disk(&self, number: u64) -> Result<()> {
        if DEFERRED.get() == std::ptr::from_ref(self).addr() {
            return Ok(());
        }
        self.syncer.block(number)
    }

    pub fn defer<R>(&self, body: impl FnOnce() -> Result<R>) -> Pending<R> {
        struct Restore(usize);
        impl Drop for Restore {
            fn drop(&mut self) {
                DEFERRED.set(self.0);
            }
        }
        let _restore = Restore(DEFERRED.replace(std::ptr::from_ref(self).addr()));
        let outcome = Some(body());
        let log = self
            .memory
            .log()
            .ok()
            .filter(|log| self.waits_for_disk.get() && log.committed() > log.durable());
        Pending {
            outcome,
            until: log.map(|log| Until {
                object: self.syncer.clone(),
                number: log.committed(),
            }),
        }
    }
}
