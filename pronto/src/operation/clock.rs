//! The clock that operations read, which a test can set for its own thread.

use std::cell::Cell;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pronto_files::journal::entry::Facts;

thread_local! {
    /// In nanoseconds since 1970, as the log has it.
    static SET: Cell<Option<i64>> = const { Cell::new(None) };
}

/// Runs `body` with [`now`](crate::now) standing at `time` on this thread. It is meant for tests.
///
/// An operation runs on its caller's thread, so those that `body` calls see this time. It is logged
/// like any other, and their replay sees it too. Other threads keep their own clocks, so tests can
/// run in parallel; a replicated operation gets the time of the cluster's leader.
///
/// ```
/// use pronto::prelude::*;
/// use std::time::{Duration, SystemTime, UNIX_EPOCH};
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Lease(Option<SystemTime>);
///
/// #[persistent]
/// impl Lease {
///     fn take(&mut self) -> bool {
///         let is_free = self.0.is_none_or(|end| end <= pronto::now());
///         if is_free {
///             self.0 = Some(pronto::now() + Duration::from_secs(60));
///         }
///         is_free
///     }
/// }
///
/// let lease: PLease = Store::in_memory()?.get_or_create("lease")?;
/// let take_at = |second| pronto::with_clock(UNIX_EPOCH + Duration::from_secs(second), || lease.take());
/// assert_eq!([take_at(0)?, take_at(59)?, take_at(60)?], [true, false, true]);
/// lease.verify()?;
/// # Ok::<(), pronto::Error>(())
/// ```
///
/// # Panics
///
/// If `time` is before 1970 or after 2262, as it could not be stored.
#[track_caller]
pub fn with_clock<R>(time: SystemTime, body: impl FnOnce() -> R) -> R {
    struct Restore(Option<i64>);
    impl Drop for Restore {
        fn drop(&mut self) {
            SET.set(self.0);
        }
    }
    let since = time.duration_since(UNIX_EPOCH).ok();
    let Some(nanos) = since.and_then(|since| i64::try_from(since.as_nanos()).ok()) else {
        panic!("only a time from 1970 to 2262 can be stored, and {time:?} is not one");
    };
    let _restore = Restore(SET.replace(Some(nanos)));
    body()
}

/// This thread's time.
pub fn read() -> SystemTime {
    SET.get().map_or_else(SystemTime::now, time_at)
}

/// Fresh `facts`, with the time that this thread has set.
pub fn apply(facts: Facts) -> Facts {
    let time = SET.get().unwrap_or(facts.time);
    Facts { time, ..facts }
}

/// The time that is `nanos` from the start of 1970.
pub fn time_at(nanos: i64) -> SystemTime {
    let distance = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 {
        UNIX_EPOCH - distance
    } else {
        UNIX_EPOCH + distance
    }
}
