//! The table of operations, and replay through it.

#![forbid(unsafe_code)]

use pronto::__testing::Root;
use pronto::prelude::*;
use pronto_codec::{ArgsReader, ArgsWriter};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Counter(u64);

#[persistent]
impl Counter {
    #[cfg(any())]
    #[op(on_restart)]
    pub fn absent(&mut self) -> Missing {}

    pub fn add(&mut self, amount: u64, (times, _): (u64, ()), r#in: &str) -> u64 {
        self.0 += amount * times + r#in.len() as u64;
        self.0
    }

    pub fn get(&self) -> u64 {
        self.0
    }

    #[op(name = "old", revision = 2)]
    pub fn renamed(&self) {}

    #[cfg(any())]
    pub fn r#loop(&mut self) {}

    #[cfg(all())]
    #[allow(clippy::non_minimal_cfg)]
    #[op(on_restart)]
    fn r#loop(&mut self) {
        self.0 = 0;
    }

    #[op(skip)]
    pub fn skipped(&mut self) {}
}

#[test]
fn the_table_lists_the_operations_that_survive_cfg() {
    let rows: Vec<_> = Counter::METHODS
        .iter()
        .map(|it| (it.name, it.params, it.concurrent))
        .collect();
    assert_eq!(
        rows,
        [
            ("add", &["amount", "arg1", "in"][..], false),
            ("old", &[], true),
            ("loop", &[], false)
        ]
    );
    assert_eq!(Counter::ON_RESTART, Some(2));
}

/// Logs on disk hold these numbers. If this fails, the new build refuses to replay them.
#[test]
fn fingerprints_never_change() {
    #[derive(Serialize, Deserialize, Persistent)]
    struct Rich(Vec<i64>);

    #[persistent]
    impl Rich {
        fn everything<'a>(&'a mut self, text: &'a str, [first, ..]: [u8; 2]) -> Option<(usize,)> {
            use std::cmp::{max, min};
            'outer: for (at, letter) in text.char_indices() {
                match (letter, i64::from(first) >> 1) {
                    ('a'..='z' | '\n', -1) => continue 'outer,
                    (_, n) if n >= 0x10 && !self.0.is_empty() => self.0.push(max(n, min(-2, 3))),
                    _ => return Some((at,)),
                }
            }
            self.0.retain(|n| *n as f64 > 1.5e0);
            assert!(
                text != r"\",
                "{}",
                self.0.iter().map(|n| n + 1).sum::<i64>()
            );
            None
        }
    }

    let rows = Counter::METHODS.iter().chain(Rich::METHODS);
    let fingerprints: Vec<_> = rows.map(|it| it.fingerprint).collect();
    assert_eq!(
        fingerprints,
        [
            2468667395250716627,
            13305682284617887386,
            1227425423836258750,
            7837458944018713515
        ]
    );
}

#[test]
fn replay_changes_nothing_unless_the_whole_call_decodes() {
    let mut bytes = Vec::new();
    let mut counter = Counter::default();
    ArgsWriter::new(&mut bytes).push(&2).unwrap();
    ArgsWriter::new(&mut bytes).push(&(3, ())).unwrap();
    assert!(counter.replay(0, ArgsReader::new(&bytes)).is_err());
    ArgsWriter::new(&mut bytes).push("four").unwrap();
    counter.replay(0, ArgsReader::new(&bytes)).unwrap();
    assert!(counter.replay(2, ArgsReader::new(&bytes)).is_err());
    assert!(counter.replay(3, ArgsReader::new(&[])).is_err());
    counter.skipped();
    assert_eq!(counter.get(), 10);
}
