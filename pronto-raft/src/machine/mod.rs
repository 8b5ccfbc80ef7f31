//! The state machine: applies committed entries, and undoes the calls that panic.
//!
//! A call is undone as in a store, by building the state again from the checkpoint and the log. Its
//! entry stays in the log, so the call is remembered and passed over until a checkpoint covers it.

mod checkpoint;
pub mod raft;
mod schedule;
#[cfg(test)]
mod tests;
pub mod transfer;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use pronto::replica::{Forks, replay};

use self::schedule::{Scheduler, Upset};
use crate::consensus::count;
use crate::entry::{Body, Entry, Tagged};
use crate::error::{Error, Failure, Outcome, Result};
use crate::model::{self, State};
use crate::storage::record::{Record, Summary};
use crate::storage::sessions::Verdict;
use crate::storage::{Files, parse};

/// The stack of each thread that runs the user's code. Only the pages that are used cost memory.
pub const STACK: usize = 64 << 20;

/// The outcome of applying a prefix of the log.
pub struct Replica {
    /// `None` before the first snapshot arrives, and after an undo has failed.
    pub state: Option<Box<dyn State>>,
    pub summary: Summary,
}

/// The messages of the calls that panicked, by their entry's index and their place in it.
type Panics = BTreeMap<(u64, usize), String>;

pub struct Machine {
    pub files: Files,
    /// Written to for a whole entry, so a read never sees a part of one.
    pub replica: RwLock<Replica>,
    /// Why the last checkpoint failed.
    pub problem: Mutex<Option<String>>,
    /// Cuts long work short.
    pub is_stopping: AtomicBool,
    /// The files were found damaged, so memory holds the only good copy.
    is_suspect: AtomicBool,
    /// A read has panicked, and may have poisoned a lock on this node alone.
    is_poisoned: AtomicBool,
    /// The bytes of the entries that were applied since the checkpoint.
    backlog: AtomicU64,
    panics: Mutex<Panics>,
    scheduler: Scheduler,
    forks: Forks,
}

impl Machine {
    /// Loads the checkpoint. Up to `threads` calls will run at once.
    pub fn new(files: Files, threads: usize) -> Result<Self> {
        let replica = load(&files, &files.log.catalog.manifest())?;
        Ok(Self {
            replica: replica.into(),
            files,
            problem: None.into(),
            is_stopping: false.into(),
            is_suspect: false.into(),
            is_poisoned: false.into(),
            backlog: 0.into(),
            panics: Mutex::default(),
            scheduler: Scheduler::new(threads),
            forks: Forks::default(),
        })
    }

    /// Runs a read on the state, which the caller has locked.
    pub fn read(&self, state: &dyn State, read: u16, args: &[u8]) -> Outcome {
        let outcome = model::read(state, read, args);
        if matches!(outcome, Err(Failure::Panicked(_))) {
            self.is_poisoned.store(true, Relaxed);
        }
        outcome
    }

    /// Locks the replica, with no trace left of a read's panic.
    fn write_mended(&self) -> RwLockWriteGuard<'_, Replica> {
        let mut replica = self.replica.write();
        if self.is_poisoned.swap(false, Relaxed)
            && let Some(state) = &mut replica.state
        {
            state.clear_poison();
        }
        replica
    }

    /// Applies the next entry, and returns the outcome of each of its calls.
    pub fn apply(&self, entry: &Entry) -> Result<Vec<Outcome>> {
        let mut replica = self.write_mended();
        self.backlog.fetch_add(entry.size() as u64, Relaxed);
        let mut scheduler = Some(&self.scheduler);
        loop {
            let panics = self
                .panics
                .lock()
                .range((entry.id.index, 0)..)
                .map(|(&at, it)| (at, it.clone()))
                .collect();
            match self.attempt(&mut replica, entry, &panics, scheduler)? {
                Ok(outcomes) => return Ok(outcomes),
                Err(Upset::Panicked { place, message }) => {
                    _ = self.panics.lock().insert((entry.id.index, place), message)
                }
                Err(Upset::InParallel) => {}
            }
            // Only a panic in log order is the same on every replica.
            scheduler = None;
            replica.state = None;
            *replica = self.rebuild(entry.id.index)?;
        }
    }

    /// After an upset `replica` must be thrown away.
    fn attempt(
        &self,
        replica: &mut Replica,
        entry: &Entry,
        panics: &Panics,
        scheduler: Option<&Scheduler>,
    ) -> Result<Result<Vec<Outcome>, Upset>> {
        let (Replica { state, summary }, number) = (replica, count(Some(entry.id)));
        let mut outcomes = Vec::new();
        match &entry.body {
            Body::Blank => {}
            Body::Members(members) => {
                (summary.members, summary.members_since) = (members.into(), Some(entry.id.into()))
            }
            Body::Calls(calls) => {
                let (Some(calls), Some(state)) = (calls.parse(), state) else {
                    return Err(Error::malformed(format_args!("entry {number}")));
                };
                let sessions = &mut summary.sessions;
                let verdicts: Vec<_> = calls
                    .iter()
                    .map(|call| sessions.admit(call.tag, number))
                    .collect();
                let panic_at = |place| panics.get(&(entry.id.index, place));
                let is_due = |&(place, _): &(usize, &Tagged<'_>)| {
                    verdicts[place] == Verdict::Run && panic_at(place).is_none()
                };
                let due: Vec<_> = calls.iter().enumerate().filter(is_due).collect();
                let mut results =
                    match schedule::run(scheduler, &self.files.model, &mut **state, &due) {
                        Ok(results) => results.into_iter(),
                        Err(upset) => return Ok(Err(upset)),
                    };
                outcomes.extend(calls.iter().zip(&verdicts).enumerate().map(
                    |(place, (call, verdict))| {
                        let outcome = match (verdict, panic_at(place)) {
                            (Verdict::Expired, _) => return Err(Failure::Expired),
                            (Verdict::Repeat, _) => return sessions.repeat(call.tag),
                            (Verdict::Run, Some(message)) => {
                                Err(Failure::Panicked(message.clone()))
                            }
                            (Verdict::Run, None) => {
                                results.next().expect("each call that was due has run")
                            }
                        };
                        sessions.keep(call.tag, &outcome);
                        outcome
                    },
                ));
                sessions.trim();
            }
        }
        summary.last = Some(entry.id.into());
        Ok(Ok(outcomes))
    }

    /// Builds a replica that holds `entries` entries, or the checkpoint if that has more.
    fn rebuild(&self, entries: u64) -> Result<Replica> {
        // In this order: a panic is forgotten only after a checkpoint has passed it.
        let panics = self.panics.lock().clone();
        let pinned = self.files.log.catalog.pin();
        let mut replica = load(&self.files, &pinned)?;
        replay(
            self.files.folder(),
            &pinned,
            replica.summary.count()..entries,
            |logged| {
                let entry = parse(logged)?;
                match self.attempt(&mut replica, &entry, &panics, None)? {
                    Ok(_) => Ok(()),
                    Err(_) => Err(Error::stopped(format_args!(
                        "a call of entry {} panicked when it was replayed, and not before; its method is not deterministic",
                        count(Some(entry.id))
                    ))),
                }
            },
        )?;
        Ok(replica)
    }
}

/// The replica that the checkpoint of `manifest` holds.
fn load(files: &Files, manifest: &pronto_files::journal::Manifest) -> Result<Replica> {
    let summary = Record::of(manifest)?.summary;
    let read = |_| (files.model.read)(files.folder(), manifest.checkpoint());
    Ok(Replica {
        state: summary.last.map(read).transpose()?,
        summary,
    })
}
