//! Runs logged calls again, on the methods that this build has under their logged names, and holds
//! each result against the one that was logged.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pronto_alloc::Heap;
use pronto_codec::{Adapter, ArgsReader, Droppable};
use pronto_files::error::{Divergence, Error, Problem, Result};
use pronto_files::journal::entry::{Call, Facts};
use pronto_files::journal::{Entry, FileId, LoggedMethod};

use crate::operation::frame::{Frame, Mode};
use crate::options::{Options, ReplayCheck};
use crate::resident::{self, Resident};
use crate::state::{self, Outcome, Root, Verdict};

const UNREADABLE: &str = "give a new field #[serde(default)], or open the object and close the \
                          store with the build that logged it";
const NEW_ARGUMENT: &str = "keep the old method under #[op(name = \"..\")] and give the new one \
                            another logged name, or open the object and close the store with the \
                            build that logged it";
const CONTRADICTED: &str = "an operation depends on more than the state and its arguments (hash \
                            order, a clock or a random source in a helper, a global?), or has \
                            changed. No file was changed. Open the object with the build that \
                            logged it, or go on regardless with replay_check(ReplayCheck::Lenient)";
const STRICT: &str = "an operation depends on more than the state and its arguments, or has \
                      changed. No file was changed. If only its result varies, mark it \
                      #[op(allow_nondeterminism)]; or go on with replay_check(ReplayCheck::Normal)";

/// What this build makes of a logged method.
#[derive(Clone, Copy)]
enum Target {
    Method { index: u16, is_changed: bool },
    Changed,
    Removed,
}

/// The first method that cannot be replayed, and its calls so far.
struct Obstacle {
    method: String,
    removed: bool,
    new_argument: Option<&'static str>,
    calls: u64,
}

/// What a replay takes over from an earlier one of the same calls.
#[derive(Debug, Default)]
pub struct Hindsight {
    /// The entries to leave out, as they cannot be replayed.
    pub left_out: BTreeMap<u64, Divergence>,
    /// What to give a call that asks for facts, though it logged none. By default, new ones.
    pub facts: Option<Facts>,
}

/// How the calls compared with the log.
#[derive(Debug, Default)]
pub struct Findings {
    /// The first call that went otherwise.
    pub divergence: Option<Divergence>,
    /// The first reason to stop, if the replay was told to go on past those.
    pub refusal: Option<Error>,
    /// The entries that failed under [`ReplayCheck::Lenient`]. Half of one may be in the state.
    pub failed: BTreeMap<u64, Divergence>,
    /// The first call that asked for facts that it had not logged.
    pub unlogged_facts: Option<Divergence>,
}

impl Findings {
    /// Counts a call that went otherwise.
    pub fn note(&mut self, found: Divergence) {
        let calls = self.divergence.as_ref().map_or(0, |first| first.calls) + 1;
        let earlier = self.divergence.take().filter(|it| it.call <= found.call);
        self.divergence = Some(earlier.unwrap_or(found).counting(calls));
    }
}

/// Why a call gave no result.
enum Failure {
    Unreadable(String),
    NewArgument(&'static str),
    Panicked(String),
}

/// Applies entries to one state.
pub struct Replayer<'a, T> {
    object: &'a str,
    resident: &'a mut Resident<T>,
    options: &'a Options,
    hindsight: &'a Hindsight,
    /// Whether a result that differs is only noted, whatever the options say.
    goes_on: bool,
    droppable: Vec<Droppable>,
    /// How the version of the program that logged the arguments differed, if it did.
    pub adapter: Option<&'a Adapter>,
    callees: Vec<Option<u64>>,
    /// The targets of one segment's methods.
    targets: Vec<Target>,
    segment: Option<FileId>,
    /// Once there is one, entries are only counted.
    obstacle: Option<Obstacle>,
    findings: Findings,
}

impl<'a, T: Root> Replayer<'a, T> {
    /// With `goes_on`, a result that would stop a recovery ends up in [`Findings::refusal`].
    pub fn new(
        object: &'a str,
        resident: &'a mut Resident<T>,
        options: &'a Options,
        hindsight: &'a Hindsight,
        goes_on: bool,
    ) -> Self {
        Self {
            object,
            resident,
            options,
            hindsight,
            goes_on,
            droppable: state::droppable::<T>(),
            adapter: None,
            callees: state::callee_fingerprints::<T>(),
            targets: Vec::new(),
            segment: None,
            obstacle: None,
            findings: Findings::default(),
        }
    }

    /// The state so far.
    pub fn state(&self) -> &T {
        self.resident.state()
    }

    fn target(&self, logged: &LoggedMethod) -> Target {
        let Some(at) = T::METHODS.iter().position(|it| it.name == logged.name) else {
            return Target::Removed;
        };
        let is_changed = T::METHODS[at].fingerprint != logged.fingerprint
            || logged.callees.is_some() && logged.callees != self.callees[at];
        match is_changed && !self.options.replay_changed_ops {
            true => Target::Changed,
            false => Target::Method {
                index: at as u16,
                is_changed,
            },
        }
    }

    /// Applies the next entry. After an error the state must be thrown away.
    #[inline]
    pub fn apply(&mut self, entry: Entry<'_>) -> Result<()> {
        if self.segment != Some(entry.segment) {
            self.targets = entry.methods.iter().map(|it| self.target(it)).collect();
            self.segment = Some(entry.segment);
        }
        if let Some(left_out) = self.hindsight.left_out.get(&entry.number) {
            self.findings.note(left_out.clone());
            return Ok(());
        }
        for call in entry.call.parts() {
            let Some(call) = call.filter(|call| usize::from(call.method) < self.targets.len())
            else {
                let malformed =
                    Divergence::new(self.object, entry.number, "?", "its entry is malformed");
                return Err(malformed.into_error(UNREADABLE));
            };
            let LoggedMethod { name, params, .. } = &entry.methods[usize::from(call.method)];
            let new_argument = || state::added_parameter::<T>(name, params);
            match (self.targets[usize::from(call.method)], &mut self.obstacle) {
                (Target::Method { index, is_changed }, None) => {
                    let place = Place {
                        number: entry.number,
                        name,
                    };
                    match self.run(index, call, place) {
                        Ok(outcome) if outcome.agrees_with(call.outcome) => {}
                        Ok(outcome) => self.differs(place, call.outcome, outcome, is_changed)?,
                        Err(failure) => {
                            let failure = new_argument().map_or(failure, Failure::NewArgument);
                            return self.fails(place, failure);
                        }
                    }
                }
                (Target::Method { .. }, Some(_)) => {}
                (_, Some(obstacle)) => obstacle.calls += u64::from(obstacle.method == *name),
                (target, None) => {
                    let removed = matches!(target, Target::Removed);
                    self.obstacle = Some(Obstacle {
                        method: name.clone(),
                        removed,
                        new_argument: new_argument(),
                        calls: 1,
                    });
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn run(&mut self, method: u16, call: Call<'_>, place: Place<'_>) -> Result<Outcome, Failure> {
        let (state, heap) = self.resident.parts();
        let args = ArgsReader::new(call.args)
            .allowing(&self.droppable)
            .through(self.adapter);
        let scope = heap.map(Heap::enter);
        let frame = Frame::enter(Mode::Replaying, call.facts.or(self.hindsight.facts));
        let outcome = catch_unwind(AssertUnwindSafe(|| state.replay(method, args)));
        let trace = frame.leave();
        drop(scope);
        if trace.used_facts && call.facts.is_none() && self.findings.unlogged_facts.is_none() {
            let reason = "it used now() or random(), which it had not, and that changed the state";
            self.findings.unlogged_facts = Some(place.found(self.object, reason));
        }
        match outcome {
            Ok(decoded) => decoded.map_err(|error| Failure::Unreadable(error.to_string())),
            // The live call committed and then panicked at this same place, and was not undone.
            Err(_)
                if trace.passed_commit
                    && T::METHODS[usize::from(method)].concurrent
                    && call.outcome == Outcome::UNCHECKED =>
            {
                self.resident.clear_poison();
                Ok(Outcome::UNCHECKED)
            }
            Err(payload) => Err(Failure::Panicked(resident::message(&*payload))),
        }
    }

    /// Asking for a changed method's new code is asking for its new results, failures included.
    #[cold]
    fn differs(
        &mut self,
        place: Place<'_>,
        was: Outcome,
        is: Outcome,
        is_changed: bool,
    ) -> Result<()> {
        let name = |outcome: Outcome| match outcome.verdict {
            Verdict::Unchecked | Verdict::Value => "a value".to_owned(),
            verdict => format!("`{verdict:?}`"),
        };
        let reason = match was.verdict == is.verdict {
            true => "it returned another value than it had".to_owned(),
            false => format!(
                "it had returned {}, and now returned {}",
                name(was),
                name(is)
            ),
        };
        let found = place.found(self.object, &reason);
        let advice = match self.options.replay_check {
            ReplayCheck::Lenient => None,
            _ if was.contradicts(is) && !is_changed => Some(CONTRADICTED),
            ReplayCheck::Strict => Some(STRICT),
            ReplayCheck::Normal => None,
        };
        match advice.map(|advice| found.clone().into_error(advice)) {
            Some(refusal) if !self.goes_on => return Err(refusal),
            refusal => self.findings.refusal = self.findings.refusal.take().or(refusal),
        }
        self.findings.note(found);
        Ok(())
    }

    #[cold]
    fn fails(&mut self, place: Place<'_>, failure: Failure) -> Result<()> {
        let (mut reason, advice) = match failure {
            Failure::Unreadable(reason) => (reason, UNREADABLE),
            Failure::NewArgument(name) => (
                format!("the method has a new argument, `{name}`"),
                NEW_ARGUMENT,
            ),
            Failure::Panicked(message) => (format!("it panicked: {message}"), CONTRADICTED),
        };
        if self.options.replay_check != ReplayCheck::Lenient {
            // A call that went otherwise before it is the likelier cause.
            if let Some(Divergence { call, method, .. }) = &self.findings.divergence {
                reason += &format!(" (call {call}, to `{method}`, had already gone otherwise)");
            }
            return Err(place.found(self.object, &reason).into_error(advice));
        }
        let found = place.found(self.object, &format!("it was left out, as {reason}"));
        self.findings.failed.insert(place.number, found);
        resident::guarded(self.object, "default", || self.resident.clear_poison())
    }

    /// Ends the replay. Skipped fields are reset, so that they do not tell how long it was.
    pub fn finish(self) -> Result<Findings> {
        if let Some(Obstacle {
            method,
            removed,
            new_argument,
            calls,
        }) = self.obstacle
        {
            return Err(Problem::ChangedOperation {
                object: self.object.to_owned(),
                method,
                calls,
                removed,
                new_argument,
            }
            .into_error());
        }
        self.resident.reset_skipped(self.object)?;
        Ok(self.findings)
    }
}

/// Which call is being replayed.
#[derive(Clone, Copy)]
struct Place<'a> {
    number: u64,
    name: &'a str,
}

impl Place<'_> {
    #[cold]
    fn found(self, object: &str, reason: &str) -> Divergence {
        Divergence::new(object, self.number, self.name, reason)
    }
}

/// Takes a difference that shows only once the replay is over.
pub fn admit(findings: &mut Findings, found: Divergence, options: &Options) -> Result<()> {
    if options.replay_check == ReplayCheck::Strict {
        return Err(found.into_error(STRICT));
    }
    findings.note(found);
    Ok(())
}
