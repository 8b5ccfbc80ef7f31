//! The operation that this thread is running, and the functions that operations may call.
//!
//! Operations never nest, as they cannot use handles. A frame is still saved and restored, because
//! dropping a store's last handle can happen anywhere and reads a checkpoint back.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::SystemTime;

use super::clock;
use super::holds::Resource;
use super::word::Word;
use crate::error::{Problem, Result};
use crate::journal::entry::Facts;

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

/// What a running concurrent operation offers to the code inside it.
pub trait Concurrent {
    /// Commits the call now. Returns `false` if it must be abandoned.
    fn commit(&self, facts: Facts) -> bool;
    /// Keeps a lock until the call ends.
    fn keep(&self, word: Arc<Word>);
    /// The locks kept so far, and its place among the gate's operators.
    fn kept(&self) -> Vec<Resource>;
}

/// What became known while an operation ran.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trace {
    /// What it drew, or what it is given to draw.
    pub facts: Option<Facts>,
    /// It called [`op_commit`].
    pub passed_commit: bool,
    /// It was [abandoned](abandon), even if it caught that.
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
    static CALL: Cell<Option<NonNull<dyn Concurrent>>> = const { Cell::new(None) };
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

/// Runs `work` with `call` offered to the code inside it.
#[inline]
pub fn offering<R>(call: &dyn Concurrent, work: impl FnOnce() -> R) -> R {
    struct Restore(Option<NonNull<dyn Concurrent>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CALL.set(self.0);
        }
    }
    // SAFETY: only the lifetime changes. `Restore` withdraws the pointer before the borrow ends,
    // also when `work` unwinds, and no other thread can see it.
    let call: &'static dyn Concurrent = unsafe { std::mem::transmute(call) };
    let _restore = Restore(CALL.replace(Some(NonNull::from(call))));
    work()
}

/// Hands `visit` the concurrent operation that this thread is running, if there is one.
#[inline]
pub fn with_concurrent<R>(visit: impl FnOnce(&dyn Concurrent) -> R) -> Option<R> {
    let call = CALL.get().filter(|_| mode() == Mode::Concurrent)?;
    // SAFETY: the pointer is set only while `offering` is further up this stack.
    Some(visit(unsafe { call.as_ref() }))
}

/// This thread's mode.
#[inline]
pub fn mode() -> Mode {
    MODE.get()
}

/// Whether the running operation has called [`op_commit`].
#[inline]
pub fn passed_commit() -> bool {
    mode() != Mode::Free && TRACE.get().passed_commit
}

/// Whether the running operation's result gets no digest.
#[inline]
pub fn hides_result() -> bool {
    TRACE.get().hides_result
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

/// The payload of an unwind by [`abandon`].
struct Abandoned;

fn mark_abandoned() {
    super::phase::tear();
    TRACE.set(Trace {
        abandoned: true,
        ..TRACE.get()
    });
}

/// Like [`abandon`], but lets a destructor finish if the thread is unwinding already, since a
/// second unwind would abort the process.
#[cold]
pub fn abandon_unless_unwinding() {
    if std::thread::panicking() {
        mark_abandoned();
    } else {
        abandon();
    }
}

/// Unwinds out of a concurrent call that cannot go on, without the panic hook. The runtime undoes
/// the call, then repeats it or reports why.
#[cold]
pub fn abandon() -> ! {
    mark_abandoned();
    let _outside = pronto_alloc::outside();
    std::panic::resume_unwind(Box::new(Abandoned))
}

/// The running operation's facts, drawn on first use.
fn facts() -> Facts {
    let trace = TRACE.get();
    let facts = trace.facts.unwrap_or_else(|| clock::apply(Facts::draw()));
    TRACE.set(Trace {
        facts: Some(facts),
        used_facts: true,
        ..trace
    });
    facts
}

fn is_in_operation() -> bool {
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
    next_draw().map_or_else(crate::entropy::word, |(facts, index)| facts.random(index))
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

/// Commits the running `#[op]` method now, and not when it returns.
///
/// A concurrent operation that takes locks of its own calls this before it releases the first, so
/// that calls enter the log in the order they took effect. With [`Lock`](crate::Lock) it is never
/// needed. Anywhere else, and when called again, it does nothing.
///
/// The locks must be poisoned by a panic, as std's are, so that no other call builds on half of
/// one. What the method does after committing is not undone if it panics, and must not take a
/// `Lock`. If the entry cannot be logged, this unwinds and the call returns the error.
///
/// ```
/// use pronto::prelude::*;
/// use std::sync::Mutex;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Queue(Mutex<Vec<String>>);
///
/// #[persistent]
/// impl Queue {
///     #[op]
///     fn join(&self, name: String) -> usize {
///         let mut names = self.0.lock().unwrap();
///         names.push(name);
///         pronto::op_commit(); // while `names` is still locked
///         names.len()
///     }
/// }
///
/// let queue: PQueue = Store::in_memory()?.get_or_create("queue")?;
/// assert_eq!(queue.join("Ada".into())?, 1);
/// # Ok::<(), pronto::Error>(())
/// ```
pub fn op_commit() {
    if !is_in_operation() || passed_commit() {
        return;
    }
    // A call that was abandoned will run again, so it must not commit even if it caught that. The
    // facts are drawn now: the entry cannot take them later.
    let commit = |call: &dyn Concurrent| !TRACE.get().abandoned && call.commit(facts());
    if with_concurrent(commit) == Some(false) {
        return abandon_unless_unwinding();
    }
    TRACE.set(Trace {
        passed_commit: true,
        ..TRACE.get()
    });
}
