//! The objects under test. Each call adds one line, a hash of what it was given, so a state shows
//! exactly which calls it holds, in which order, and whether their arguments were whole.

use std::cell::Cell;
use std::time::UNIX_EPOCH;

use pronto::prelude::*;
use pronto::{Error, Foreign, Lock, Result};
use serde::{Deserialize, Deserializer, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::model::State;

/// The line that a migration adds, which shows whether it ran exactly once.
pub const MIGRATED: u64 = 0;

thread_local! {
    /// The line of the last call that this thread ran. A call that fails returns none.
    pub static LAST_LINE: Cell<u64> = const { Cell::new(0) };
    /// Runs inside the next operation on this thread, before that takes its lock, or in the next
    /// reading of a [`Tome`].
    pub static MEANWHILE: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// The first version, which takes images.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Book {
    lines: Lock<Vec<u64>>,
    ballast: Vec<u8>,
}

/// The second version, which takes none.
#[derive(Default, Serialize, Deserialize, Persistent)]
#[persistent(name = "Book", version = 2, from = Book)]
pub struct Tome {
    lines: Lock<Vec<u64>>,
    ballast: Vec<u8>,
    #[serde(deserialize_with = "while_read_back")]
    outside: Foreign<u8>,
}

/// A checkpoint is read back after its state was taken and before it is published.
fn while_read_back<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Foreign<u8>, D::Error> {
    if let Some(meanwhile) = MEANWHILE.take() {
        meanwhile();
    }
    Foreign::deserialize(deserializer)
}

impl From<Book> for Tome {
    fn from(mut book: Book) -> Self {
        book.lines.get_mut().push(MIGRATED);
        Self {
            lines: book.lines,
            ballast: book.ballast,
            ..Self::default()
        }
    }
}

fn line(text: &[u8], facts: u64) -> u64 {
    let _outside = pronto_alloc::outside();
    if let Some(meanwhile) = MEANWHILE.take() {
        meanwhile();
    }
    LAST_LINE.set(xxh3_64(text) ^ facts);
    LAST_LINE.get()
}

fn facts() -> u64 {
    let time = pronto::now().duration_since(UNIX_EPOCH).unwrap();
    pronto::random() ^ time.as_nanos() as u64
}

macro_rules! operations {
    ($($state:ident),*) => {$(
        #[persistent]
        impl $state {
            pub fn write(&mut self, text: &[u8]) {
                self.lines.get_mut().push(line(text, 0));
            }

            pub fn stamp(&mut self, text: &[u8]) {
                self.lines.get_mut().push(line(text, facts()));
            }

            #[op]
            pub fn share(&self, text: &[u8]) {
                let line = line(text, 0);
                self.lines.write().push(line);
            }

            pub fn weigh_down(&mut self, text: &[u8]) {
                self.ballast = text.to_vec();
                self.write(text);
            }

            pub fn blot(&mut self, text: &[u8]) {
                self.write(text);
                // Unlike `panic!`, this prints nothing.
                std::panic::resume_unwind(Box::new("a blot"));
            }
        }
    )*};
}

operations!(Book, Tome);

/// An operation of either version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Write,
    /// Uses `now()` and `random()`.
    Stamp,
    /// A concurrent operation.
    Share,
    /// Keeps its argument in the state.
    WeighDown,
    /// Changes the state and panics.
    Blot,
}

/// A handle of either version.
#[derive(Clone)]
pub enum Pen {
    Book(PBook),
    Tome(PTome),
}

/// Evaluates `$body` on the handle in a [`Pen`].
macro_rules! with {
    ($pen:expr, $handle:pat => $body:expr) => {
        match $pen {
            $crate::book::Pen::Book($handle) => $body,
            $crate::book::Pen::Tome($handle) => $body,
        }
    };
}
pub(crate) use with;

impl Pen {
    /// Opens an object as the version that it is stored as.
    pub fn open(store: &Store, name: &str) -> Result<Option<Self>> {
        match store.get_object(name) {
            Err(Error::NotFound { .. }) => Ok(None),
            Err(Error::WrongVersion { .. }) => Ok(Some(Self::Tome(store.get_object(name)?))),
            other => Ok(Some(Self::Book(other?))),
        }
    }

    pub fn call(&self, method: Method, text: &[u8]) -> Result<()> {
        with!(self, handle => match method {
            Method::Write => handle.write(text),
            Method::Stamp => handle.stamp(text),
            Method::Share => handle.share(text),
            Method::WeighDown => handle.weigh_down(text),
            Method::Blot => handle.blot(text),
        })
    }

    pub fn stats(&self) -> pronto::Stats {
        with!(self, handle => handle.stats())
    }

    pub fn recovery(&self) -> pronto::Recovery {
        with!(self, handle => handle.recovery())
    }

    pub fn state(&self) -> Result<State> {
        let lines = with!(self, handle => handle.read()?.lines.read().clone());
        Ok(match self {
            Self::Book(_) => State::Book(lines),
            Self::Tome(_) => State::Tome(lines),
        })
    }
}
