//! Replays the log on a second copy, and compares that with the live state.

use std::sync::atomic::AtomicBool;

use pronto_files::error::{Problem, Result};
use pronto_files::journal::{CheckpointRef, Manifest};

use super::goal::{Goal, Placement};
use super::{Backing, Memory, load, ready};
use crate::locks::deadlock::Stuck;
use crate::operation::frame;
use crate::state::Root;
use crate::stored::Print;

impl<T: Root> Memory<T> {
    /// A writer's replay starts from the checkpoint that `base` picks. It gives up once `cancel` is set.
    pub fn verify(
        &self,
        base: impl FnOnce(&Manifest) -> CheckpointRef,
        cancel: &AtomicBool,
    ) -> Result<()> {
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
        let goal = Goal::new(Placement::Plain)
            .cancelled_by(cancel)
            .until(calls)
            .from(base(&pinned).calls)
            .going_on();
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
            crate::report::say(&format_args!(
                "call {call} of {object:?}, to `{method}`, replays to the same state but another \
                 result, which a recovery would report; if that result may vary, mark the method \
                 #[op(allow_nondeterminism)]"
            ));
        }
        Ok(())
    }
}
