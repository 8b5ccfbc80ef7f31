//! Remembers which calls have been applied, so that one that is sent again is not.
//!
//! Which calls are remembered depends on the log alone, so all replicas agree on what to run. The
//! table is bounded: a call that may have been forgotten is refused, and never run a second time.
//! Results are only a cache, and may differ between replicas.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::entry::Tag;
use crate::error::{Failure, Outcome};

/// These three decide what is run, so they are part of the format.
const MAX_SESSIONS: usize = 4096;
const MAX_CALLS: usize = 32_768;
const MAX_CALLS_OF_ONE: usize = 4096;
/// The bytes of results that are kept in memory, and with a checkpoint.
const KEPT: usize = 64 << 20;
const STORED: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sessions {
    /// No forgotten session had a call in a later entry.
    horizon: u64,
    live: BTreeMap<u64, Session>,
    /// Worked out when it is first needed.
    #[serde(skip)]
    load: Option<Load>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Load {
    calls: usize,
    bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Session {
    /// The horizon when it was made. It may have been here before that.
    base: u64,
    /// The last entry with one of its calls.
    used: u64,
    floor: u64,
    /// Its applied calls from `floor` on, with their results where those are kept.
    calls: BTreeMap<u64, Option<Outcome>>,
}

/// What to do with a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Run,
    Repeat,
    Expired,
}

fn size(outcome: Option<&Outcome>) -> usize {
    outcome.map_or(0, |it| it.as_ref().map_or_else(Failure::len, Vec::len))
}

fn load_of(live: &BTreeMap<u64, Session>) -> Load {
    let calls = live.values().flat_map(|session| session.calls.values());
    calls.fold(Load::default(), |load, outcome| Load {
        calls: load.calls + 1,
        bytes: load.bytes + size(outcome.as_ref()),
    })
}

impl Sessions {
    /// Decides on a call of entry number `entry`. One that is to be run counts as applied from now.
    pub fn admit(&mut self, tag: Tag, entry: u64) -> Verdict {
        let load = self.load.get_or_insert_with(|| load_of(&self.live));
        let session = self.live.entry(tag.session).or_insert_with(|| Session {
            base: self.horizon,
            ..Session::default()
        });
        session.used = entry;
        session.floor = session.floor.max(tag.floor);
        while let Some((&oldest, _)) = session.calls.first_key_value()
            && (oldest < session.floor || session.calls.len() >= MAX_CALLS_OF_ONE)
        {
            load.calls -= 1;
            load.bytes -= size(session.calls.remove(&oldest).flatten().as_ref());
            session.floor = session.floor.max(oldest.saturating_add(1));
        }
        if session.calls.contains_key(&tag.serial) {
            Verdict::Repeat
        } else if tag.serial < session.floor || tag.since < session.base {
            Verdict::Expired
        } else {
            session.calls.insert(tag.serial, None);
            load.calls += 1;
            Verdict::Run
        }
    }

    /// Keeps the result of a call that was admitted.
    pub fn keep(&mut self, tag: Tag, outcome: &Outcome) {
        let session = self.live.get_mut(&tag.session);
        if let (Some(slot), Some(load)) = (
            session.and_then(|it| it.calls.get_mut(&tag.serial)),
            &mut self.load,
        ) {
            load.bytes += size(Some(outcome));
            *slot = Some(outcome.clone());
        }
    }

    /// The answer to a call that is sent again.
    pub fn repeat(&self, tag: Tag) -> Outcome {
        let kept = self
            .live
            .get(&tag.session)
            .and_then(|it| it.calls.get(&tag.serial)?.clone());
        kept.unwrap_or_else(|| {
            Err(Failure::ResultLost(
                "it was no longer kept when the call was retried".to_owned(),
            ))
        })
    }

    /// Brings the table within its bounds. It is called at the end of each entry.
    pub fn trim(&mut self) {
        let Load { mut calls, bytes } = *self.load.get_or_insert_with(|| load_of(&self.live));
        if self.live.len() > MAX_SESSIONS || calls > MAX_CALLS {
            let mut by_age: Vec<_> = self.live.iter().map(|(&id, it)| (it.used, id)).collect();
            by_age.sort_unstable();
            // Going well below the bounds spreads the cost of sorting.
            for (used, id) in by_age {
                if self.live.len() <= MAX_SESSIONS * 3 / 4 && calls <= MAX_CALLS * 3 / 4 {
                    break;
                }
                calls -= self
                    .live
                    .remove(&id)
                    .map_or(0, |session| session.calls.len());
                self.horizon = self.horizon.max(used);
            }
            self.load = None;
        }
        if bytes > KEPT {
            *self = self.with_results_up_to(KEPT / 2);
        }
    }

    /// The copy that goes with a checkpoint.
    pub fn for_checkpoint(&self) -> Self {
        self.with_results_up_to(STORED)
    }

    /// A copy with as many results as fit `budget`, those of the latest sessions first.
    fn with_results_up_to(&self, mut budget: usize) -> Self {
        let mut by_age: Vec<_> = self.live.iter().collect();
        by_age.sort_by_key(|(_, session)| std::cmp::Reverse(session.used));
        let mut fitting = |outcome: &Option<Outcome>| {
            budget = budget.checked_sub(size(outcome.as_ref()))?;
            outcome.clone()
        };
        let live = by_age.into_iter().map(|(&id, session)| {
            let calls = session
                .calls
                .iter()
                .map(|(&serial, it)| (serial, fitting(it)));
            (
                id,
                Session {
                    calls: calls.collect(),
                    ..*session
                },
            )
        });
        Self {
            horizon: self.horizon,
            live: live.collect(),
            load: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn tag(session: u64, serial: u64, since: u64) -> Tag {
        Tag {
            session,
            serial,
            floor: 0,
            since,
        }
    }

    #[test]
    fn no_call_runs_twice_however_sessions_come_and_go() {
        let (mut rng, mut sessions) = (pronto_testkit::rng(), Sessions::default());
        let (mut sent, mut run, mut verdicts) = (Vec::new(), BTreeSet::new(), [0; 3]);
        for entry in 1..=90_000 {
            let session = if rng.u8(..4) == 0 { 0 } else { rng.u64(..6000) };
            sent.push(tag(session, entry, entry - 1));
            let is_new = rng.bool();
            let call = sent[if is_new {
                sent.len() - 1
            } else {
                rng.usize(..sent.len())
            }];
            let verdict = sessions.admit(call, entry);
            verdicts[verdict as usize] += 1;
            assert!(!is_new || verdict == Verdict::Run);
            match verdict {
                Verdict::Run => assert!(run.insert(call.serial), "{call:?} ran twice"),
                Verdict::Repeat => assert!(run.contains(&call.serial)),
                Verdict::Expired => {}
            }
            sessions.trim();
            assert!(sessions.live.len() <= MAX_SESSIONS);
            if entry % 10_000 == 0 {
                sessions = crate::value::decode(&crate::value::encode(&sessions.for_checkpoint()))
                    .unwrap();
                assert!(load_of(&sessions.live).calls <= MAX_CALLS);
            }
        }
        assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
    }

    #[test]
    fn a_large_result_is_dropped_from_a_checkpoint_but_its_call_is_not() {
        let mut sessions = Sessions::default();
        for (serial, len) in [(1, STORED + 1), (2, 5)] {
            sessions.admit(tag(1, serial, 0), serial);
            sessions.keep(tag(1, serial, 0), &Ok(vec![7; len]));
        }
        let mut stored = sessions.for_checkpoint();
        assert_eq!(stored.admit(tag(1, 1, 0), 3), Verdict::Repeat);
        assert!(matches!(
            stored.repeat(tag(1, 1, 0)),
            Err(Failure::ResultLost(_))
        ));
        assert_eq!(stored.repeat(tag(1, 2, 0)), Ok(vec![7; 5]));
    }
}
