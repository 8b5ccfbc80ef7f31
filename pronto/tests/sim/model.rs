//! What a store has promised, in plain structs: the states that each object may be found in.

use anyhow::{Context, Result};

use crate::book::MIGRATED;

/// The names of the objects. Everything else knows them by their index.
pub const NAMES: [&str; 2] = ["first", "second"];

#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub enum State {
    #[default]
    Absent,
    Book(Vec<u64>),
    Tome(Vec<u64>),
}

impl State {
    pub fn with(&self, more: &[u64]) -> Self {
        match self {
            Self::Absent => unreachable!("only an object that exists takes calls"),
            Self::Book(lines) => Self::Book([lines, more].concat()),
            Self::Tome(lines) => Self::Tome([lines, more].concat()),
        }
    }

    pub fn migrated(&self) -> Option<Self> {
        let Self::Book(lines) = self else { return None };
        Some(Self::Tome([lines, &[MIGRATED][..]].concat()))
    }
}

/// One object's states since the last that is known to be durable, oldest first.
#[derive(Clone, Debug)]
pub struct History {
    /// A power cut may leave any of these.
    states: Vec<State>,
    /// The death of the process may leave any from this one on.
    acknowledged: usize,
}

impl Default for History {
    fn default() -> Self {
        Self {
            states: vec![State::Absent],
            acknowledged: 0,
        }
    }
}

impl History {
    pub fn newest(&self) -> &State {
        self.states.last().expect("there is always one")
    }

    /// The states that opening the object may show.
    pub fn visible(&self) -> &[State] {
        &self.states[self.acknowledged..]
    }

    /// Adds the outcome of a change that is in flight.
    pub fn allow(&mut self, state: State) {
        self.states.push(state);
    }

    pub fn acknowledge(&mut self) {
        self.acknowledged = self.states.len() - 1;
    }

    /// Acknowledges the newest state, and makes all but the last `unsynced` changes durable.
    pub fn sync_but(&mut self, unsynced: usize) {
        self.states
            .drain(..self.states.len().saturating_sub(unsynced + 1));
        self.acknowledge();
    }

    /// Checks a state that was found, and goes on from it.
    pub fn found(&mut self, state: &State) -> Result<()> {
        let at = self.visible().iter().rposition(|allowed| allowed == state);
        let at =
            at.with_context(|| format!("found {state:x?}, not one of {:x?}", self.visible()))?;
        self.states.truncate(self.acknowledged + at + 1);
        self.acknowledge();
        Ok(())
    }
}

/// A backup that has been started.
#[derive(Clone, Debug)]
pub struct Backup {
    pub objects: [History; NAMES.len()],
    pub is_finished: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    pub objects: [History; NAMES.len()],
    pub backup: Option<Backup>,
    /// Whether an I/O step has ever failed.
    pub had_fault: bool,
    /// Whether the disk may hold damage that no open has repaired yet.
    pub has_damage: bool,
    /// Whether a kill may have left a repair in the page cache alone. No open can see that, and a
    /// power cut brings the damage back, for the same parity to mend again.
    pub has_cached_repair: bool,
    /// Whether every call so far has its parity on the disk.
    pub is_protected: bool,
    /// Whether a recovery must find nothing to trim.
    pub is_tidy: bool,
}

impl Model {
    pub fn lose_power(&mut self) {
        self.objects
            .iter_mut()
            .for_each(|history| history.acknowledged = 0);
    }
}
