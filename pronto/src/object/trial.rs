//! Calls that the log has no room for.
//!
//! If nothing more can be freed, the data has outgrown the disk, and the way out is a call that
//! shrinks it. Only running a call shows whether it does. So it runs *on trial*, as a batch that is
//! undone unless the state is then admitted, and its entry gets room from the reserve.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::room::need;
use super::{Core, Slot, ready};
use crate::error::{Error, Result};
use crate::journal::entry::BATCH;
use crate::journal::log::Log;
use crate::journal::reserve::FLOOR;
use crate::state::Root;
use crate::thread::gate::Writing;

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

/// A batch of `bytes` that has a segment from the reserve. That ends with it, so that no other call
/// follows it in.
pub(super) struct Trial<'a> {
    log: &'a Log,
    pub bytes: usize,
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        self.log.cut();
    }
}

/// Whether `error` is a want of room, and not of a sync that has already failed.
pub(super) fn lacks_room(error: &Error) -> bool {
    matches!(error, Error::Io { .. }) && error.is_disk_full()
}

impl<T: Root> Core<T> {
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
        let (start, record) = (Instant::now(), &self.upkeep.record);
        let is_resting = |last: &Refused| args >= last.args && start < last.until;
        if !lacks_room(&refusal) || record.lock().refused.get(&method).is_some_and(is_resting) {
            return Err(refusal);
        }
        let log = self.log()?;
        let outcome = (self.write_at_any_cost(log, args + WRAPPING))
            .and_then(|(writing, trial)| self.batch_under(log, writing, trial, body));
        // One batch says nothing of the next, and a simulated store has no clock.
        let can_rest = method != BATCH && self.runtime.options.background_threads;
        match &outcome {
            Ok(()) => record.lock().refused.clear(),
            Err(error) if can_rest && lacks_room(error) => {
                let until = Instant::now() + start.elapsed() * REST;
                record
                    .lock()
                    .refused
                    .insert(method, Refused { args, until });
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
            let is_full = match self.find_room(log, bytes) {
                Err(error) if lacks_room(&error) => true,
                found => found.map(|()| false)?,
            };
            let writing = self.write()?;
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
        let before = self.known_size(&log.catalog.manifest());
        let after = self.size_of(ready(self.write()?.as_ref()).state())?;
        // A checkpoint that is on its way will give back as much as it has taken.
        let draft = self.upkeep.draft_bytes.load(Relaxed);
        let (checkpoint, free) = (need(log, after), log.room().free.saturating_add(draft));
        self.reserve().claim(&self.folder.object, checkpoint);
        let needed = match after.cmp(&before) {
            // Nor may it grow into the room that another object's checkpoint needs.
            Ordering::Greater => (checkpoint + FLOOR).max(self.reserve().kept() - FLOOR / 2),
            Ordering::Equal => checkpoint,
            // The last of the floor is for a call after which a checkpoint fits.
            Ordering::Less => checkpoint.min(FLOOR / 2),
        };
        match needed <= free {
            true => Ok(()),
            false => Err(log.short_of(free, needed)),
        }
    }
}
