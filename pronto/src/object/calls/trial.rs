//! Calls that the log has no room for.
//!
//! If nothing more can be freed, the data has outgrown the disk, and the way out is a call that
//! shrinks it. Only running a call shows whether it does. So it runs *on trial*, as a batch that is
//! undone unless the state is then admitted, and its entry gets room from the reserve.

use std::time::Instant;

use pronto_files::error::{Error, Result};
use pronto_files::journal::Log;
use pronto_files::journal::entry::BATCH;

use super::batch::Trial;
use super::{Runner, lacks_room};
use crate::locks::gate::Writing;
use crate::object::recovery::Slot;
use crate::state::Root;

/// What a batch of one call adds to that call's arguments, at most.
const WRAPPING: usize = 256;
/// A trial that fails costs a rebuild. Such a call is then refused unheard for this many times as
/// long, so that a writer who keeps trying does not shut the readers out.
const REST: u32 = 10;

/// A method's last call that was refused.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refused {
    args: usize,
    until: Instant,
}

impl<T: Root> Runner<T> {
    /// Answers `refusal` if it is for want of room. `body` makes the call of `method` with `args`
    /// bytes, or those of a [`BATCH`].
    #[cold]
    #[inline(never)]
    pub(super) fn without_room<R>(
        &self,
        refusal: Error,
        method: u16,
        args: usize,
        body: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        // The rest is then compiled once for a type, and not for each of its methods.
        let (mut body, mut value) = (Some(body), None);
        self.hear(refusal, method, args, &mut || {
            value = body.take().map(|body| body()).transpose()?;
            Ok(())
        })?;
        Ok(value.expect("a batch that commits has run"))
    }

    fn hear(
        &self,
        refusal: Error,
        method: u16,
        args: usize,
        body: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (start, refused) = (Instant::now(), &self.refused);
        let is_resting = |last: &Refused| args >= last.args && start < last.until;
        if !lacks_room(&refusal) || refused.lock().get(&method).is_some_and(is_resting) {
            return Err(refusal);
        }
        let log = self.memory.log()?;
        let outcome = (self.write_at_any_cost(log, args + WRAPPING))
            .and_then(|(writing, trial)| self.batch_under(log, writing, trial, body));
        // One batch says nothing of the next, and a simulated store has no clock.
        let can_rest = method != BATCH && self.memory.runtime.options.background_threads;
        match &outcome {
            Ok(()) => refused.lock().clear(),
            Err(error) if can_rest && lacks_room(error) => {
                let until = Instant::now() + start.elapsed() * REST;
                refused.lock().insert(method, Refused { args, until });
            }
            Err(_) => {}
        }
        outcome
    }

    /// Takes the gate, with room for an entry of `bytes`: freed if that can be done, else on trial.
    fn write_at_any_cost<'a>(
        &'a self,
        log: &'a Log,
        bytes: usize,
    ) -> Result<(Writing<'a, Slot<T>>, Option<Trial<'a>>)> {
        loop {
            let is_full = match self.snapshots.find_room(log, bytes) {
                Err(error) if lacks_room(&error) => true,
                found => found.map(|()| false)?,
            };
            let writing = self.memory.write()?;
            match log.reserve(bytes) {
                Err(error) if lacks_room(&error) && is_full => {
                    log.reserve_last(bytes)?;
                    return Ok((writing, Some(Trial { log, bytes })));
                }
                // Another call has taken what was found.
                Err(error) if lacks_room(&error) => {}
                reserved => return reserved.map(|()| (writing, None)),
            }
        }
    }

    /// Admits or refuses the state that a batch of `bytes` has led to, and puts it on `trial` if it
    /// was not. The caller has the lease.
    #[cold]
    pub(super) fn judge<'a>(
        &self,
        log: &'a Log,
        bytes: usize,
        trial: &mut Option<Trial<'a>>,
    ) -> Result<()> {
        trial.get_or_insert_with(|| Trial { log, bytes });
        log.reserve_last(bytes)?;
        self.snapshots.admit(log)
    }
}
