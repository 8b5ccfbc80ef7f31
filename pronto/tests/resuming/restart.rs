//! The restart handler, under real kills.

use std::path::Path;
use std::sync::OnceLock;

use pronto::prelude::*;
use pronto_testkit::{Child, child_role, say, temp_dir};
use serde::{Deserialize, Serialize};

use crate::hang;

/// Where a child is to stop.
static STOP: OnceLock<String> = OnceLock::new();

fn stop_at(place: &str) {
    if STOP.get().is_some_and(|stop| stop == place) {
        say(place);
        hang();
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Diary(Vec<String>);

#[persistent]
impl Diary {
    fn write(&mut self, line: &str) {
        self.0.push(line.to_owned());
    }

    #[op(on_restart)]
    fn recover(&mut self) {
        self.write("begun");
        stop_at("handler");
        assert!(STOP.get().is_none_or(|stop| stop != "panic"));
        self.write("recovered");
    }
}

fn open(dir: impl AsRef<Path>) -> pronto::Result<PDiary> {
    Store::open(dir)?.get_or_create("diary")
}

/// Kills a child at each of `stops` in turn. Returns what the next two starts find.
fn diary_after(stops: &[&str]) -> String {
    if let Some(role) = child_role() {
        STOP.set(role[1].clone()).unwrap();
        let Ok(diary) = open(&role[0]) else {
            stop_at("panic");
            unreachable!("only a panic keeps it from opening");
        };
        stop_at("opened");
        diary.write("call").unwrap();
        stop_at("called");
    }
    let dir = temp_dir();
    for stop in stops {
        let mut child = Child::spawn(&[&dir.path().display(), stop]);
        assert_eq!(child.hear().as_deref(), Some(*stop));
        child.kill();
    }
    let [first, second] = [true, false].map(|crashed| {
        let diary = open(&dir).unwrap();
        assert_eq!(diary.recovery().crashed, crashed);
        diary.verify().unwrap();
        diary.read().unwrap().0.join(" ")
    });
    assert_eq!(first, second, "a clean stop runs no handler");
    first
}

#[test]
fn it_runs_once_after_each_kill_before_any_other_call() {
    assert_eq!(
        diary_after(&["called", "called", "opened"]),
        "call begun recovered call begun recovered begun recovered"
    );
}

#[test]
fn a_death_inside_it_leaves_no_trace_and_it_runs_again() {
    let stops = ["called", "handler", "handler", "handler"];
    assert_eq!(diary_after(&stops), "call begun recovered");
}

#[test]
fn a_panic_inside_it_fails_the_open_and_it_runs_again() {
    assert_eq!(diary_after(&["called", "panic"]), "call begun recovered");
}
