//! The stores in `fixtures/`, written by released builds, which every later build must open.
//!
//! Each module writes its stores and checks every value in them. Its types and the values that it
//! expects are part of the committed sets, so they never change.

mod collections;
mod ledger;
mod migration;
mod node;

use std::path::{Path, PathBuf};
use std::{env, fs, mem};

use pronto::{Options, Snapshots, Store};
use pronto_testkit::{Child, TempDir, child_role, copy_dir, say, temp_dir};

use crate::Outcome;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

/// Settings under which every call stays in the log until the store is closed.
fn options() -> Options {
    Store::options()
        .snapshots(Snapshots::Manual)
        .parity_percent(0)
}

/// Leaves the store open, so that the kill of the writer finds it so.
fn leave_open(store: Store) -> Outcome {
    store.sync()?;
    mem::forget(store);
    Ok(())
}

/// A copy of one store of a set, since opening a store changes it.
fn copy(set: &Path, store: &str) -> TempDir {
    let dir = temp_dir();
    assert!(set.join(store).is_dir(), "{set:?} lacks {store}");
    copy_dir(set.join(store), &dir);
    dir
}

fn write(set: &Path) -> Outcome {
    ledger::write(set)?;
    collections::write(set)?;
    migration::write(set)?;
    node::write(set)
}

fn check(set: &Path) -> Outcome {
    println!("checking {set:?}");
    ledger::check(set)?;
    collections::check(set)?;
    migration::check(set)?;
    node::check(set)
}

#[test]
fn the_stores_of_every_release_open_with_all_their_values() -> Outcome {
    let mut sets = 0;
    for set in fs::read_dir(FIXTURES)? {
        check(&set?.path())?;
        sets += 1;
    }
    assert!(sets > 0);
    Ok(())
}

/// With `PRONTO_NEW_FIXTURES=<name>`, the set is kept in `fixtures/`.
#[test]
fn this_build_writes_a_set_with_the_same_values() -> Outcome {
    if let Some(role) = child_role() {
        write(Path::new(&role[0]))?;
        say("written");
        loop {
            std::thread::park();
        }
    }
    let set = temp_dir();
    let mut writer = Child::spawn(&[&set.path().display()]);
    assert_eq!(writer.hear().as_deref(), Some("written"));
    writer.kill();
    check(set.path())?;

    if let Some(name) = env::var_os("PRONTO_NEW_FIXTURES") {
        let kept = PathBuf::from(FIXTURES).join(name);
        fs::create_dir(&kept).map_err(|error| {
            format!("{kept:?} must be new, as no set is written twice: {error}")
        })?;
        copy_dir(&set, kept);
    }
    Ok(())
}
