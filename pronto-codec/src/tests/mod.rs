//! Tests of the codec through its API, and the helpers that they share.

mod changes;
mod digests;
mod generated;
mod golden;
mod json;
mod limits;
mod zoo;

use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::*;

/// Derives what a test needs on each of some types.
macro_rules! types {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        $item
    )*};
}
use types;

fn encoded<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    ArgsWriter::new(&mut bytes).push(value).unwrap();
    bytes
}

/// Takes `value` down the route of a live call.
fn live<T: Serialize + DeserializeOwned>(value: &T) -> Result<T> {
    let mut bytes = Vec::new();
    ArgsWriter::new(&mut bytes).push(value)?;
    let mut reader = ArgsReader::new(&bytes);
    let back = reader.take_like(value)?;
    reader.finish().map(|()| back)
}

fn as_arg<'a, T: Serialize + Deserialize<'a>>(
    bytes: &'a [u8],
    droppable: &'a [Droppable],
) -> Result<T> {
    let mut reader = ArgsReader::new(bytes).allowing(droppable);
    let back = reader.take()?;
    reader.finish().map(|()| back)
}

fn as_state<T: Serialize + DeserializeOwned>(bytes: &[u8], droppable: &[Droppable]) -> Result<T> {
    read_state(&mut &*bytes, bytes.len() as u64, droppable)
}

fn as_json(bytes: &[u8]) -> Result<String> {
    let mut out = Vec::new();
    write_json(&mut &*bytes, bytes.len() as u64, &mut out)?;
    Ok(String::from_utf8(out).unwrap())
}

/// What comes back from a live call, a replay and a checkpoint.
#[track_caller]
fn by_every_route<T: Serialize + DeserializeOwned>(value: &T) -> [T; 3] {
    let mut state = Vec::new();
    write_state(value, &mut state).unwrap();
    assert!(state == encoded(value), "state and arguments differ");
    assert!(split_args(&state).unwrap() == [&state]);
    [
        live(value).unwrap(),
        as_arg(&state, &[]).unwrap(),
        as_state(&state, &[]).unwrap(),
    ]
}

#[track_caller]
fn assert_exact<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    for back in by_every_route(&value) {
        assert_eq!(back, value);
        assert_eq!(digest(&back).unwrap(), digest(&value).unwrap());
    }
}

/// A sequence that does not know its length.
struct Uncounted<T>(Vec<T>);

impl<T: Serialize> Serialize for Uncounted<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().filter(|_| true))
    }
}
