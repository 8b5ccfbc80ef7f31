//! The user's type, erased. Everything else in a node is compiled once, whatever it replicates.

use pronto::replica::types::{Callee, Dispatched, Keys, Method, Remote};
use pronto::replica::{self, Resident, Storable};
use pronto_codec::{self as codec, ArgsReader, ArgsWriter};
use pronto_files::journal::entry::Facts;
use pronto_files::journal::{CheckpointRef, Folder, Identity};

use crate::entry::{OWN_METHODS, Tagged};
use crate::error::{Failure, Outcome};
use crate::schema::{self, Schema};

/// The most bytes that the arguments or the result of one call may take.
pub const MAX_VALUE: usize = 4 << 20;
/// The most characters of a panic or an error that are kept.
const MAX_MESSAGE: usize = 1000;

/// A state of the user's type.
pub trait State: Send + Sync {
    fn run(&mut self, method: u16, args: &[u8], out: &mut ArgsWriter<'_>) -> Dispatched;
    fn run_shared(&self, callee: Callee, args: &[u8], out: &mut ArgsWriter<'_>) -> Dispatched;
    fn storable(&self) -> &dyn Storable;
    fn clear_poison(&mut self);
}

impl<T: Remote> State for Resident<T> {
    fn run(&mut self, method: u16, args: &[u8], out: &mut ArgsWriter<'_>) -> Dispatched {
        self.parts().0.run(method, ArgsReader::new(args), out)
    }

    fn run_shared(&self, callee: Callee, args: &[u8], out: &mut ArgsWriter<'_>) -> Dispatched {
        self.state().run_shared(callee, ArgsReader::new(args), out)
    }

    fn storable(&self) -> &dyn Storable {
        self.state()
    }

    fn clear_poison(&mut self) {
        Resident::clear_poison(self);
    }
}

/// The text of a panic. The state that it happened in must not be used again.
pub struct Panic(pub String);

/// The user's type.
pub struct Model {
    pub schema: Schema,
    /// What each segment's table lists.
    pub table: Vec<Method>,
    pub check_type: fn(&str, &Identity) -> pronto::Result<()>,
    pub read: fn(&Folder, CheckpointRef) -> pronto::Result<Box<dyn State>>,
    /// This build's number for each of the cluster's.
    own_numbers: Vec<u16>,
    keys: fn(u16, ArgsReader<'_>, &mut Keys) -> Result<bool, codec::Error>,
}

impl Model {
    pub fn of<T: Remote>() -> Self {
        let own_numbers = schema::by_name(T::METHODS);
        let methods = own_numbers.iter().map(|&own| T::METHODS[usize::from(own)]);
        Self {
            schema: Schema::of::<T>(),
            table: OWN_METHODS.into_iter().chain(methods).collect(),
            check_type: replica::check_type::<T>,
            read: |folder, checkpoint| Ok(Box::new(replica::load::<T>(folder, checkpoint)?)),
            own_numbers,
            keys: T::keys,
        }
    }

    pub fn has_concurrent_operations(&self) -> bool {
        self.table.iter().any(|method| method.concurrent)
    }

    /// An unknown operation gets a number that the dispatcher refuses.
    fn own_number(&self, call: &Tagged<'_>) -> u16 {
        self.own_numbers
            .get(usize::from(call.operation))
            .copied()
            .unwrap_or(u16::MAX)
    }

    /// Runs a call alone.
    pub fn run(&self, state: &mut dyn State, call: &Tagged<'_>) -> Result<Outcome, Panic> {
        outcome_of(Some(call.facts), |out| {
            state.run(self.own_number(call), call.args, out)
        })
    }

    /// Runs a call that has keys, beside others.
    pub fn run_shared(&self, state: &dyn State, call: &Tagged<'_>) -> Result<Outcome, Panic> {
        outcome_of(Some(call.facts), |out| {
            state.run_shared(Callee::Operation(self.own_number(call)), call.args, out)
        })
    }

    /// Leaves the keys of a call in `keys`. Returns `false` if it may touch anything.
    pub fn keys(&self, call: &Tagged<'_>, keys: &mut Keys) -> bool {
        keys.hashes.clear();
        let find = || (self.keys)(self.own_number(call), ArgsReader::new(call.args), keys);
        matches!(replica::run(Some(call.facts), find), Ok(Ok(true)))
    }
}

/// Runs a read.
pub fn read(state: &dyn State, read: u16, args: &[u8]) -> Outcome {
    outcome_of(None, |out| state.run_shared(Callee::Read(read), args, out))
        .unwrap_or_else(|Panic(message)| Err(Failure::Panicked(message)))
}

fn outcome_of(
    facts: Option<Facts>,
    run: impl FnOnce(&mut ArgsWriter<'_>) -> Dispatched,
) -> Result<Outcome, Panic> {
    let brief = |text: String| text.chars().take(MAX_MESSAGE).collect();
    let mut result = Vec::new();
    let ran = replica::run(facts, || run(&mut ArgsWriter::new(&mut result)));
    Ok(match ran.map_err(|message| Panic(brief(message)))? {
        Err(error) => Err(Failure::Arguments(brief(error.to_string()))),
        Ok(Err(error)) => Err(Failure::ResultLost(brief(error.to_string()))),
        Ok(Ok(())) => within_limit(result).map_err(Failure::ResultLost),
    })
}

/// Refuses a value that no frame could carry.
pub fn within_limit(value: Vec<u8>) -> Result<Vec<u8>, String> {
    match value.len() {
        0..=MAX_VALUE => Ok(value),
        len => Err(format!("{len} bytes are over the limit of {MAX_VALUE}")),
    }
}
