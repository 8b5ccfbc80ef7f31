//! Opening stores and objects: locks, names, paths that are not stores, removal.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier, Mutex};

use pronto::Logging;
use pronto::prelude::*;
use pronto_files::storage::LOCK_FILE;
use pronto_testkit::{Child, child_role, contents, copy_dir, files, say, temp_dir};
use serde::{Deserialize, Serialize};

use crate::assert_error;
use crate::shared::{Bench, Notes, PNotes};

#[test]
fn a_second_writer_is_refused_until_the_last_handle_is_gone() {
    let Bench { notes, store, dir } = Bench::new();
    drop(store);
    assert_error!(Store::open(&dir), Locked, "already open", "read_only");
    notes.add(1, "the handle keeps the store open").unwrap();
    drop(notes);
    let notes: PNotes = Store::open(&dir).unwrap().get_object("notes").unwrap();
    assert_eq!(
        (
            notes.recovery().crashed,
            notes.recovery().replayed,
            notes.stats().calls
        ),
        (false, 0, 1)
    );
}

#[test]
fn a_store_opens_once_its_holder_is_killed() {
    if let Some(role) = child_role() {
        let _store = Store::open(&role[0]).unwrap();
        say("open");
        std::thread::sleep(std::time::Duration::from_secs(600));
    }
    let dir = temp_dir();
    let mut holder = Child::spawn(&[&dir.path().display()]);
    holder.hear().unwrap();
    assert_error!(Store::open(&dir), Locked);
    holder.kill();
    Store::open(&dir).unwrap();
}

#[test]
fn a_closed_store_refuses_calls_and_can_be_opened_again() {
    let bench = Bench::new();
    bench.store.close().unwrap();
    assert_error!(bench.notes.add(1, "x"), Closed);
    assert_error!(bench.notes.get(1), Closed);
    assert_error!(bench.notes.checkpoint(), Closed);
    assert_error!(bench.store.get_object::<PNotes>("notes"), Closed);
    let again = Store::open(&bench.dir).unwrap();
    let before = contents(&bench.dir);
    bench.store.close().unwrap();
    drop((bench.notes, bench.store));
    assert_eq!(
        (again.objects().unwrap(), contents(&bench.dir)),
        (vec!["notes".to_owned()], before)
    );
}

#[test]
fn any_name_works_inside_the_folder_or_is_refused() {
    let outer = temp_dir();
    let dir = outer.path().join("deep/store");
    let long = "n".repeat(255);
    let mut names = [
        "../x", "/etc/x", "a/b", "A", "a", ".", "..", "名前", "a\0b", "\n", "con", &long,
    ];
    let store = Store::open(&dir).unwrap();
    for name in names {
        store
            .get_or_create::<PNotes>(name)
            .unwrap()
            .add(0, name)
            .unwrap();
    }
    assert_error!(
        store.get_or_create::<PNotes>(""),
        InvalidInput,
        "1 to 255 bytes"
    );
    assert_error!(
        store.get_or_create::<PNotes>(&"n".repeat(10_000)),
        InvalidInput,
        "10000"
    );
    drop(store);
    assert!(files(&outer).iter().all(|path| path.starts_with(&dir)));
    let store = Store::open(&dir).unwrap();
    names.sort();
    assert_eq!(store.objects().unwrap(), names);
    for name in names {
        assert_eq!(
            store
                .get_object::<PNotes>(name)
                .unwrap()
                .get(0)
                .unwrap()
                .as_deref(),
            Some(name)
        );
    }
}

#[test]
fn a_path_that_is_not_a_store_is_refused_untouched() {
    let dir = temp_dir();
    let file = dir.path().join("taxes.txt");
    fs::write(&file, "mine").unwrap();
    let newer = dir.path().join("newer");
    fs::create_dir(&newer).unwrap();
    fs::write(newer.join("pronto-format-3"), "").unwrap();
    let before = contents(&dir);
    assert_error!(Store::open(&file), NotAStore, "taxes.txt", "not a folder");
    assert_error!(Store::open(&dir), NotAStore, "other files");
    assert_error!(Store::open(&newer), NewerFormat, "version 3");
    assert_error!(
        Store::options()
            .read_only(true)
            .open(dir.path().join("absent")),
        Io,
        "absent"
    );
    assert_error!(
        Store::options()
            .parity_percent(101)
            .open(dir.path().join("new")),
        InvalidInput,
        "101"
    );
    assert_error!(
        Store::options()
            .logging(Logging::Shared(0))
            .open(dir.path().join("new")),
        InvalidInput
    );
    assert_eq!(
        (contents(&dir), fs::read_dir(&dir).unwrap().count()),
        (before, 2)
    );
}

#[test]
fn a_folder_that_may_not_be_written_is_refused_and_opens_read_only() {
    if let Some(role) = child_role() {
        // SAFETY: it takes no pointer. It fails for an ordinary user, who needs no such step.
        unsafe { libc::setuid(65534) };
        let opened = Store::open(&role[0]).and_then(|store| store.get_object::<PNotes>("notes"));
        assert_eq!(
            opened.unwrap_err().io_kind(),
            Some(std::io::ErrorKind::PermissionDenied)
        );
        let store = Store::options().read_only(true).open(&role[0]).unwrap();
        return say(store
            .get_object::<PNotes>("notes")
            .unwrap()
            .all()
            .unwrap()
            .edits);
    }
    let (bench, dir) = (Bench::new(), temp_dir());
    bench.fill(0..3);
    bench.store.sync().unwrap();
    copy_dir(&bench.dir, &dir);
    let before = contents(&dir);
    let chmod = |mode| {
        assert!(
            std::process::Command::new("chmod")
                .args(["-R", mode])
                .arg(dir.path())
                .status()
                .unwrap()
                .success()
        )
    };
    chmod("a=rX");
    assert_eq!(Child::spawn(&[&dir.path().display()]).succeed(), ["3"]);
    chmod("u+w");
    assert_eq!(contents(&dir), before);
}

#[test]
fn files_and_folders_are_private_to_their_owner() {
    let outer = temp_dir();
    let store = Store::open(outer.path().join("store")).unwrap();
    let notes: PNotes = store.get_or_create("notes").unwrap();
    notes.add(1, "secret").unwrap();
    notes.snapshot().unwrap();
    store.backup(outer.path().join("backup")).unwrap();
    let all = files(&outer);
    assert!(all.len() > 8);
    for path in all
        .iter()
        .flat_map(|file| file.ancestors().take_while(|path| *path != outer.path()))
    {
        assert_eq!(
            path.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
}

#[test]
fn a_removed_object_is_gone_for_its_handles_and_after_reopening() {
    let bench = Bench::new();
    bench.fill(0..3);
    assert!(bench.store.remove_object("notes").unwrap());
    assert!(!bench.store.remove_object("notes").unwrap());
    assert_error!(bench.notes.get(0), Closed);
    assert_error!(bench.after_kill::<PNotes>("notes"), NotFound, "notes");
    let left = files(&bench.dir);
    assert_eq!(left.iter().filter(|it| !it.ends_with(LOCK_FILE)).count(), 1);
    assert_eq!(
        bench
            .store
            .get_or_create::<PNotes>("notes")
            .unwrap()
            .all()
            .unwrap(),
        Notes::default()
    );
}

#[test]
fn a_constructor_runs_once_and_what_it_gives_is_stored() {
    let (bench, runs) = (Bench::new(), AtomicU64::new(0));
    let init = || Notes {
        edits: 40 + runs.fetch_add(1, Ordering::Relaxed),
        ..Notes::default()
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                bench
                    .store
                    .get_or_create_with::<PNotes>("made", init)
                    .unwrap()
                    .add(0, "")
                    .unwrap()
            });
        }
    });
    assert_eq!(runs.into_inner(), 1);
    assert_eq!(
        bench
            .after_kill::<PNotes>("made")
            .unwrap()
            .all()
            .unwrap()
            .edits,
        44
    );
}

#[test]
fn a_constructor_that_panics_or_asks_for_its_own_object_leaves_nothing() {
    let store = Store::in_memory().unwrap();
    let panics = || store.get_or_create_with::<PNotes>("made", || panic!("no"));
    assert!(std::panic::catch_unwind(panics).is_err());
    assert_eq!(store.objects().unwrap(), [""; 0]);
    let asks = || {
        assert_error!(store.get_object::<PNotes>("made"), Deadlock, "constructor");
        Notes::default()
    };
    store.get_or_create_with::<PNotes>("made", asks).unwrap();
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Pair<A, B>(Vec<(A, B)>);

#[persistent]
impl<A, B> Pair<A, B> {}

#[test]
fn the_wrong_type_is_an_error_that_names_both() {
    let bench = Bench::new();
    bench
        .store
        .get_or_create::<PPair<String, u64>>("pair")
        .unwrap();
    assert_error!(
        bench.store.get_object::<PNotes>("pair"),
        WrongType,
        "Pair<String, u64>",
        "Notes"
    );
    assert_error!(
        bench.after_kill::<PPair<u64, String>>("pair"),
        WrongType,
        "Pair<String, u64>",
        "Pair<u64, String>"
    );
}

#[test]
fn different_objects_recover_in_parallel_and_report_their_progress() {
    let (bench, dir) = (Bench::new(), temp_dir());
    bench.fill(0..5);
    bench
        .store
        .get_or_create::<PNotes>("other")
        .unwrap()
        .add(0, "")
        .unwrap();
    bench.store.sync().unwrap();
    copy_dir(&bench.dir, &dir);
    let (both, finished) = (Barrier::new(2), Arc::new(Mutex::new(Vec::new())));
    let record = finished.clone();
    let options = Store::options().on_progress(move |progress| {
        if progress.replayed == progress.total {
            record
                .lock()
                .unwrap()
                .push((progress.object.to_owned(), progress.total));
            both.wait();
        }
    });
    let store = &options.open(&dir).unwrap();
    std::thread::scope(|scope| {
        for name in ["notes", "other"] {
            scope.spawn(move || store.get_object::<PNotes>(name).unwrap());
        }
    });
    finished.lock().unwrap().sort();
    assert_eq!(
        *finished.lock().unwrap(),
        [("notes".to_owned(), 5), ("other".to_owned(), 1)]
    );
}

#[test]
fn stores_in_memory_are_apart_and_can_be_backed_up_to_the_disk() {
    let (store, dir) = (Store::in_memory().unwrap(), temp_dir());
    store
        .get_or_create::<PNotes>("notes")
        .unwrap()
        .add(1, "kept")
        .unwrap();
    assert_error!(
        Store::in_memory().unwrap().get_object::<PNotes>("notes"),
        NotFound
    );
    store.backup(&dir).unwrap();
    let copy: PNotes = Store::open(&dir).unwrap().get_object("notes").unwrap();
    assert_eq!(copy.get(1).unwrap().as_deref(), Some("kept"));
}
