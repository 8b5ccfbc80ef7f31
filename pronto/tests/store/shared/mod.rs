//! The type and the set-up that most tests use, and the tests that run in both binaries.

mod checkpoints;
mod kills;

use std::collections::BTreeMap;

use pronto::prelude::*;
use pronto::{Options, Result};
use pronto_testkit::{TempDir, copy_dir, temp_dir};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
pub struct Notes {
    pub texts: BTreeMap<u64, String>,
    pub edits: u64,
}

#[persistent]
impl Notes {
    pub fn add(&mut self, id: u64, text: &str) -> Option<String> {
        self.edits += 1;
        self.texts.insert(id, text.to_owned())
    }

    pub fn add_twice(&mut self, id: u64, text: &str) {
        self.add(id, text);
        self.add(id + 1, text);
    }

    pub fn add_then_panic(&mut self, id: u64) {
        self.add(id, "half");
        panic!("stopped at {id}");
    }

    pub fn add_then_fail(&mut self, id: u64) -> Result<(), String> {
        self.add(id, "kept");
        Err("refused".to_owned())
    }

    pub fn get(&self, id: u64) -> Option<String> {
        self.texts.get(&id).cloned()
    }

    pub fn all(&self) -> Notes {
        self.clone()
    }
}

/// A new store with one object, `notes`.
pub struct Bench {
    pub notes: PNotes,
    pub store: Store,
    pub dir: TempDir,
}

impl Bench {
    pub fn new() -> Self {
        Self::with(Store::options())
    }

    pub fn with(options: Options) -> Self {
        let dir = temp_dir();
        let store = options.open(&dir).unwrap();
        Self {
            notes: store.get_or_create("notes").unwrap(),
            store,
            dir,
        }
    }

    /// Adds a note for each of `ids`.
    pub fn fill(&self, ids: std::ops::Range<u64>) {
        ids.for_each(|id| drop(self.notes.add(id, &format!("note {id}")).unwrap()));
    }

    /// The object `name` as another process would find it if this one were killed now.
    pub fn after_kill<H: Handle>(&self, name: &str) -> Result<Reopened<H>> {
        let dir = temp_dir();
        _ = self.store.sync();
        copy_dir(&self.dir, &dir);
        Ok(Reopened {
            handle: Store::open(&dir)?.get_object(name)?,
            _dir: dir,
        })
    }
}

pub struct Reopened<H> {
    handle: H,
    _dir: TempDir,
}

impl<H> std::ops::Deref for Reopened<H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.handle
    }
}

/// Asserts that `outcome` is an error of the given variant whose message has all of the given parts.
#[macro_export]
macro_rules! assert_error {
    ($outcome:expr, $variant:ident $(, $part:expr)* $(,)?) => {{
        let error = $outcome.map(drop).expect_err("it should have failed");
        assert!(matches!(error, pronto::Error::$variant { .. }), "{error:?}");
        $(assert!(error.to_string().contains($part), "{:?} is not in: {error}", $part);)*
    }};
}
