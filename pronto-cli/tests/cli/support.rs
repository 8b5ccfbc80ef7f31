//! A small store, and a way to run the real binary on it.

use std::path::{Path, PathBuf};
use std::process::Command;

use pronto::prelude::*;
use pronto::{Options, Snapshots};
use pronto_testkit::{TempDir, copy_dir, files_ending, temp_dir};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Notes {
    pub lines: Vec<String>,
}

#[persistent]
impl Notes {
    pub fn add(&mut self, line: &str, times: usize) {
        self.lines.push(line.repeat(times));
    }

    pub fn stamp(&mut self) {
        self.lines.push(format!("{:?}", pronto::now()));
    }
}

/// Keeps every checkpoint and every call.
pub fn options() -> Options {
    let options = Store::options().snapshots(Snapshots::Manual);
    options.keep_calls(u64::MAX)
}

/// Adds the calls `numbers`, of about 1 KB each.
pub fn fill(notes: &PNotes, numbers: std::ops::RangeInclusive<u64>) {
    numbers.for_each(|number| notes.add(&format!("{number:04}").repeat(250), 1).unwrap());
}

/// The numbers of the calls that [`fill`] made on the object "notes" of `store`.
pub fn filled(store: &Path) -> Vec<u64> {
    let notes: PNotes = Store::open(store).unwrap().get_object("notes").unwrap();
    let lines = &notes.read().unwrap().lines;
    let number = |line: &String| {
        assert_eq!(*line, line[..4].repeat(250));
        line[..4].parse().unwrap()
    };
    lines.iter().map(number).collect()
}

/// A folder with a store in it, and room for copies.
pub struct Site {
    dir: TempDir,
    pub store: PathBuf,
}

impl Site {
    pub fn empty() -> Self {
        let dir = temp_dir();
        let store = dir.path().join("store");
        Self { dir, store }
    }

    /// What a kill after `work` leaves.
    pub fn crashed_after(options: Options, work: impl FnOnce(&Store)) -> Self {
        let site = Self::empty();
        let store = options.open(site.beside("live")).unwrap();
        work(&store);
        store.sync().unwrap();
        // Background work may still be making the next segment.
        let settled = || pronto_testkit::contents(site.beside("live"));
        pronto_testkit::eventually("a copy of an idle store", || {
            _ = std::fs::remove_dir_all(&site.store);
            let before = settled();
            copy_dir(site.beside("live"), &site.store);
            before == settled()
        });
        site
    }

    /// "notes", with checkpoints after calls 0 and 100, and 250 calls.
    pub fn crashed() -> Self {
        Self::crashed_after(options(), |store| {
            let notes = store.get_or_create("notes").unwrap();
            fill(&notes, 1..=100);
            notes.checkpoint().unwrap();
            fill(&notes, 101..=250);
        })
    }

    pub fn beside(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn files(&self, ending: &str) -> Vec<PathBuf> {
        files_ending(&self.store, ending)
    }

    /// The file that holds the argument of call `number`.
    pub fn segment_of(&self, number: u64) -> PathBuf {
        let text = format!("{number:04}").repeat(250).into_bytes();
        let has = |path: &PathBuf| {
            let bytes = std::fs::read(path).unwrap();
            bytes.windows(text.len()).any(|window| window == text)
        };
        self.files(".segment").into_iter().find(has).unwrap()
    }

    /// `arguments` are split at spaces, and paths are relative to the site.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pronto"));
        command.args(arguments.split(' ')).current_dir(&self.dir);
        command
    }

    #[track_caller]
    pub fn run(&self, arguments: &str, code: i32) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let ran = Ran {
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        };
        assert_eq!(output.status.code(), Some(code), "{arguments}: {ran:?}");
        ran
    }

    #[track_caller]
    pub fn json(&self, arguments: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json"), code).out).unwrap()
    }
}

#[derive(Debug)]
pub struct Ran {
    pub out: String,
    pub err: String,
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
