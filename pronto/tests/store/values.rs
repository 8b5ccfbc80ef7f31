//! Awkward values, as arguments and in state: exact, or refused with nothing lost.

use std::collections::BTreeMap;

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_testkit::eventually;
use serde::ser::{Error as _, SerializeSeq};
use serde::{Deserialize, Serialize, Serializer};

use crate::assert_error;
use crate::shared::Bench;

#[derive(Clone, Debug, Default, Serialize, Deserialize, Persistent)]
struct Awkward {
    nested: Option<Option<u8>>,
    unit: Option<()>,
    wide: (u128, i128),
    floats: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    omitted: Option<u8>,
    after_omitted: u8,
    flat: Flat,
    untagged: Vec<Loose>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, Persistent)]
struct Flat {
    id: u8,
    #[serde(flatten)]
    rest: BTreeMap<String, Option<Option<u8>>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
#[serde(untagged)]
enum Loose {
    Small(u32),
    Large(u64),
    Text(String),
    AlsoText(String),
}

#[derive(Default, Serialize, Deserialize)]
struct PartlySkipped {
    kept: u8,
    #[serde(skip)]
    skipped: u8,
}

/// Fails after its first element, if it is told to.
#[derive(Deserialize)]
struct Brittle(Vec<bool>);

impl Serialize for Brittle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut sequence = serializer.serialize_seq(Some(self.0.len()))?;
        for &breaks in &self.0 {
            sequence.serialize_element(&breaks)?;
            if breaks {
                return Err(S::Error::custom("it broke"));
            }
        }
        sequence.end()
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Chain(Option<Box<Chain>>);

impl Chain {
    fn of(depth: usize) -> Self {
        (0..depth).fold(Self(None), |inner, _| Self(Some(Box::new(inner))))
    }

    fn depth(&self) -> usize {
        std::iter::successors(self.0.as_deref(), |link| link.0.as_deref()).count()
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Shelf {
    awkward: Awkward,
    numbers: Vec<usize>,
    chain: Chain,
}

#[persistent]
impl Shelf {
    fn put(&mut self, awkward: Awkward) {
        self.awkward = awkward;
    }

    fn put_ambiguous(&mut self) {
        self.awkward
            .untagged
            .push(Loose::AlsoText("which?".to_owned()));
    }

    fn put_both(&mut self, value: PartlySkipped) {
        self.numbers
            .extend([usize::from(value.kept), usize::from(value.skipped)]);
    }

    fn put_brittle(&mut self, tag: usize, _value: Brittle) {
        self.numbers.push(tag);
    }

    fn put_length(&mut self, bytes: &[u8]) {
        self.numbers.push(bytes.len());
    }

    fn put_chain(&mut self, chain: Chain) {
        self.chain = chain;
    }

    fn grow_chain(&mut self, depth: usize) {
        self.chain = Chain::of(depth);
    }

    /// Debug output tells `-0.0` and nested options apart; the bits tell NaNs apart.
    fn describe(&self) -> String {
        let bits: Vec<_> = self
            .awkward
            .floats
            .iter()
            .map(|float| float.to_bits())
            .collect();
        format!(
            "{:?} {bits:?} {:?} {}",
            self.awkward,
            self.numbers,
            self.chain.depth()
        )
    }
}

fn shelf(bench: &Bench) -> PShelf {
    bench.store.get_or_create("shelf").unwrap()
}

/// Checks the live state, the replayed one and the checkpointed one against `expected`.
#[track_caller]
fn assert_exact(bench: &Bench, expected: Shelf) {
    let reopened = || {
        bench
            .after_kill::<PShelf>("shelf")
            .unwrap()
            .describe()
            .unwrap()
    };
    assert_eq!(shelf(bench).describe().unwrap(), expected.describe());
    assert_eq!(reopened(), expected.describe());
    shelf(bench).checkpoint().unwrap();
    assert_eq!(reopened(), expected.describe());
}

#[test]
fn awkward_values_are_exact_after_replay_and_after_a_checkpoint() {
    let awkward = Awkward {
        nested: Some(None),
        unit: Some(()),
        wide: (u128::MAX, i128::MIN),
        floats: vec![f64::from_bits(0x7ff8_0000_dead_beef), -0.0, f64::INFINITY],
        omitted: None,
        after_omitted: 9,
        flat: Flat {
            id: 1,
            rest: [("a".to_owned(), Some(None)), ("b".to_owned(), None)].into(),
        },
        untagged: vec![
            Loose::Small(1),
            Loose::Large(u64::MAX),
            Loose::Text("t".to_owned()),
        ],
    };
    let bench = Bench::new();
    shelf(&bench).put(awkward.clone()).unwrap();
    assert_exact(
        &bench,
        Shelf {
            awkward,
            ..Shelf::default()
        },
    );
}

#[test]
fn an_argument_that_would_come_back_as_another_variant_is_refused() {
    let bench = Bench::new();
    for loose in [Loose::Large(5), Loose::AlsoText("which?".to_owned())] {
        assert_error!(
            shelf(&bench).put(Awkward {
                untagged: vec![loose],
                ..Awkward::default()
            }),
            Unstorable,
            "shelf"
        );
    }
    assert_exact(&bench, Shelf::default());
}

#[test]
fn a_state_that_would_come_back_changed_keeps_its_log_and_says_so() {
    let bench = Bench::with(Store::options().snapshots(Snapshots::Manual));
    shelf(&bench).put_ambiguous().unwrap();
    let expected = shelf(&bench).describe().unwrap();
    assert_error!(
        shelf(&bench).checkpoint(),
        Unstorable,
        "exactly",
        "untagged"
    );
    assert_error!(bench.store.close(), Unstorable);
    let reopened: PShelf = Store::open(&bench.dir)
        .unwrap()
        .get_object("shelf")
        .unwrap();
    assert_eq!(
        (reopened.describe().unwrap(), reopened.recovery().replayed),
        (expected, 1)
    );
}

#[test]
fn a_failure_in_the_background_shows_in_stats_and_in_the_next_sync() {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Imageless(#[persistent(foreign)] Chain);
    #[persistent]
    impl Imageless {
        fn grow(&mut self) {
            self.0 = Chain::of(20_000);
        }
    }
    let store = Store::options()
        .snapshots(Snapshots::AfterCalls(1))
        .open_in_memory()
        .unwrap();
    let imageless: PImageless = store.get_or_create("imageless").unwrap();
    imageless.grow().unwrap();
    eventually("the checkpoint fails", || {
        imageless.stats().background_error.is_some()
    });
    assert_error!(store.sync(), TooDeep, "imageless");
    assert!(imageless.stats().background_error.is_none());
}

#[test]
fn the_live_call_and_its_replay_see_the_same_skipped_field() {
    let bench = Bench::new();
    shelf(&bench)
        .put_both(PartlySkipped {
            kept: 1,
            skipped: 2,
        })
        .unwrap();
    assert_exact(
        &bench,
        Shelf {
            numbers: vec![1, 0],
            ..Shelf::default()
        },
    );
}

#[test]
fn an_argument_that_fails_halfway_leaves_no_trace() {
    let bench = Bench::new();
    assert_error!(
        shelf(&bench).put_brittle(1, Brittle(vec![false, true, false])),
        Unstorable,
        "it broke"
    );
    shelf(&bench).put_brittle(2, Brittle(vec![false])).unwrap();
    assert_exact(
        &bench,
        Shelf {
            numbers: vec![2],
            ..Shelf::default()
        },
    );
}

#[test]
fn deep_arguments_reopen_and_deeper_ones_are_refused() {
    for depth in [100, 2000] {
        let bench = Bench::new();
        shelf(&bench).put_chain(Chain::of(depth)).unwrap();
        assert_error!(
            shelf(&bench).put_chain(Chain::of(100_000)),
            TooDeep,
            "10000"
        );
        assert_exact(
            &bench,
            Shelf {
                chain: Chain::of(depth),
                ..Shelf::default()
            },
        );
    }
}

#[test]
fn a_state_too_deep_to_checkpoint_keeps_its_log_and_reopens() {
    let bench = Bench::new();
    shelf(&bench).grow_chain(100_000).unwrap();
    assert_error!(shelf(&bench).checkpoint(), TooDeep, "shelf");
    assert_error!(bench.store.close(), TooDeep);
    let reopened: PShelf = Store::open(&bench.dir)
        .unwrap()
        .get_object("shelf")
        .unwrap();
    assert_eq!(reopened.read().unwrap().chain.depth(), 100_000);
}

#[test]
fn an_argument_larger_than_any_segment_reopens_and_a_gigabyte_is_refused() {
    let bench = Bench::with(Store::options().snapshots(Snapshots::Manual));
    let zeros = vec![0; 1 << 30];
    assert_error!(shelf(&bench).put_length(&zeros), TooLarge, "256 MiB");
    shelf(&bench).put_length(&zeros[..65 << 20]).unwrap();
    assert_exact(
        &bench,
        Shelf {
            numbers: vec![65 << 20],
            ..Shelf::default()
        },
    );
}
