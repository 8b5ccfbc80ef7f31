//! Logger threads, which write a call's entry while its worker runs the operation.
//!
//! A call asks [`Loggers::plan`] whether to hand off, does so through [`Loggers::beside`], and
//! reports back with [`Loggers::finish`]. A hand-off is only an offer: whatever a logger has not
//! started, its worker does itself. So placement, wake-ups and tuning decide speed and nothing else.

mod affinity;
mod auto;
mod crew;
#[cfg(test)]
mod model;
mod primitives;
mod slot;
#[cfg(test)]
mod tests;
mod thread;
mod topology;
mod tuner;

pub use slot::Ticket;

use std::fmt;
use std::sync::Arc;

use auto::{Auto, Sample};
use crew::Crew;
use topology::Cpus;

/// Which thread writes a call's entry to the log.
///
/// The choice affects only speed: every mode writes the same log and keeps the same promises.
/// With a single CPU every mode acts as [`Sync`](Self::Sync).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Logging {
    /// Times both ways for each method and entry size, and hands an entry to a logger thread only
    /// where that is faster. Small entries never start a thread.
    #[default]
    Auto,
    /// The calling thread. No logger thread is started.
    Sync,
    /// One logger thread for each calling thread, which writes while the method runs. It sleeps
    /// when idle and ends with the thread it serves.
    Async,
    /// At most this many logger threads, shared by all calling threads. Zero is an error.
    Shared(usize),
}

/// How one call is to be logged.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Plan {
    hands_off: bool,
    sample: Option<Sample>,
}

impl Plan {
    const fn untimed(hands_off: bool) -> Self {
        let sample = None;
        Self { hands_off, sample }
    }

    /// Whether the entry should go through [`Loggers::beside`].
    #[inline]
    pub fn hands_off(&self) -> bool {
        self.hands_off
    }
}

#[derive(Debug)]
enum Policy {
    Never,
    Always,
    Measured(Auto),
}

/// The loggers of one store. They start when first needed, and all have ended once this is dropped.
pub struct Loggers {
    policy: Policy,
    pin_workers: bool,
    crew: Arc<Crew>,
}

impl Loggers {
    /// Loggers that keep to the CPUs this thread may use. With `pin_workers`, each thread that
    /// makes a call is pinned for the rest of its life, to the physical core with the fewest.
    pub fn new(mode: Logging, pin_workers: bool) -> Self {
        Self::on(Cpus::of_this_thread(), mode, pin_workers)
    }

    fn on(cpus: Cpus, mode: Logging, pin_workers: bool) -> Self {
        let (policy, limit) = match mode {
            _ if cpus.parallelism < 2 => (Policy::Never, 0),
            Logging::Sync | Logging::Shared(0) => (Policy::Never, 0),
            Logging::Async => (Policy::Always, usize::MAX),
            Logging::Shared(threads) => (Policy::Always, threads),
            // More could only spin on CPUs that their own workers need.
            Logging::Auto => (Policy::Measured(Auto::new()), cpus.parallelism / 2),
        };
        let crew = Arc::new(Crew::new(cpus, limit));
        Self {
            policy,
            pin_workers,
            crew,
        }
    }

    /// Ends the loggers now, for a store that is closed while handles to it remain.
    pub fn stop(&self) {
        self.crew.dismiss();
    }

    /// Decides how to log an entry of `len` bytes. `key` stands for the object and the method.
    #[inline]
    pub fn plan(&self, key: u64, len: usize) -> Plan {
        if self.pin_workers {
            self.crew.cpus().pin_this_worker();
        }
        match &self.policy {
            Policy::Never => Plan::untimed(false),
            Policy::Always => Plan::untimed(true),
            Policy::Measured(auto) => auto.plan(key, len),
        }
    }

    /// Reports that the planned call has committed. The plan of a failed call is just dropped.
    #[inline]
    pub fn finish(&self, plan: Plan) {
        if let Some(sample) = plan.sample {
            sample.finish();
        }
    }

    /// Whether entries go to loggers. For [`Logging::Auto`]: whether, within the last second,
    /// some did because that had proved faster.
    pub fn handed_off(&self) -> bool {
        match &self.policy {
            Policy::Never => false,
            Policy::Always => true,
            Policy::Measured(auto) => auto.handed_off(),
        }
    }

    /// Runs `job` exactly once, on this thread's logger if that is quick enough, while `work` runs
    /// here. The job is over when this returns or unwinds, and its panic is raised here.
    ///
    /// `work` must not wait for the job except through the ticket. A thread that can have no
    /// logger, as in a thread-local destructor or a nested call, runs the job first.
    /// A thread's first call allocates, before `work` starts.
    #[inline]
    pub fn beside<R>(&self, job: &(dyn Fn() + Sync), work: impl FnOnce(&Ticket<'_>) -> R) -> R {
        self.crew.with_seat(|seat| match seat {
            Some(seat) => seat.beside(job, work),
            None => slot::inline(job, work),
        })
    }
}

impl fmt::Debug for Loggers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Loggers");
        fields.field("policy", &self.policy).finish_non_exhaustive()
    }
}

impl Drop for Loggers {
    fn drop(&mut self) {
        self.crew.dismiss();
    }
}
