//! The operation that this thread is running, and the functions that operations may call.
//!
//! Operations never nest, as they cannot use handles. A frame is still saved and restored, because
//! dropping a store's last handle can happen anywhere and reads a checkpoint back.

use std::cell::Cell;
use std::marker::PhantomData;
use std::time::SystemTime;

use pronto_files::error::{Problem, Result};
use pronto_files::journal::entry::Facts;

use super::clock;

/// What a thread is doing with an object's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Nothing, or reading.
    Free,
    /// Decoding it from a checkpoint.
    Building,
    /// Running a logged call again.
    Replaying,
    /// Running an operation that excludes all others.
    Exclusive,
    /// Running an operation beside others.
    Concurrent,
}

/// What became known while an operation ran.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trace {
    /// What it drew, or what it is given to draw.
    pub facts: Option<Facts>,
    /// It called [`op_commit`](crate::op_commit).
    pub passed_commit: bool,
    /// It was abandoned, even if it caught that.
    pub abandoned: bool,
    /// It asked for its facts.
    pub used_facts: bool,
    /// Its result may share a lock with a thread that holds it, so serde must keep out.
    hides_result: bool,
    draws: u64,
}

thread_local! {
    static MODE: Cell<Mode> = const { Cell::new(Mode::Free) };
    static TRACE: Cell<Trace> = const {
        Cell::new(Trace { facts: None, passed_commit: false, abandoned: false, used_facts: false, hides_result: false, draws: 0 })
    };
}

/// Puts the thread in a mode until it is dropped.
pub struct Frame {
    outer: Mode,
    outer_trace: Option<Trace>,
    not_send: PhantomData<*const ()>,
}

impl Frame {
    /// Enters `mode`. A replay is given the `facts` that were logged.
    #[inline]
    pub fn enter(mode: Mode, facts: Option<Facts>) -> Self {
        let outer = MODE.replace(mode);
        let outer_trace = (outer != Mode::Free).then(|| TRACE.get());
        let trace = Trace {
            facts,
            ..Trace::default()
        };
        // Unlike `set`, `try_with` is inlined. It cannot fail, as a trace has no destructor.
        _ = TRACE.try_with(|cell| cell.set(trace));
        Self {
            outer,
            outer_trace,
            not_send: PhantomData,
        }
    }

    /// Enters `mode` for a call that is being made.
    #[inline]
    pub fn for_call(mode: Mode, hides_result: bool) -> Self {
        let frame = Self::enter(mode, None);
        if hides_result {
            TRACE.set(Trace {
                hides_result,
                ..TRACE.get()
            });
        }
        frame
    }

    /// Leaves the mode.
    #[inline]
    pub fn leave(self) -> Trace {
        TRACE.get()
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        MODE.set(self.outer);
        if let Some(trace) = self.outer_trace {
            TRACE.set(trace);
        }
    }
}

/// This thread's mode.
#[inline]
pub fn mode() -> Mode {
    MODE.get()
}

/// Whether the running operation has called [`op_commit`](crate::op_commit).
#[inline]
pub fn passed_commit() -> bool {
    mode() != Mode::Free && TRACE.get().passed_commit
}

/// Whether the running operation's result gets no digest.
#[inline]
pub fn hides_result() -> bool {
    TRACE.get().hides_result
}

/// Reads or changes what is known of the running operation.
pub fn with_trace<R>(edit: impl FnOnce(&mut Trace) -> R) -> R {
    let mut trace = TRACE.get();
    let result = edit(&mut trace);
    TRACE.set(trace);
    result
}

/// Refuses the use of a handle or a store from inside an operation.
#[inline]
pub fn refuse_nested() -> Result<()> {
    if mode() == Mode::Free {
        Ok(())
    } else {
        Err(Problem::NestedCall {}.into_error())
    }
}

/// The running operation's facts, drawn on first use.
pub fn facts() -> Facts {
    let trace = TRACE.get();
    let facts = trace.facts.unwrap_or_else(|| clock::apply(Facts::draw()));
    TRACE.set(Trace {
        facts: Some(facts),
        used_facts: true,
        ..trace
    });
    facts
}

/// Whether an operation is running, or being replayed.
pub fn is_in_operation() -> bool {
    !matches!(mode(), Mode::Free | Mode::Building)
}

/// The time of the running operation. It is logged, so a replay sees the same time.
///
/// It stands still for the whole operation. Outside one, it is [`SystemTime::now`]. Like that, it
/// can go backwards when the clock is set. A test sets it with [`with_clock`](crate::with_clock).
///
/// ```
/// use pronto::prelude::*;
/// use std::time::SystemTime;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Visits(Vec<SystemTime>);
///
/// #[persistent]
/// impl Visits {
///     fn record(&mut self) {
///         self.0.push(pronto::now());
///     }
/// }
///
/// let visits: PVisits = Store::in_memory()?.get_or_create("visits")?;
/// visits.record()?;
/// visits.verify()?; // The replay has the same time.
/// # Ok::<(), pronto::Error>(())
/// ```
pub fn now() -> SystemTime {
    if !is_in_operation() {
        return clock::read();
    }
    clock::time_at(facts().time)
}

/// A random number. Inside an operation its seed is logged, so a replay draws the same numbers.
///
/// It is not fit for keys or tokens: make those outside, and pass them as arguments. The `rand`
/// feature builds `pronto::rng()` on it, and the `uuid` feature `pronto::uuid_v4()` and `uuid_v7()`.
pub fn random() -> u64 {
    next_draw().map_or_else(pronto_files::entropy::word, |(facts, index)| {
        facts.random(index)
    })
}

/// The running operation's facts, and the index of a random number that it has not used.
pub fn next_draw() -> Option<(Facts, u64)> {
    if !is_in_operation() {
        return None;
    }
    let facts = facts();
    let trace = TRACE.get();
    TRACE.set(Trace {
        draws: trace.draws + 1,
        ..trace
    });
    Some((facts, trace.draws))
}
