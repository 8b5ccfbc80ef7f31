//! Which methods a handle has, and how they behave.

use std::fmt::{Debug, Display};
use std::time::Instant;

use pronto::__testing::Root;
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::replayed;

/// Neither a serde type nor `Clone`.
struct Scratch<'a>(&'a str);
struct Receipt(usize);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Notes {
    lines: Vec<String>,
}

#[persistent]
impl Notes {
    const WIDTH: usize = 2;

    pub fn new() -> Self {
        let _unreached_by_operations = Instant::now();
        Self::default()
    }

    pub fn with(mut self, line: &str) -> Self {
        self.private(line);
        self
    }

    pub fn add(&mut self, line: &str) -> Result<usize, &'static str> {
        self.each(|line| line.make_ascii_uppercase());
        let Receipt(count) = self.record(&Scratch(line), Receipt(0));
        self.last_mut().push('.');
        if line.is_empty() {
            Err("empty")
        } else {
            Ok(count)
        }
    }

    pub(crate) fn merge(&mut self, other: Self, _pad: [u8; Self::WIDTH]) -> Option<Self> {
        self.lines.extend(other.lines);
        Some(self.clone())
    }

    fn private(&mut self, line: &str) {
        self.lines.push(line.to_owned());
    }

    #[allow(clippy::needless_arbitrary_self_type)]
    pub fn clear(self: &mut Self) {
        self.lines.clear();
    }

    #[op(allow_nondeterminism)]
    pub fn timed(&mut self) {
        self.private("timed");
        assert!(self.age(Instant::now()) < u64::MAX);
    }

    #[op]
    pub fn shared(&self, extra: usize, text: &str) -> usize {
        self.lines.len() + extra + text.len()
    }

    fn each(&mut self, change: impl FnMut(&mut String)) {
        self.lines.iter_mut().for_each(change);
    }

    fn record(&mut self, scratch: &Scratch<'_>, start: Receipt) -> Receipt {
        self.private(scratch.0);
        Receipt(start.0 + self.lines.len())
    }

    fn last_mut(&mut self) -> &mut String {
        self.lines.last_mut().unwrap()
    }

    pub fn age(&self, since: Instant) -> u64 {
        since.elapsed().as_secs()
    }

    pub fn count(&self, keep: impl Fn(&str) -> bool, calls: &mut u32) -> usize {
        *calls += 1;
        self.lines.iter().filter(|line| keep(line)).count()
    }

    pub fn gather<C, const N: usize>(&self, suffix: &dyn Display) -> C
    where
        C: FromIterator<String>,
        Self: Sized,
    {
        self.lines
            .iter()
            .take(N)
            .map(|line| format!("{line}{suffix}"))
            .collect()
    }

    pub fn first(&self) -> Option<&str> {
        self.iter().next()
    }

    #[allow(mismatched_lifetime_syntaxes)]
    pub fn hidden_borrow(&self) -> std::slice::Iter<String> {
        self.lines.iter()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().map(String::as_str)
    }

    pub const fn stats(&self) -> &'static str {
        "the user's own"
    }
}

impl PNotes {
    fn add_twice(&self, line: &str) -> pronto::Result<()> {
        self.private(line)?;
        self.private(line)
    }
}

#[test]
fn operations_return_their_results_and_an_error_result_is_still_logged() {
    replayed(|notes: &PNotes| {
        assert_eq!(notes.add("a")?, Ok(1));
        assert_eq!(notes.add("")?, Err("empty"));
        let merged = notes.merge(Notes::new().with("b"), [0; 2])?;
        assert_eq!(merged.unwrap().lines, ["A.", ".", "b"]);
        assert_eq!(notes.shared(10, "four")?, 17);
        Ok(())
    });
}

#[test]
fn private_methods_are_operations_when_they_can_be() {
    replayed(|notes: &PNotes| {
        notes.add_twice("x")?;
        notes.clear()?;
        notes.timed()?;
        assert_eq!(notes.read()?.lines, ["timed"]);
        Ok(())
    });
    assert!(
        Notes::METHODS
            .iter()
            .all(|method| !["each", "last_mut"].contains(&method.name))
    );
}

#[test]
fn reads_take_anything_and_borrowing_ones_go_through_the_guard() {
    replayed(|notes: &PNotes| {
        notes.add_twice("x")?;
        let mut calls = 0;
        assert_eq!(
            (notes.count(|line| line == "x", &mut calls)?, calls),
            (2, 1)
        );
        assert_eq!(notes.gather::<String, 1>(&7)?, "x7");
        assert_eq!(notes.read()?.first(), Some("x"));
        assert_eq!(notes.read()?.hidden_borrow().len(), 2);
        assert_eq!(notes.stats()?, "the user's own");
        Ok(())
    });
}

#[test]
fn clones_of_a_handle_share_the_object_across_threads() {
    fn shareable<H: Clone + Debug + Send + Sync>(handle: &H) -> H {
        handle.clone()
    }

    replayed(|notes: &PNotes| {
        let clone = shareable(notes);
        assert!(format!("{clone:?}").starts_with("PNotes"));
        std::thread::spawn(move || clone.private("far"))
            .join()
            .unwrap()?;
        assert_eq!(notes.read()?.lines, ["far"]);
        Ok(())
    });
}

/// Generated code must not lean on the prelude, or mind coming from another macro.
mod bare {
    #![no_implicit_prelude]

    macro_rules! tally {
        ($name:ident, $method:ident, $ty:ty) => {
            #[derive(
                ::core::default::Default,
                ::serde::Serialize,
                ::serde::Deserialize,
                ::pronto::Persistent,
            )]
            pub struct $name(pub u8);

            #[::pronto::persistent(handle = TallyHandle)]
            impl $name {
                pub fn $method(&mut self, by: $ty) -> u8 {
                    self.0 += *by;
                    self.0
                }
            }
        };
    }

    tally!(Tally, bump, &u8);
}

#[test]
fn a_handle_can_be_renamed_and_made_by_another_macro() {
    replayed(|tally: &bare::TallyHandle| {
        assert_eq!(tally.bump(&2)?, 2);
        Ok(())
    });
}

/// What stands in for absent methods and impls, to give better errors, leaves room for the user's own.
#[test]
fn a_handle_can_be_given_what_it_lacks() {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Sign(String);

    #[persistent]
    impl Sign {
        fn text(&self) -> &str {
            &self.0
        }

        #[op(skip)]
        fn width(&self) -> usize {
            self.0.len()
        }
    }

    impl PSign {
        fn text(&self) -> pronto::Result<String> {
            Ok(self.read()?.text().to_owned())
        }
    }

    trait Wide {
        fn width(&self) -> usize;
    }

    impl Wide for PSign {
        fn width(&self) -> usize {
            self.read().unwrap().width() + 2
        }
    }

    impl Persistent for PSign {}

    impl<T> Serialize for SignHandle<T> {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_str("a sign")
        }
    }

    replayed(|sign: &PSign| {
        assert_eq!((sign.text()?, sign.width()), (String::new(), 2));
        assert_eq!(serde_json::to_string(sign).unwrap(), "\"a sign\"");
        Ok(())
    });
}
