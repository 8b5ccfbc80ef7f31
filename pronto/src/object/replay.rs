//! Runs logged calls again, on the methods that this build has under their logged names.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pronto_alloc::Heap;

use super::resident::{self, Resident};
use crate::codec::{ArgsReader, Droppable};
use crate::error::{Error, Result};
use crate::journal::entry::Call;
use crate::journal::folder::FileId;
use crate::journal::reader::Entry;
use crate::journal::segment::LoggedMethod;
use crate::state::{self, Root};
use crate::thread::frame::{Frame, Mode};

/// What this build makes of a logged method.
#[derive(Clone, Copy)]
enum Target {
    Method(u16),
    Changed,
    Removed,
}

/// The first method that cannot be replayed, and its calls so far.
struct Obstacle {
    method: String,
    removed: bool,
    calls: u64,
}

/// Applies entries to one state.
pub struct Replayer<'a, T> {
    object: &'a str,
    resident: &'a mut Resident<T>,
    accepts_changes: bool,
    droppable: Vec<Droppable>,
    /// The targets of one segment's methods.
    targets: Vec<Target>,
    segment: Option<FileId>,
    /// Once there is one, entries are only counted.
    obstacle: Option<Obstacle>,
}

impl<'a, T: Root> Replayer<'a, T> {
    /// With `accepts_changes`, a method's fingerprint need not match.
    pub fn new(object: &'a str, resident: &'a mut Resident<T>, accepts_changes: bool) -> Self {
        let droppable = state::droppable::<T>();
        Self {
            object,
            resident,
            accepts_changes,
            droppable,
            targets: Vec::new(),
            segment: None,
            obstacle: None,
        }
    }

    fn target(&self, logged: &LoggedMethod) -> Target {
        match T::METHODS
            .iter()
            .position(|method| method.name == logged.name)
        {
            None => Target::Removed,
            Some(at)
                if self.accepts_changes || T::METHODS[at].fingerprint == logged.fingerprint =>
            {
                Target::Method(at as u16)
            }
            Some(_) => Target::Changed,
        }
    }

    /// Applies the next entry. After an error the state must be thrown away.
    #[inline]
    pub fn apply(&mut self, entry: Entry<'_>) -> Result<()> {
        if self.segment != Some(entry.segment) {
            self.targets = entry
                .methods
                .iter()
                .map(|logged| self.target(logged))
                .collect();
            self.segment = Some(entry.segment);
        }
        let object = self.object;
        let failed = |method: &str, reason: String| Error::ReplayFailed {
            object: object.to_owned(),
            call: entry.number,
            method: method.to_owned(),
            reason,
        };
        for call in entry.call.parts() {
            let known = call.filter(|call| usize::from(call.method) < self.targets.len());
            let call = known.ok_or_else(|| failed("?", "its entry is malformed".to_owned()))?;
            let name = &entry.methods[usize::from(call.method)].name;
            match (self.targets[usize::from(call.method)], &mut self.obstacle) {
                (Target::Method(method), None) => {
                    self.run(Call { method, ..call })
                        .map_err(|reason| failed(name, reason))?;
                }
                (Target::Method(_), Some(_)) => {}
                (_, Some(obstacle)) => obstacle.calls += u64::from(obstacle.method == *name),
                (target, None) => {
                    let removed = matches!(target, Target::Removed);
                    self.obstacle = Some(Obstacle {
                        method: name.clone(),
                        removed,
                        calls: 1,
                    });
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn run(&mut self, call: Call<'_>) -> Result<(), String> {
        let (state, heap) = self.resident.parts();
        let args = ArgsReader::new(call.args).allowing(&self.droppable);
        let scope = heap.map(Heap::enter);
        let frame = Frame::enter(Mode::Replaying, call.facts);
        let outcome = catch_unwind(AssertUnwindSafe(|| state.replay(call.method, args)));
        let trace = frame.leave();
        drop(scope);
        match outcome {
            Ok(decoded) => decoded.map(drop).map_err(|error| error.to_string()),
            // The live call committed and then panicked at this same place, and was not undone.
            Err(_) if trace.passed_commit && T::METHODS[usize::from(call.method)].concurrent => {
                let _scope = heap.map(Heap::enter);
                let _frame = Frame::enter(Mode::Building, None);
                state::clear_poison(state);
                Ok(())
            }
            Err(payload) => Err(format!("it panicked: {}", resident::message(&*payload))),
        }
    }

    /// Ends the replay. Skipped fields are reset, so that they do not tell how long it was.
    pub fn finish(self) -> Result<()> {
        if let Some(Obstacle {
            method,
            removed,
            calls,
        }) = self.obstacle
        {
            return Err(Error::ChangedOperation {
                object: self.object.to_owned(),
                method,
                calls,
                removed,
            });
        }
        self.resident.reset_skipped(self.object)
    }
}
