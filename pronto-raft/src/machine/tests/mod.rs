//! The storage and the state machine, without a network.

mod apply;
mod crash;
mod suite;

use std::sync::Arc;

use pronto::prelude::*;
use pronto_files::journal::entry::Facts;
use pronto_files::storage::Disk;
use serde::{Deserialize, Serialize};

use super::Machine;
use crate::consensus::Position;
use crate::entry::{Body, Calls, Entry, Tag, Tagged};
use crate::error::Result;
use crate::model::{self, Model};
use crate::storage::{Files, Founding, Site};
use crate::value;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Diary(Vec<String>);

#[persistent]
impl Diary {
    fn write(&mut self, line: String) -> usize {
        self.0.push(line);
        assert!(!self.0[self.0.len() - 1].starts_with("panic"));
        self.0.len()
    }

    fn lines(&self) -> Vec<String> {
        self.0.clone()
    }
}

fn open<T: pronto::replica::types::Remote>(
    disk: impl Disk,
    founder: Option<&T>,
    threads: usize,
) -> Result<Machine> {
    let site = Site {
        disk: Arc::new(disk),
        path: "/node".into(),
        parity_percent: 3,
    };
    let founding = founder.map(|state| Founding::new("127.0.0.1:1".to_owned(), state));
    Machine::new(Files::open(&site, Model::of::<T>(), founding)?, threads)
}

/// An entry of calls, each a serial number, an operation and its arguments.
fn entry(term: u64, index: u64, calls: impl IntoIterator<Item = (u64, u16, Vec<u8>)>) -> Entry {
    let mut all = Calls::default();
    for (serial, operation, args) in calls {
        let tag = Tag {
            session: 1,
            serial,
            floor: serial.saturating_sub(500),
            since: 0,
        };
        all.push(Tagged {
            tag,
            operation,
            args: &args,
            facts: Facts {
                time: 0,
                seed: serial,
            },
        });
    }
    Entry {
        id: Position(term, 1, index).into(),
        body: Body::Calls(all),
    }
}

/// The result of the type's first read. `None` if there is no state.
fn read<R: Serialize + serde::de::DeserializeOwned>(machine: &Machine) -> Option<R> {
    let outcome = model::read(machine.replica.read().state.as_deref()?, 0, &[]);
    Some(value::decode(&outcome.unwrap()).unwrap())
}
