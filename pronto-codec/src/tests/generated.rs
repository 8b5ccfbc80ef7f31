//! Seeded tests over generated values of generated shapes, and over damaged bytes.
//!
//! `PRONTO_SEED` picks the first seed and `PRONTO_ROUNDS` the number of rounds.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::zoo::{Zoo, zoo};
use super::*;

fn rounds(default: u64, round: impl Fn(&mut Rng)) {
    let setting = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    let first = setting("PRONTO_SEED").unwrap_or(1);
    for offset in 0..setting("PRONTO_ROUNDS").unwrap_or(default) {
        let seed = first.wrapping_add(offset);
        let run = std::panic::AssertUnwindSafe(|| round(&mut Rng::with_seed(seed)));
        assert!(std::panic::catch_unwind(run).is_ok(), "PRONTO_SEED={seed}");
    }
}

types! {
    /// Each variant is one of serde's forms, so a tree of them is a value of a random type.
    enum Value {
        Nothing,
        Unit(Option<Option<()>>),
        Bool(bool),
        Narrow(u8, i8, u16, i16),
        Broad(u32, i32, u64, i64),
        Wide(u128, i128),
        Float(f32, f64),
        Char(char),
        Text(String),
        Bytes(Vec<u8>),
        Array([u8; 3]),
        Maybe(Option<Option<Box<Value>>>),
        Seq(Vec<Value>),
        Map(BTreeMap<(i16, String), Value>),
        Struct(Box<Record>),
        Flat { #[serde(flatten)] record: Box<Record> },
        Internal(Box<Internal>),
        Adjacent(Box<Adjacent>),
        Untagged(Box<Untagged>),
    }
    struct Record {
        #[serde(default, skip_serializing_if = "Option::is_none")] first: Option<Value>,
        second: Value,
    }
    #[serde(tag = "type")] enum Internal { Unit, Record(Record) }
    #[serde(tag = "t", content = "c")] enum Adjacent { Pair(Value, u8), Named { value: Value } }
    #[serde(untagged)] enum Untagged { Number(i64), Wrapped { value: Value } }
}

/// Bits of any magnitude and either sign, often at the edge of a width.
fn bits(rng: &mut Rng) -> u128 {
    let bits = if rng.bool() { rng.u128(..) } else { u128::MAX } >> rng.u32(..128);
    let bits = bits.wrapping_add(rng.u128(..2));
    if rng.bool() { bits } else { !bits }
}

fn text(rng: &mut Rng) -> String {
    let last = rng.choice(['\u{ff}', char::MAX]).unwrap();
    (0..rng.usize(..40))
        .map(|_| rng.char('\0'..=last))
        .collect()
}

/// Serde's buffer has no 128-bit integers, so there are none where the value is `buffered`.
fn leaf(rng: &mut Rng, buffered: bool) -> Value {
    let [a, b, c, d] = [(); 4].map(|()| bits(rng));
    match rng.u8(..11) {
        0 => Value::Unit(rng.choice([None, Some(None), Some(Some(()))]).unwrap()),
        1 => Value::Bool(rng.bool()),
        2 => Value::Narrow(a as _, b as _, c as _, d as _),
        3 => Value::Broad(a as _, b as _, c as _, d as _),
        4 if !buffered => Value::Wide(a, b as _),
        5 => Value::Float(f32::from_bits(a as _), f64::from_bits(b as _)),
        6 => Value::Char(rng.char(..)),
        7 => Value::Text(text(rng)),
        8 => Value::Bytes((0..rng.usize(..300)).map(|_| rng.u8(..)).collect()),
        9 => Value::Array([a as _, b as _, c as _]),
        _ => Value::Nothing,
    }
}

fn value(rng: &mut Rng, depth: u32, buffered: bool) -> Value {
    let Some(depth) = depth.checked_sub(1) else {
        return leaf(rng, buffered);
    };
    let record = |rng: &mut Rng, buffered| Record {
        first: rng.bool().then(|| value(rng, depth, buffered)),
        second: value(rng, depth, buffered),
    };
    let inner = |rng: &mut Rng| value(rng, depth, buffered);
    let count = rng.usize(..if depth == 0 { 20 } else { 4 });
    match rng.u8(..12) {
        0 => Value::Maybe(rng.bool().then(|| rng.bool().then(|| inner(rng).into()))),
        1 => Value::Seq((0..count).map(|_| inner(rng)).collect()),
        2 => Value::Map(
            (0..count)
                .map(|_| ((rng.i16(..), text(rng)), inner(rng)))
                .collect(),
        ),
        3 => Value::Struct(record(rng, buffered).into()),
        4 => Value::Flat {
            record: record(rng, true).into(),
        },
        5 => Value::Internal(Internal::Record(record(rng, true)).into()),
        6 => Value::Internal(Internal::Unit.into()),
        7 => Value::Adjacent(Adjacent::Pair(inner(rng), rng.u8(..)).into()),
        8 => Value::Adjacent(Adjacent::Named { value: inner(rng) }.into()),
        9 => Value::Untagged(Untagged::Number(bits(rng) as _).into()),
        10 => Value::Untagged(
            Untagged::Wrapped {
                value: value(rng, depth, true),
            }
            .into(),
        ),
        _ => leaf(rng, buffered),
    }
}

#[test]
fn generated_values_survive_every_route() {
    rounds(1000, |rng| {
        let depth = rng.u32(..7);
        let value = value(rng, depth, false);
        let bytes = encoded(&value);
        for back in by_every_route(&value) {
            // NaN is not equal to itself, and prints without its payload.
            assert_eq!(format!("{back:?}"), format!("{value:?}"));
            assert_eq!(encoded(&back), bytes);
            assert_eq!(digest(&back).unwrap(), digest(&value).unwrap());
        }
        serde_json::from_str::<serde::de::IgnoredAny>(&as_json(&bytes).unwrap()).unwrap();
    });
}

#[test]
fn every_proper_prefix_is_an_error() {
    let bytes = encoded(&zoo());
    for cut in 1..bytes.len() {
        let prefix = &bytes[..cut];
        assert!(as_arg::<Zoo>(prefix, &[]).is_err() && as_state::<Zoo>(prefix, &[]).is_err());
        assert!(split_args(prefix).is_err() && as_json(prefix).is_err());
    }
}

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..=bytes.len());
    let end = bytes.len().min(at + rng.usize(..3));
    let patch = match rng.u8(..4) {
        0 => vec![0xd4, 0, rng.u8(..6)],
        1 => vec![rng.u8(0x80..0xe0)],
        2 => vec![0xd7, rng.u8(..8)],
        _ => (0..rng.usize(..4)).map(|_| rng.u8(..)).collect(),
    };
    bytes.splice(at..end, patch);
}

/// Arguments and state are read by different code, which must agree on what the bytes hold.
fn assert_readers_agree<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    let droppable = [Droppable {
        owner: "Record",
        field: "secone",
    }];
    if let (Ok(arg), Ok(state)) = (
        as_arg::<T>(bytes, &droppable),
        as_state::<T>(bytes, &droppable),
    ) {
        assert_eq!(encoded(&arg), encoded(&state));
        assert_eq!(split_args(bytes).unwrap(), [bytes]);
    }
}

#[test]
fn damaged_bytes_give_errors_or_well_formed_values() {
    rounds(3000, |rng| {
        let mut bytes = match rng.u8(..4) {
            0 => Vec::new(),
            1 => encoded(&zoo()),
            _ => encoded(&value(rng, 3, false)),
        };
        (0..rng.u8(1..5)).for_each(|_| damage(rng, &mut bytes));
        assert_readers_agree::<Value>(&bytes);
        assert_readers_agree::<Zoo>(&bytes);
        assert_readers_agree::<serde_json::Value>(&bytes);
        let split = split_args(&bytes);
        if let Ok(text) = as_json(&bytes) {
            serde_json::from_str::<serde::de::IgnoredAny>(&text).unwrap();
            assert_eq!(split.unwrap(), [&bytes]);
        }
    });
}
