//! Reads an object's calls and its newest checkpoint, as JSON, a piece at a time.

use std::io::Write;
use std::ops::ControlFlow;
use std::time::Duration;

use super::ObjectFiles;
use super::summary::End;
use crate::error::{CallRange, Error, IoContext, Result};
use crate::journal::checkpoint;
use crate::journal::entry::{BATCH, Call};
use crate::journal::folder::Folder;
use crate::journal::held::{self, Held, Since};
use crate::journal::manifest::CheckpointRef;
use crate::journal::reader::{Entry, LogReader};
use pronto_codec as codec;

/// One logged call.
#[derive(Debug)]
pub struct LoggedCall<'a> {
    /// Its number, which the calls of a batch share.
    pub number: u64,
    /// Its place in its batch, from 1.
    pub in_batch: Option<u64>,
    /// The logged name of its method. `None` if the entry is not a call of one.
    pub method: Option<&'a str>,
    /// Its arguments. For an entry that is not known, its bytes.
    pub arguments: Vec<Argument<'a>>,
    /// What `now()` gave, since the Unix epoch, if the call asked for that or for `random()`.
    pub time: Option<Duration>,
}

/// One argument of a call.
#[derive(Debug)]
pub struct Argument<'a> {
    /// The parameter's name.
    pub name: &'a str,
    /// The value, as JSON that is safe to show on a terminal.
    pub json: String,
}

impl<'a> LoggedCall<'a> {
    fn new(entry: Entry<'a>, call: Option<Call<'a>>, place: u64) -> Self {
        let method = call.and_then(|call| entry.methods.get(usize::from(call.method)));
        let call = call.unwrap_or(entry.call);
        let known = method.and_then(|method| {
            let values = codec::split_args(call.args).ok()?;
            (values.len() == method.params.len()).then_some(())?;
            let names = method.params.iter();
            names.zip(values).map(Argument::new).collect()
        });
        let bytes = || Argument {
            name: "bytes",
            json: format!("{:?}", call.args),
        };
        let nanos = call.facts.and_then(|facts| facts.time.try_into().ok());
        Self {
            number: entry.number,
            in_batch: (entry.call.method == BATCH).then_some(place),
            method: method.map(|method| &*method.name),
            arguments: known.unwrap_or_else(|| vec![bytes()]),
            time: nanos.map(Duration::from_nanos),
        }
    }
}

impl<'a> Argument<'a> {
    fn new((name, mut value): (&'a String, &[u8])) -> Option<Self> {
        let (len, mut json) = (value.len() as u64, Vec::new());
        codec::write_json(&mut value, len, &mut json).ok()?;
        let json = String::from_utf8(json).ok()?;
        Some(Self { name, json })
    }
}

/// A checkpoint. Its file stays readable even if a writer deletes it.
pub struct Checkpoint {
    folder: Folder,
    file: CheckpointRef,
    /// The stored type.
    pub type_name: String,
    /// The calls that it holds.
    pub calls: u64,
    /// The later calls that are in the log alone.
    pub later_calls: u64,
    /// Why the log cannot be read to its end, so that there may have been more.
    pub damage: Option<Error>,
}

impl Checkpoint {
    /// Verifies it.
    pub fn state(&self) -> Result<State<'_>> {
        let folder = &self.folder;
        let reader = checkpoint::Reader::open(folder, self.file)?;
        Ok(State { folder, reader })
    }
}

/// The verified contents of a checkpoint.
pub struct State<'a> {
    folder: &'a Folder,
    reader: checkpoint::Reader<'a>,
}

impl State<'_> {
    /// The bytes that [`State::write_json`] will read.
    pub fn bytes(&self) -> u64 {
        self.reader.remaining()
    }

    /// Writes the state as one line of JSON, without its end.
    pub fn write_json(&mut self, out: &mut dyn Write) -> Result<()> {
        let len = self.bytes();
        if len == 0 {
            // A replica has no state until it has joined a cluster.
            return out.write_all(b"null").doing("dump", &self.folder.path);
        }
        match codec::write_json(&mut self.reader, len, out).map_err(codec::Error::into_io) {
            Ok(()) => Ok(()),
            Err(Ok(error)) => Err(error).doing("dump", &self.folder.path),
            Err(Err(error)) => Err(Error::Incompatible {
                object: self.folder.object.clone(),
                reason: error.to_string(),
            }),
        }
    }
}

/// A choice of calls.
#[derive(Clone, Copy, Debug)]
pub enum Calls {
    /// A range.
    Between {
        /// The first call, or else the oldest that is kept.
        first: Option<u64>,
        /// The last call, or else the end of the log.
        last: Option<u64>,
    },
    /// This many of the newest, as far as they are kept.
    Newest(u64),
}

impl Calls {
    /// The call before the first that is wanted, and the last if there is a limit.
    fn bounds(self, held: &Held) -> Result<(u64, Option<u64>)> {
        let oldest = held.manifest().checkpoints[0].calls;
        match self {
            Self::Between { first, last } => {
                Ok((first.map_or(oldest, |first| first.saturating_sub(1)), last))
            }
            Self::Newest(count) => {
                let end = End::find(held, held.manifest().sealed_calls())?;
                // With no end, the reader goes on to the damage and reports it.
                let last = end.damage.is_none().then_some(end.calls);
                Ok((end.calls.saturating_sub(count).max(oldest), last))
            }
        }
    }
}

impl ObjectFiles {
    /// Its newest checkpoint.
    pub fn checkpoint(&self) -> Result<Checkpoint> {
        held::read(&self.folder, Since::Newest, |held| {
            let (manifest, newest) = (held.manifest(), held.manifest().checkpoint());
            let end = End::find(held, manifest.sealed_calls())?;
            Ok(Checkpoint {
                folder: held.folder.clone(),
                file: newest,
                type_name: manifest.identity.name.clone(),
                calls: newest.calls,
                later_calls: end.calls - newest.calls,
                damage: end.damage,
            })
        })
    }

    /// Gives `each` the `wanted` calls.
    ///
    /// It never skips a call: it fails if the next one is damaged, or if a checkpoint has dropped it.
    pub fn calls(
        &self,
        wanted: Calls,
        mut each: impl FnMut(&LoggedCall<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut left = None;
        held::read(&self.folder, Since::Oldest, |held| {
            let oldest = held.manifest().checkpoints[0].calls;
            let (after, last) = left.map_or_else(|| wanted.bounds(held), Ok)?;
            if after < oldest {
                return Err(Error::NoSuchCall {
                    object: self.folder.object.clone(),
                    call: after + 1,
                    kept: CallRange {
                        first: oldest.saturating_add(1),
                        last: None,
                    },
                });
            }
            let mut reader = LogReader::new(&held.folder, held.manifest(), after)?;
            while last.is_none_or(|last| reader.calls() < last) && reader.advance()? {
                let entry = reader.entry();
                for (call, place) in entry.call.parts().zip(1..) {
                    if each(&LoggedCall::new(entry, call, place)).is_break() {
                        return Ok(());
                    }
                }
                left = Some((entry.number, last));
            }
            Ok(())
        })
    }
}
