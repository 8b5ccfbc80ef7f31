//! Replays the log on a second copy, and compares that with the live state.

use super::load::{self, Goal, Placement};
use super::stored::Print;
use super::{Backing, Core, divergence, ready};
use crate::error::{Error, Problem, Result};
use crate::state::Root;
use crate::thread::deadlock::Stuck;
use crate::thread::frame;

/// Debug builds verify objects whose files are smaller than this.
const SMALL: u64 = 1 << 20;

impl<T: Root> Core<T> {
    pub(crate) fn verify(&self) -> Result<()> {
        self.verify_until(Goal::new(Placement::Plain))
    }

    /// As [`Core::verify`], but it gives up when the object closes, and has a state that a replay
    /// would not give checkpointed.
    pub(crate) fn verify_unattended(&self) -> Result<()> {
        let goal = Goal::new(Placement::Plain).cancelled_by(&self.upkeep.closing);
        self.verify_until(goal).inspect_err(|error| {
            if matches!(error, Error::Diverged { .. } | Error::ReplayFailed { .. }) {
                self.owe_checkpoint();
                divergence::say(error);
            }
        })
    }

    fn verify_until(&self, goal: Goal<'_>) -> Result<()> {
        frame::refuse_nested()?;
        let reading = self.view()?;
        if reading.is_leased() {
            return Err(self.stuck(Stuck::OnItself));
        }
        let (object, options) = (&self.folder.object, &self.runtime.options);
        let live = Print::of(object, ready(reading.as_ref()).state())?;
        let diverged = |first| {
            Problem::Diverged {
                object: object.clone(),
                first,
            }
            .into_error()
        };
        let log = match &self.backing {
            Backing::Writer(log) => log,
            Backing::Reader(position) => {
                let is_alike = self.replays_alike(live, position)?;
                return is_alike.then_some(()).ok_or_else(|| diverged(None));
            }
        };
        let (pinned, calls) = (log.catalog.pin(), log.committed());
        // From the base, or a checkpoint of a moment ago would leave nothing to check.
        let goal = goal.until(calls).from(self.base(&pinned).calls).going_on();
        drop(reading);
        let copy = load::load::<T>(&self.folder, &pinned, options, goal)?;
        let findings = copy.replay.findings;
        if Print::of(object, copy.resident.state())? != live {
            return Err(diverged(findings.divergence.map(Box::new)));
        }
        if let Some(refusal) = findings.refusal {
            return Err(refusal);
        }
        if let Some(found) = findings.divergence {
            let (call, method) = (found.call, found.method);
            divergence::say(&format_args!(
                "call {call} of {object:?}, to `{method}`, replays to the same state but another \
                 result, which a recovery would report; if that result may vary, mark the method \
                 #[op(allow_nondeterminism)]"
            ));
        }
        Ok(())
    }

    /// The check that a debug build makes on closing.
    pub(super) fn warn_if_diverged(&self) {
        let Ok(log) = self.log() else { return };
        let base = self.base(&log.catalog.manifest());
        if base.size + log.bytes_after(base.calls) < SMALL
            && log.committed() > base.calls
            && self.status() == super::Status::Ready
            && let Err(error @ (Error::Diverged { .. } | Error::ReplayFailed { .. })) =
                self.verify()
        {
            const WARNING: &str = "a crash would have changed this object";
            tracing::warn!(object = self.folder.object, %error, "{WARNING}");
            divergence::say(&format_args!("{WARNING}: {error}"));
        }
    }
}
