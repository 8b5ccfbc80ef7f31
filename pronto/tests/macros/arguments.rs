//! Each kind of argument reaches the method unchanged, live and in replay.

use std::borrow::Cow;
use std::ffi::{CStr, OsStr};
use std::fmt::Debug;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::replayed;

/// Not `Clone`, and not std's `Path`.
#[derive(Debug, Serialize, Deserialize)]
struct Path(u8);

#[derive(Debug, Serialize, Deserialize)]
struct Event<'a> {
    title: &'a str,
}

#[derive(Serialize, Deserialize)]
struct Partly {
    #[serde(skip)]
    hidden: u8,
}

#[derive(Serialize, Deserialize)]
struct Chain(Option<Box<Chain>>);

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Echo(Vec<String>);

#[persistent]
impl Echo {
    fn note(&mut self, value: impl Debug) -> String {
        self.0.push(format!("{value:?}"));
        format!("{value:?}")
    }

    pub fn slices(&mut self, a: &str, b: &[u8], c: &[u32], d: &[String], e: &[u8; 2]) -> String {
        self.note((a, b, c, d, e))
    }

    pub fn references(
        &mut self,
        a: &Path,
        b: &std::path::Path,
        c: &OsStr,
        d: &CStr,
        e: &&u8,
    ) -> String {
        self.note((a, b, c, d, e))
    }

    pub fn options(
        &mut self,
        a: Option<&str>,
        b: Option<&[u8]>,
        c: Option<&Path>,
        d: Option<&[u16]>,
    ) -> String {
        self.note((a, b, c, d))
    }

    pub fn lists(
        &mut self,
        a: &[&str],
        b: &[&Path],
        c: Vec<&u8>,
        d: [&u8; 1],
        e: &[&[u8]],
    ) -> String {
        self.note((a, b, c, d, e))
    }

    pub fn pairs(
        &mut self,
        a: &[(&str, u8)],
        b: (&Path, String),
        c: &[(&u8, Option<&u8>)],
    ) -> String {
        self.note((a, b, c))
    }

    pub fn lifetimes<'a>(
        &mut self,
        a: Event<'a>,
        b: &'a [Event<'a>],
        c: Cow<'_, str>,
        d: Cow<'static, str>,
    ) -> String {
        self.note((a, b, c, d))
    }

    pub fn patterns(&mut self, mut arg1: u8, Path(b): Path, _: u8, &(c, _): &(u8, u8)) -> String {
        arg1 += 1;
        self.note((arg1, b, c))
    }

    pub fn shadowing(
        &mut self,
        __reader: u8,
        __writer: u8,
        __state: u8,
        __result: u8,
        __value0: u8,
    ) -> String {
        self.note([__reader, __writer, __state, __result, __value0])
    }

    pub fn partly(&mut self, value: Partly) -> String {
        self.note(value.hidden)
    }

    pub fn chain(&mut self, _before: String, chain: Chain) -> String {
        self.note(chain.0.is_some())
    }
}

/// Checks that a call shows its arguments as the caller sees them.
macro_rules! assert_echoed {
    ($echo:ident.$method:ident($($argument:expr),*)) => {
        assert_eq!($echo.$method($($argument),*)?, format!("{:?}", ($($argument),*)))
    };
}

#[test]
fn borrowed_arguments_arrive_unchanged() {
    replayed(|echo: &PEcho| {
        assert_echoed!(echo.slices("é", &[0, 255], &[1, 70_000], &["x".to_owned()], &[1, 2]));
        assert_echoed!(echo.slices("", &[0; 0], &[0; 0], &[String::new()], &[0, 0]));
        assert_echoed!(echo.references(
            &Path(1),
            std::path::Path::new("/a"),
            OsStr::new("b"),
            c"c",
            &&4
        ));
        assert_echoed!(echo.options(Some("a"), Some(&[1][..]), Some(&Path(2)), None::<&[u16]>));
        assert_echoed!(echo.lists(
            &["a", "b"],
            &[&Path(1)],
            vec![&2],
            [&3],
            &[&[4, 5][..], &[]]
        ));
        assert_echoed!(echo.pairs(&[("a", 1)], (&Path(2), "b".to_owned()), &[(&3, Some(&4))]));
        assert_echoed!(echo.lifetimes(
            Event { title: "a" },
            &[Event { title: "b" }],
            Cow::from("c"),
            Cow::from("d")
        ));
        Ok(())
    });
}

#[test]
fn patterns_and_any_names_work() {
    replayed(|echo: &PEcho| {
        assert_eq!(echo.patterns(1, Path(3), 0, &(4, 0))?, "(2, 3, 4)");
        assert_eq!(echo.shadowing(1, 2, 3, 4, 5)?, "[1, 2, 3, 4, 5]");
        Ok(())
    });
}

#[test]
fn the_live_call_sees_what_replay_will() {
    replayed(|echo: &PEcho| {
        assert_eq!(echo.partly(Partly { hidden: 9 })?, "0");
        Ok(())
    });
}

#[test]
fn an_argument_too_deep_to_drop_is_refused() {
    replayed(|echo: &PEcho| {
        let deep = (0..200_000).fold(Chain(None), |next, _| Chain(Some(Box::new(next))));
        assert!(matches!(
            echo.chain(String::new(), deep),
            Err(pronto::Error::TooDeep { .. })
        ));
        assert_eq!(echo.chain(String::new(), Chain(None))?, "false");
        Ok(())
    });
}
