//! Readers that lose every race: the writer acts in the very moment that they open or read a file.

use std::io;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pronto::prelude::*;
use pronto::{Options, Snapshots};
use pronto_files::storage::{Access, Disk, File, Layer, Layered, MemoryDisk, MeteredDisk};
use pronto_files::tools::{Calls, Files};

use crate::shared::{Notes, PNotes};

const STORE: &str = "/store";

/// What the writer does to the files that a reader is after.
#[derive(Clone, Copy, Debug)]
enum Blow {
    /// Deletes them all.
    Checkpoint,
    /// Seals and trims the open segment.
    Rollover,
}

struct Writer {
    disk: Arc<dyn Disk>,
    store: Store,
    notes: PNotes,
}

fn on(disk: &Arc<dyn Disk>) -> Options {
    let options = Store::options().simulated(Layered::new(disk.clone(), BeforeOpen(|| {})));
    options.snapshots(Snapshots::Manual).parity_percent(0)
}

impl Writer {
    fn new() -> Arc<Self> {
        let disk: Arc<dyn Disk> = Arc::new(MemoryDisk::default());
        let store = on(&disk).open(STORE).unwrap();
        let notes = store.get_or_create("notes").unwrap();
        let writer = Arc::new(Self { disk, store, notes });
        writer.strike(Blow::Checkpoint);
        writer.strike(Blow::Rollover);
        writer
    }

    fn add(&self, len: usize) {
        let edits = self.notes.stats().calls;
        self.notes.add(edits % 2, &"x".repeat(len)).unwrap();
    }

    fn strike(&self, blow: Blow) {
        match blow {
            Blow::Checkpoint => self.notes.checkpoint().unwrap(),
            Blow::Rollover => (0..2).for_each(|_| {
                self.add(40_000);
                self.store.sync().unwrap();
                self.store.run_background();
            }),
        }
        (0..2).for_each(|_| self.add(1));
        self.store.sync().unwrap();
    }
}

/// A layer that calls its function before each opening.
struct BeforeOpen<F>(F);

impl<F: Fn() + Send + Sync + 'static> Layer for BeforeOpen<F> {
    fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        if path.starts_with(STORE) {
            self.0();
        }
        below.open(path, access)
    }
}

/// Makes the writer act at those of a reader's opens and reads that `is_due` picks by number.
/// Returns the reader's disk, and the count of its steps.
fn ambush(
    writer: &Arc<Writer>,
    blow: Blow,
    is_due: impl Fn(u64) -> bool + Send + Sync + 'static,
) -> (Arc<dyn Disk>, Arc<AtomicU64>) {
    let (disk, steps) = (writer.disk.clone(), Arc::new(AtomicU64::new(0)));
    let (writer, counter) = (writer.clone(), steps.clone());
    let step = Arc::new(move || {
        if is_due(counter.fetch_add(1, Relaxed)) {
            // The reader may be building a state, and no handle may be used from there.
            std::thread::scope(|scope| drop(scope.spawn(|| writer.strike(blow))));
        }
    });
    let on_read = step.clone();
    let disk = MeteredDisk::over(disk, move |_| {
        on_read();
        Ok(())
    });
    (Layered::stack(disk, BeforeOpen(move || step())), steps)
}

/// Reads through the disk, and returns how many calls it saw.
type Reader = fn(&Arc<dyn Disk>, &Writer) -> u64;

fn files(disk: &Arc<dyn Disk>) -> Files {
    Files::open_on(disk.clone(), STORE.as_ref()).unwrap()
}

fn follower(disk: &Arc<dyn Disk>, dir: &str) -> PNotes {
    let store = on(disk).read_only(true).open(dir).unwrap();
    store.get_object("notes").unwrap()
}

fn edits(notes: &PNotes) -> u64 {
    notes.read().unwrap().edits
}

const READERS: [(&str, Reader); 8] = [
    ("backup", |disk, writer| {
        files(disk).backup("/copy".as_ref()).unwrap();
        edits(&follower(&writer.disk, "/copy"))
    }),
    ("salvage", |disk, writer| {
        let all = files(disk).salvage("/copy".as_ref(), &[]).unwrap();
        assert!(
            all[0].damage.is_empty() && all[0].missing.is_none(),
            "{all:?}"
        );
        edits(&follower(&writer.disk, "/copy"))
    }),
    ("info", |disk, _| {
        let summary = files(disk).object("notes").unwrap().summary().unwrap();
        assert!(summary.damage.is_none(), "{summary:?}");
        summary.calls
    }),
    ("check", |disk, writer| {
        let all = files(disk).check().unwrap();
        assert!(
            all[0].findings.is_empty() && all[0].failure.is_none(),
            "{all:?}"
        );
        edits(&writer.notes)
    }),
    ("log", |disk, _| {
        let (object, mut numbers) = (files(disk).object("notes").unwrap(), Vec::new());
        let listed = object.calls(Calls::Newest(99), |call| {
            numbers.push(call.number);
            ControlFlow::Continue(())
        });
        listed.unwrap();
        assert!(numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]));
        numbers.pop().unwrap()
    }),
    ("dump", |disk, _| {
        let checkpoint = files(disk).object("notes").unwrap().checkpoint().unwrap();
        let mut json = Vec::new();
        checkpoint.state().unwrap().write_json(&mut json).unwrap();
        let state: Notes = serde_json::from_slice(&json).unwrap();
        assert!(state.edits == checkpoint.calls && checkpoint.damage.is_none());
        checkpoint.calls + checkpoint.later_calls
    }),
    ("open and verify", |disk, _| {
        let notes = follower(disk, STORE);
        notes.verify().unwrap();
        assert_eq!(notes.recovery().repaired, 0);
        edits(&notes)
    }),
    ("catch up", |disk, writer| {
        let notes = follower(disk, STORE);
        writer.add(1);
        let acknowledged = edits(&writer.notes);
        notes.catch_up().unwrap();
        assert!(edits(&notes) >= acknowledged);
        edits(&notes)
    }),
];

#[test]
fn a_reader_succeeds_at_whichever_step_the_writer_deletes_or_trims_its_files() {
    for (name, read) in READERS {
        for blow in [Blow::Checkpoint, Blow::Rollover] {
            for step in 0.. {
                println!("{name}: {blow:?} at step {step}");
                let writer = Writer::new();
                let acknowledged = edits(&writer.notes);
                let (disk, steps) = ambush(&writer, blow, move |number| number == step);
                assert!(read(&disk, &writer) >= acknowledged);
                if steps.load(Relaxed) <= step {
                    break;
                }
            }
        }
    }
}

#[test]
fn a_reader_succeeds_beside_a_writer_that_checkpoints_whenever_it_reads_data() {
    /// Takes segments and checkpoints from another disk.
    struct OnData(Arc<dyn Disk>);
    impl Layer for OnData {
        fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
            let is_data = |it| it == "segment" || it == "checkpoint";
            match path.starts_with(STORE) && path.extension().is_some_and(is_data) {
                true => self.0.open(path, access),
                false => below.open(path, access),
            }
        }
    }
    for (name, read) in READERS {
        let writer = Writer::new();
        let (acknowledged, striker) = (edits(&writer.notes), writer.clone());
        let before = writer.notes.stats().checkpoints;
        let struck = MeteredDisk::over(writer.disk.clone(), move |_| {
            std::thread::scope(|scope| drop(scope.spawn(|| striker.strike(Blow::Checkpoint))));
            Ok(())
        });
        let disk = Layered::stack(writer.disk.clone(), OnData(struck));
        assert!(read(&disk, &writer) >= acknowledged, "{name}");
        assert!(writer.notes.stats().checkpoints > before, "{name}");
    }
}

#[test]
fn a_reader_outlasts_a_long_run_of_checkpoints_before_it_has_its_files() {
    let writer = Writer::new();
    let (disk, _) = ambush(&writer, Blow::Checkpoint, |step| step < 300);
    assert_eq!(edits(&follower(&disk, STORE)), edits(&writer.notes));
}

#[test]
fn a_backup_leaves_out_an_object_that_is_removed_under_it() {
    for step in 0.. {
        let (writer, steps) = (Writer::new(), Arc::new(AtomicU64::new(0)));
        let (store, counter) = (writer.store.clone(), steps.clone());
        let remove = move || {
            if counter.fetch_add(1, Relaxed) == step {
                let remove = || store.remove_object("notes").unwrap();
                std::thread::scope(|scope| drop(scope.spawn(remove)));
            }
        };
        let disk = Layered::stack(writer.disk.clone(), BeforeOpen(remove));
        files(&disk).backup("/copy".as_ref()).unwrap();
        let copy = on(&writer.disk).open("/copy").unwrap();
        for name in copy.objects().unwrap() {
            assert_eq!(edits(&copy.get_object(&name).unwrap()), 6);
        }
        if steps.load(Relaxed) <= step {
            break;
        }
    }
}
