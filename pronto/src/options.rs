//! The settings that a store is opened with. None of them is stored: each open may choose anew.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use pronto_files::storage::{Disk, OsDisk};

use crate::logger::Logging;

/// What a call has survived by the time it returns.
///
/// On a DAX file system, both levels survive a power cut and neither makes a system call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// Any death of the process. A power cut or a kernel crash can lose the calls since the last
    /// background sync, which starts 100 ms after a call, but never leaves a gap.
    #[default]
    Process,
    /// A power cut. Concurrent callers share one sync, and no read returns what is not yet synced.
    Power,
}

/// When snapshots are taken without being asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Snapshots {
    /// Whenever that is cheap, so that a small or quiet object has nothing to replay, and as often
    /// as it takes to bound replay time and disk use by the size of the state.
    #[default]
    Auto,
    /// Only on closing. The log grows until you call [`checkpoint`](crate::Handle::checkpoint), or
    /// until the disk has no more room for it.
    Manual,
    /// As `Auto`, and also once this many bytes of log would have to be replayed.
    AfterBytes(u64),
    /// As `Auto`, and also once this many calls would have to be replayed.
    AfterCalls(u64),
}

/// What a recovery, a rollback or a reader does when a replayed call does not give the result that
/// it gave when it was made.
///
/// Where it goes on, it prints the [`Divergence`](crate::Divergence), reports it, and keeps the files
/// that were replayed. Where it stops, with [`Error::ReplayFailed`](crate::Error::ReplayFailed), it
/// changes no file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReplayCheck {
    /// Stops at any difference. Use this, unless results of yours vary by design.
    Strict,
    /// Stops if a call that succeeded now fails or panics, or the reverse, and otherwise goes on.
    #[default]
    Normal,
    /// Goes on regardless. A call that panics or cannot be decoded is left out, with its batch.
    Lenient,
}

/// How far the replay of a log has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The object's name.
    pub object: &'a str,
    /// The calls replayed so far.
    pub replayed: u64,
    /// The calls to replay. It grows if calls turn up that were logged after the last sync.
    pub total: u64,
}

type OnProgress = Arc<dyn Fn(&Progress<'_>) + Send + Sync>;

/// How to open a store. Start from [`Store::options`](crate::Store::options).
///
/// ```
/// use pronto::{Durability, Store};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let store = Store::options().durability(Durability::Power).open(&dir)?;
/// # Ok::<(), pronto::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) durability: Durability,
    pub(crate) flush_on_failure: bool,
    pub(crate) logging: Logging,
    pub(crate) pin_workers: bool,
    pub(crate) parity_percent: u8,
    pub(crate) read_only: bool,
    pub(crate) replay_changed_ops: bool,
    pub(crate) replay_check: ReplayCheck,
    pub(crate) keep_builds: bool,
    /// Whether the store had kept this executable before it was opened. Opening sets it.
    #[allow(dead_code, reason = "some systems keep no builds")]
    pub(crate) found_this_build: bool,
    pub(crate) trust_kept_builds: bool,
    pub(crate) require_same_build: bool,
    pub(crate) snapshots: Snapshots,
    pub(crate) keep_calls: u64,
    pub(crate) scrub_every: Option<Duration>,
    pub(crate) scrub_rate: u64,
    pub(crate) scrub_verifies: bool,
    pub(crate) on_progress: Option<OnProgress>,
    pub(crate) disk_budget: Option<u64>,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) background_threads: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            durability: Durability::default(),
            flush_on_failure: false,
            logging: Logging::default(),
            pin_workers: false,
            parity_percent: pronto_files::parity::USUAL_PERCENT,
            read_only: false,
            replay_changed_ops: false,
            replay_check: ReplayCheck::default(),
            keep_builds: true,
            found_this_build: false,
            trust_kept_builds: false,
            require_same_build: false,
            snapshots: Snapshots::default(),
            keep_calls: 0,
            scrub_every: None,
            scrub_rate: 100_000_000,
            scrub_verifies: false,
            on_progress: None,
            disk_budget: None,
            disk: Arc::new(OsDisk),
            background_threads: true,
        }
    }
}

impl Options {
    /// What a call has survived when it returns. The default is [`Durability::Process`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// On `SIGPWR` or `SIGTERM`, syncs every object before the signal takes its usual effect. With a
    /// UPS that sends one, [`Durability::Process`] then loses nothing. It is off by default.
    ///
    /// From the signal until the process ends, the store works as under [`Durability::Power`]: no
    /// call returns before it is synced. After the flush the signal goes to the program's handler,
    /// is ignored or ends the process, as it would have. The first store to ask starts one thread,
    /// which stays. A signal that the program blocks, as for `sigwait`, flushes nothing.
    pub fn flush_on_failure(self, flush_on_failure: bool) -> Self {
        Self {
            flush_on_failure,
            ..self
        }
    }

    /// Which thread writes the log. The default is [`Logging::Auto`].
    pub fn logging(self, logging: Logging) -> Self {
        Self { logging, ..self }
    }

    /// Pins each thread that hands work to a logger, spreading them over the physical cores. By
    /// default the affinity of your threads is never changed.
    pub fn pin_workers(self, pin_workers: bool) -> Self {
        Self {
            pin_workers,
            ..self
        }
    }

    /// The space to spend on repairing damage to new files, from 0 to 100. The default is 3. With
    /// 0, damage is still detected.
    pub fn parity_percent(self, parity_percent: u8) -> Self {
        Self {
            parity_percent,
            ..self
        }
    }

    /// Opens without changing a byte, beside a live writer or on read-only media. Operations are
    /// refused, and [`catch_up`](crate::Handle::catch_up) follows the writer.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Replays logged calls with this program's methods even where those have changed. The state
    /// is then what the new code makes of the old calls, and no [kept build](Options::keep_builds)
    /// is run.
    pub fn replay_changed_ops(self, replay_changed_ops: bool) -> Self {
        Self {
            replay_changed_ops,
            ..self
        }
    }

    /// What to do when a replayed call gives another result. The default is [`ReplayCheck::Normal`].
    pub fn replay_check(self, replay_check: ReplayCheck) -> Self {
        Self {
            replay_check,
            ..self
        }
    }

    /// Keeps this executable in the store for as long as the log has calls of its own, and has a kept
    /// executable replay the calls that it logged. So no edit can change what was acknowledged before
    /// a crash. It is on by default, on Linux for x86-64. With `false`, nothing is kept or run.
    ///
    /// A kept build runs as a child process, without its `main`, and only in the very folder that
    /// kept it: never in a store that was copied, unpacked or restored.
    pub fn keep_builds(self, keep_builds: bool) -> Self {
        Self {
            keep_builds,
            ..self
        }
    }

    /// Runs a [kept build](Options::keep_builds) even though the store was copied, unpacked or
    /// restored. **Whoever made the store can then run any code as this user**, so turn it on only
    /// for a copy of your own. It is off by default.
    pub fn trust_kept_builds(self, trust_kept_builds: bool) -> Self {
        Self {
            trust_kept_builds,
            ..self
        }
    }

    /// Refuses to open an object, with [`Error::OtherBuild`](crate::Error::OtherBuild), if this build
    /// would have to replay calls that another logged. By default it replays them if their methods
    /// look the same, and [says so](crate::Recovery::replayed_by_another_build).
    /// [`replay_changed_ops`](Options::replay_changed_ops) overrides it.
    pub fn require_same_build(self, require_same_build: bool) -> Self {
        Self {
            require_same_build,
            ..self
        }
    }

    /// When snapshots are taken in the background. The default is [`Snapshots::Auto`].
    pub fn snapshots(self, snapshots: Snapshots) -> Self {
        Self { snapshots, ..self }
    }

    /// Keeps enough log for [`get_object_at`](crate::Store::get_object_at) to reach at least this
    /// many calls back. The default, 0, keeps only what follows the last checkpoint.
    pub fn keep_calls(self, keep_calls: u64) -> Self {
        Self { keep_calls, ..self }
    }

    /// [Scrubs](crate::Store::scrub) the store on a thread of its own, with `interval` between the
    /// end of one scrub and the next. The first starts at a random time within the first interval.
    ///
    /// The next `sync()` or `close()` returns a failure. By default there is no schedule.
    pub fn scrub_every(self, interval: Duration) -> Self {
        Self {
            scrub_every: Some(interval),
            ..self
        }
    }

    /// The most that a scrub reads in a second while it looks for damage. The default is 100 MB.
    pub fn scrub_rate(self, bytes_per_second: u64) -> Self {
        Self {
            scrub_rate: bytes_per_second,
            ..self
        }
    }

    /// Makes each [scheduled](Options::scrub_every) scrub also [`verify`](crate::Handle::verify) the
    /// open objects, which takes a second copy of each in turn. One that differs is reported as a
    /// failure of the scrub, and gets a checkpoint of its live state. It is off by default.
    pub fn scrub_verifies(self, scrub_verifies: bool) -> Self {
        Self {
            scrub_verifies,
            ..self
        }
    }

    /// The most that the store's files may take, all objects together. It then behaves as on a
    /// volume of that size. By default it is bounded only by the disk.
    ///
    /// Three times the state plus 16 MB is enough to overwrite for ever. A state that grows to about
    /// half of the budget gets errors of the kind [`StorageFull`](std::io::ErrorKind::StorageFull)
    /// until it shrinks. A store that is over its budget already can be opened and read.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// let store = pronto::Store::options().disk_budget(500_000_000).open(&dir)?;
    /// # Ok::<(), pronto::Error>(())
    /// ```
    pub fn disk_budget(self, bytes: u64) -> Self {
        Self {
            disk_budget: Some(bytes),
            ..self
        }
    }

    /// Calls `report` while a log is replayed on opening: about ten times a second, and at the end.
    pub fn on_progress(self, report: impl Fn(&Progress<'_>) + Send + Sync + 'static) -> Self {
        Self {
            on_progress: Some(Arc::new(report)),
            ..self
        }
    }

    /// Uses another file system, and leaves all background work to
    /// [`Store::run_background`](crate::Store::run_background), so that a run can be repeated.
    #[cfg(feature = "simulator")]
    #[doc(hidden)]
    pub fn simulated(self, disk: impl Disk) -> Self {
        Self {
            disk: Arc::new(disk),
            background_threads: false,
            ..self
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("durability", &self.durability)
            .field("flush_on_failure", &self.flush_on_failure)
            .field("logging", &self.logging)
            .field("pin_workers", &self.pin_workers)
            .field("parity_percent", &self.parity_percent)
            .field("read_only", &self.read_only)
            .field("replay_changed_ops", &self.replay_changed_ops)
            .field("replay_check", &self.replay_check)
            .field("keep_builds", &self.keep_builds)
            .field("trust_kept_builds", &self.trust_kept_builds)
            .field("require_same_build", &self.require_same_build)
            .field("snapshots", &self.snapshots)
            .field("keep_calls", &self.keep_calls)
            .field("disk_budget", &self.disk_budget)
            .field("scrub_every", &self.scrub_every)
            .field("scrub_rate", &self.scrub_rate)
            .field("scrub_verifies", &self.scrub_verifies)
            .finish_non_exhaustive()
    }
}
