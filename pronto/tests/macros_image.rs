//! Derived state, with every kind of stale pointer that mending handles, restarts from an image in a
//! new process.

#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::collections::{BTreeMap, HashMap, HashSet};

use pronto::prelude::*;
use pronto::{Lock, Source};
use pronto_testkit::{Child, child_role, say, temp_dir};
use serde::{Deserialize, Serialize};

// SAFETY: the state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Folder {
    files: HashMap<String, u8>,
    tags: Lock<HashSet<u8>>,
    children: BTreeMap<u8, Option<Box<Folder>>>,
    /// Its vtable is in the executable, which the next process maps elsewhere.
    #[serde(skip)]
    hook: Option<Box<dyn Fn() + Send + Sync>>,
}

#[persistent]
impl Folder {
    fn nest(&mut self, depth: u8) {
        let mut child = Self::default();
        if depth > 0 {
            child.nest(depth - 1);
        }
        self.children.insert(depth, Some(Box::new(child)));
        self.hook = Some(Box::new(|| ()));
    }

    /// Uses every table, and counts the folders that were as a checkpoint would give them.
    fn fill(&mut self) -> usize {
        let fresh = self.files.insert("file".into(), 1).is_none()
            && self.tags.get_mut().insert(1)
            && self.hook.is_none();
        let children = self.children.values_mut().flatten();
        usize::from(fresh) + children.map(|child| child.fill()).sum::<usize>()
    }
}

#[test]
fn empty_tables_and_skipped_fields_work_after_a_restart_from_an_image() -> pronto::Result<()> {
    if let Some(role) = child_role() {
        let root: PFolder = Store::open(&role[0])?.get_or_create("root")?;
        root.nest(3)?;
        root.snapshot()?;
        say("imaged");
        std::process::exit(0);
    }
    let dir = temp_dir();
    Child::spawn(&[&dir.path().display()]).succeed();
    let root: PFolder = Store::open(&dir)?.get_object("root")?;
    assert_eq!(root.recovery().source, Source::Image);
    assert_eq!(root.fill()?, 5);
    root.verify()
}
