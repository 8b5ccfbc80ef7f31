//! Checkpoints are of the live state, and hold no writer up.

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use pronto::Snapshots;
use pronto::prelude::*;
use pronto_testkit::{Child, child_role, contents, eventually, say, temp_dir};
use serde::{Deserialize, Serialize, Serializer};
use tracing::span;

use super::{Bench, PNotes};

/// Too large for a pause, so that a child serialises it.
const BALLAST: usize = 1 << 20;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Jobs {
    waiting: HashSet<u32>,
    running: BTreeMap<u32, String>,
    ballast: Vec<u8>,
}

#[persistent]
impl Jobs {
    fn fill(&mut self) {
        self.waiting = (0..100_000).collect();
    }

    #[allow(deprecated, reason = "the order is the point")]
    fn claim(&mut self, who: &str) -> Option<u32> {
        let id = *self.waiting.iter().next()?;
        self.waiting.remove(&id);
        self.running.insert(id, who.into());
        Some(id)
    }

    fn finish(&mut self, id: u32) {
        self.running.remove(&id).expect("the job is running");
    }

    fn put(&mut self, ballast: Vec<u8>) {
        self.ballast = ballast;
    }
}

#[test]
fn a_job_taken_in_hash_order_is_the_same_after_a_checkpoint_that_frees_the_log() {
    let bench = Bench::new();
    let jobs: PJobs = bench.store.get_or_create("jobs").unwrap();
    jobs.fill().unwrap();
    let ids = ["ada", "bob"].map(|who| jobs.claim(who).unwrap().unwrap());
    (0..60).for_each(|_| jobs.put(vec![1; BALLAST]).unwrap());
    eventually("the log is freed", || jobs.stats().log_bytes < 50 << 20);
    jobs.finish(ids[1]).unwrap();

    let expected = BTreeMap::from([(ids[0], "ada".to_owned())]);
    let killed = bench.after_kill::<PJobs>("jobs").unwrap();
    assert_eq!(killed.read().unwrap().running, expected);
    assert_eq!(killed.recovery().divergence, None);
    bench.store.close().unwrap();
    let closed: PJobs = Store::open(&bench.dir).unwrap().get_object("jobs").unwrap();
    assert_eq!(closed.read().unwrap().running, expected);
}

#[test]
fn a_quiet_object_soon_has_nothing_to_replay_and_then_writes_nothing() {
    for text in ["small".to_owned(), "large".repeat(BALLAST)] {
        let bench = Bench::new();
        for round in 1..=2 {
            bench.notes.add(1, &text).unwrap();
            eventually("a checkpoint", || bench.notes.stats().checkpoints == round);
            let killed = bench.after_kill::<PNotes>("notes").unwrap();
            assert_eq!(
                (killed.recovery().replayed, killed.all().unwrap().edits),
                (0, round)
            );
        }
        // It waits for the checkpoint's turn to end, and changes nothing that is left to do.
        bench.notes.verify().unwrap();
        bench.store.scrub().unwrap();
        bench.notes.checkpoint().unwrap();
        bench.store.sync().unwrap();
        let (files, stats) = (contents(&bench.dir), bench.notes.stats());
        std::thread::sleep(Duration::from_millis(700));
        assert!(contents(&bench.dir) == files);
        assert_eq!(bench.notes.stats().checkpoints, stats.checkpoints);
    }
}

#[test]
fn the_checkpoints_of_a_small_object_leave_its_history_for_readers_and_for_verify() {
    let bench = Bench::new();
    let jobs: PJobs = bench.store.get_or_create("jobs").unwrap();
    jobs.batch(|jobs| jobs.fill().and_then(|()| jobs.claim("ada")))
        .unwrap();
    for round in 1..=3 {
        bench.fill(round..round + 1);
        eventually("a checkpoint", || bench.notes.stats().checkpoints == round);
    }
    let early: PNotes = bench.store.get_object_at("notes", 1).unwrap();
    assert_eq!(early.all().unwrap().edits, 1);
    eventually("a checkpoint", || jobs.stats().checkpoints > 0);
    let error = jobs.verify().unwrap_err().to_string();
    assert!(error.contains("call 1, to `claim`"), "{error}");

    bench.store.close().unwrap();
    assert_eq!(
        pronto_testkit::files_ending(&bench.dir, ".checkpoint").len(),
        2
    );
    assert!(pronto_testkit::files_ending(&bench.dir, ".segment").is_empty());
}

/// The process that the test runs in, for serde code that behaves otherwise in a forked one.
static PARENT: AtomicU32 = AtomicU32::new(0);
static LOCK: Mutex<()> = Mutex::new(());

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Tricky {
    #[serde(serialize_with = "play")]
    trick: Trick,
    calls: u64,
    ballast: Vec<u8>,
}

#[derive(Clone, Default, Serialize, Deserialize, Persistent)]
enum Trick {
    #[default]
    None,
    /// Makes the file `started` in this folder, and waits for the file `go`.
    Wait(PathBuf),
    TakeLock,
    Die,
    Refuse,
}

fn play<S: Serializer>(trick: &Trick, serializer: S) -> Result<S::Ok, S::Error> {
    if std::process::id() != PARENT.load(Ordering::Relaxed) {
        match trick {
            Trick::None => {}
            Trick::Wait(dir) => {
                std::fs::write(dir.join("started"), std::process::id().to_string()).unwrap();
                while !dir.join("go").exists() {
                    std::thread::sleep(Duration::from_millis(2));
                }
            }
            Trick::TakeLock => drop(LOCK.lock()),
            // SAFETY: it only sends a signal.
            Trick::Die => unsafe { _ = libc::raise(libc::SIGKILL) },
            Trick::Refuse => return Err(serde::ser::Error::custom("not today")),
        }
    }
    trick.serialize(serializer)
}

#[persistent]
impl Tricky {
    fn set(&mut self, trick: Trick) {
        self.calls += 1;
        self.trick = trick;
    }
}

fn tricky(store: &Store, trick: Trick) -> PTricky {
    PARENT.store(std::process::id(), Ordering::Relaxed);
    let state = || Tricky {
        ballast: vec![7; BALLAST],
        ..Tricky::default()
    };
    let tricky: PTricky = store.get_or_create_with("tricky", state).unwrap();
    tricky.set(trick).unwrap();
    tricky
}

fn manual() -> Bench {
    Bench::with(Store::options().snapshots(Snapshots::Manual))
}

#[test]
fn calls_go_on_while_a_checkpoint_is_serialised_and_are_not_in_it() {
    let (bench, signals) = (manual(), temp_dir());
    let tricky = tricky(&bench.store, Trick::Wait(signals.path().into()));
    std::thread::scope(|scope| {
        scope.spawn(|| tricky.checkpoint().unwrap());
        eventually("the child", || signals.path().join("started").exists());
        (0..3).for_each(|_| tricky.set(Trick::None).unwrap());
        assert_eq!(tricky.stats().checkpoints, 0);
        std::fs::write(signals.path().join("go"), "").unwrap();
    });
    let killed = bench.after_kill::<PTricky>("tricky").unwrap();
    assert_eq!(
        (killed.recovery().replayed, killed.read().unwrap().calls),
        (3, 4)
    );
}

#[test]
fn a_child_that_dies_or_meets_a_held_lock_is_replaced_by_a_pause() {
    for trick in [Trick::Die, Trick::TakeLock] {
        let (bench, _held) = (manual(), LOCK.lock());
        tricky(&bench.store, trick).checkpoint().unwrap();
        let killed = bench.after_kill::<PTricky>("tricky").unwrap();
        assert_eq!(
            (killed.recovery().replayed, killed.read().unwrap().calls),
            (0, 1)
        );
    }
}

#[test]
fn a_state_that_the_child_cannot_serialise_is_an_error_and_keeps_its_log() {
    let bench = manual();
    let tricky = tricky(&bench.store, Trick::Refuse);
    crate::assert_error!(tricky.checkpoint(), Unstorable, "not today", "`trick`");
    assert_eq!(
        bench
            .after_kill::<PTricky>("tricky")
            .unwrap()
            .recovery()
            .replayed,
        1
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_child_ends_with_a_killed_parent_and_keeps_no_store_locked() {
    if let Some(role) = child_role() {
        let store = Store::open(&role[0]).unwrap();
        return tricky(&store, Trick::Wait(role[1].clone().into()))
            .checkpoint()
            .unwrap();
    }
    let (dir, signals) = (temp_dir(), temp_dir());
    let writer = Child::spawn(&[&dir.path().display(), &signals.path().display()]);
    let started = || std::fs::read_to_string(signals.path().join("started")).unwrap_or_default();
    eventually("the child", || !started().is_empty());
    writer.kill();
    let store = Store::options()
        .snapshots(Snapshots::Manual)
        .open(&dir)
        .unwrap();
    assert_eq!(
        store.get_object::<PNotes>("none").is_err(),
        store.objects().unwrap() == ["tricky"]
    );
    let status = || std::fs::read_to_string(format!("/proc/{}/stat", started()));
    eventually("its end", || {
        !status().is_ok_and(|status| !status.contains(") Z "))
    });
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Loud(Vec<u8>);

#[persistent]
impl Loud {
    fn put(&mut self, bytes: Vec<u8>) {
        print!(".");
        self.0 = bytes;
    }

    fn fail(&mut self) {
        std::panic::resume_unwind(Box::new("quietly"));
    }
}

impl Drop for Loud {
    fn drop(&mut self) {
        println!("bye");
    }
}

#[test]
fn operations_and_drops_may_print_while_the_program_holds_stdout() {
    let Some(role) = child_role() else {
        let dir = temp_dir();
        return drop(Child::spawn(&[&dir.path().display()]).succeed());
    };
    let mut out = std::io::stdout().lock();
    let options = Store::options().scrub_every(Duration::from_millis(200));
    let store = options.scrub_verifies(true).open(&role[0]).unwrap();
    let loud: PLoud = store.get_or_create("loud").unwrap();
    for _ in 0..150 {
        loud.put(vec![1; BALLAST]).unwrap();
        assert!(loud.stats().log_bytes < 110 << 20);
    }
    loud.fail().unwrap_err();
    writeln!(out, "closing").unwrap();
    store.close().unwrap();
    say("closed");
}

/// Prints each event down to `DEBUG`, as a common subscriber would.
struct Printer;

impl tracing::Subscriber for Printer {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        *metadata.level() <= tracing::Level::DEBUG
    }

    fn event(&self, event: &tracing::Event<'_>) {
        println!("{}", event.metadata().name());
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

static READS_SLOWLY: AtomicBool = AtomicBool::new(false);

fn read_slowly<'de, D: serde::Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    if READS_SLOWLY.swap(false, Ordering::SeqCst) {
        std::thread::sleep(Duration::from_millis(2500));
    }
    u64::deserialize(from)
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Slow(#[serde(deserialize_with = "read_slowly")] u64);

#[persistent]
impl Slow {
    fn add(&mut self) {
        self.0 += 1;
    }
}

#[test]
fn checkpoints_go_on_despite_a_subscriber_a_stuck_neighbour_and_a_slow_reader() {
    let Some(role) = child_role() else {
        let dir = temp_dir();
        return drop(Child::spawn(&[&dir.path().display()]).succeed());
    };
    tracing::subscriber::set_global_default(Printer).unwrap();
    let _out = std::io::stdout().lock();
    let store = Store::open(&role[0]).unwrap();
    let loud: PLoud = store.get_or_create("loud").unwrap();
    loud.put(vec![1]).unwrap();
    eventually("its one checkpoint", || loud.stats().checkpoints > 0);
    let slow: PSlow = store.get_or_create("slow").unwrap();
    READS_SLOWLY.store(true, Ordering::SeqCst);
    slow.add().unwrap();
    eventually("a checkpoint", || slow.stats().checkpoints > 0);
    store.close().unwrap();
    say("closed");
}
