//! Restarting from an image in a new process, and everything that must fall back instead.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use pronto::Source;
use pronto::prelude::*;
use pronto_testkit::{
    Child, TempDir, child_role, copy_dir, files_ending, flip_byte, say, temp_dir,
};
use serde::{Deserialize, Serialize};

use crate::shared::{Bench, PNotes};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Tables {
    empty: HashMap<u8, u8>,
    deep: BTreeMap<u64, Vec<Option<Box<Inner>>>>,
    by_hash: HashMap<String, Inner>,
    #[serde(skip, default = "fresh_cache")]
    cache: Vec<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Inner(HashSet<u64>);

fn fresh_cache() -> Vec<u64> {
    if std::env::var_os("DIE_WHILE_LOADING").is_some() {
        std::process::abort();
    }
    vec![7]
}

#[persistent]
impl Tables {
    fn add(&mut self, id: u64, name: String) {
        self.deep.insert(id, vec![Some(Box::default())]);
        self.by_hash.insert(name, Inner::default());
        self.cache.push(id);
    }

    #[allow(deprecated, reason = "the tables are only counted")]
    fn touch_every_table(&mut self) -> usize {
        let deep = self
            .deep
            .values_mut()
            .flatten()
            .flatten()
            .map(|inner| &mut **inner);
        let touched = deep
            .chain(self.by_hash.values_mut())
            .map(|inner| !inner.0.contains(&1) && inner.0.insert(1));
        touched.filter(|&is_new| is_new).count() + usize::from(self.empty.insert(1, 1).is_none())
    }
}

/// A store whose writer, another process, took an image after 100 calls and was killed after 103.
/// In that process it does the writing, and never returns.
fn killed_after_an_image() -> TempDir {
    if let Some([dir]) = child_role().as_deref() {
        let tables: PTables = Store::open(dir).unwrap().get_or_create("tables").unwrap();
        for id in 0..103 {
            tables.add(id, format!("name {id}")).unwrap();
            if id == 99 {
                tables.snapshot().unwrap();
            }
        }
        say("written");
        std::thread::sleep(std::time::Duration::from_secs(600));
    }
    let dir = temp_dir();
    let mut writer = Child::spawn(&[&dir.path().display()]);
    writer.hear().unwrap();
    writer.kill();
    dir
}

/// Opens the store that [`killed_after_an_image`] left, and checks that all of it is there.
#[track_caller]
fn open_whole(dir: impl AsRef<std::path::Path>, source: Source) -> PTables {
    let tables: PTables = Store::open(dir).unwrap().get_object("tables").unwrap();
    let recovery = tables.recovery();
    let replayed = if source == Source::Image { 3 } else { 103 };
    assert_eq!(
        (recovery.source, recovery.replayed),
        (source, replayed),
        "{recovery:?}"
    );
    assert_eq!(tables.read().unwrap().cache, [7]);
    assert_eq!(tables.touch_every_table().unwrap(), 2 * 103 + 1);
    tables.verify().unwrap();
    tables
}

#[test]
fn a_new_process_restarts_from_the_image_and_replays_only_the_tail() {
    let dir = killed_after_an_image();
    open_whole(&dir, Source::Image);
}

#[test]
fn deleting_every_image_loses_nothing() {
    let dir = killed_after_an_image();
    let index = files_ending(&dir, ".index").pop().unwrap();
    std::fs::remove_dir_all(index.parent().unwrap()).unwrap();
    let tables = open_whole(&dir, Source::Checkpoint);
    assert!(
        tables
            .recovery()
            .image_passed_over
            .unwrap()
            .contains("missing")
    );
    tables.snapshot().unwrap();
    assert_eq!(tables.stats().images, 1);
}

#[test]
fn a_damaged_image_is_passed_over() {
    let dir = killed_after_an_image();
    flip_byte(&files_ending(&dir, ".pages")[0], 5000);
    assert!(
        open_whole(&dir, Source::Checkpoint)
            .recovery()
            .image_passed_over
            .unwrap()
            .contains("damaged")
    );
}

#[test]
fn a_store_and_its_copy_are_open_in_one_process() {
    let (dir, copy) = (killed_after_an_image(), temp_dir());
    copy_dir(&dir, &copy);
    let first = open_whole(&dir, Source::Image);
    let second = open_whole(&copy, Source::Checkpoint);
    assert!(
        second
            .recovery()
            .image_passed_over
            .unwrap()
            .contains("address is taken")
    );
    assert_eq!(*first.read().unwrap(), *second.read().unwrap());
}

#[test]
fn an_image_that_a_process_died_on_is_not_tried_again() {
    if let Some([dir, _]) = child_role().as_deref() {
        // SAFETY: no other thread of this process is using the environment.
        unsafe { std::env::set_var("DIE_WHILE_LOADING", "") };
        Store::open(dir)
            .unwrap()
            .get_object::<PTables>("tables")
            .unwrap();
        return;
    }
    let dir = killed_after_an_image();
    assert!(
        !Child::spawn(&[&dir.path().display(), &"die"])
            .end()
            .0
            .success()
    );
    assert!(
        open_whole(&dir, Source::Checkpoint)
            .recovery()
            .image_passed_over
            .unwrap()
            .contains("died")
    );
}

#[test]
fn a_small_address_space_loses_nothing() {
    if let Some([dir, _]) = child_role().as_deref() {
        let pages: u64 = std::fs::read_to_string("/proc/self/statm")
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        let bytes = pages * 4096 + (300 << 20);
        assert_eq!(
            // SAFETY: the pointer is to a live `rlimit`.
            unsafe {
                libc::setrlimit(
                    libc::RLIMIT_AS,
                    &libc::rlimit {
                        rlim_cur: bytes,
                        rlim_max: bytes,
                    },
                )
            },
            0
        );
        let store = Store::open(dir).unwrap();
        let tables: PTables = store.get_object("tables").unwrap();
        say(tables.touch_every_table().unwrap());
        tables.snapshot().unwrap();
        return store.close().unwrap();
    }
    let dir = killed_after_an_image();
    assert_eq!(
        Child::spawn(&[&dir.path().display(), &"limited"]).succeed(),
        ["207"]
    );
    let tables: PTables = Store::open(&dir).unwrap().get_object("tables").unwrap();
    assert_eq!(
        (tables.stats().calls, tables.touch_every_table().unwrap()),
        (104, 0)
    );
}

#[test]
fn a_lost_checkpoint_under_an_image_is_written_again() {
    let dir = killed_after_an_image();
    let checkpoint = files_ending(&dir, ".checkpoint").pop().unwrap();
    std::fs::remove_file(checkpoint.with_extension("parity")).unwrap();
    std::fs::remove_file(checkpoint).unwrap();
    let tables: PTables = Store::open(&dir).unwrap().get_object("tables").unwrap();
    pronto_testkit::eventually("a new checkpoint", || tables.stats().checkpoints > 0);
    tables.verify().unwrap();
    assert_eq!(tables.read().unwrap().deep.len(), 103);
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Leaky {
    pages: Vec<Vec<u8>>,
    foreign: String,
}

static LAZY: LazyLock<Vec<String>> = LazyLock::new(|| vec!["lazy".to_owned()]);
static SMUGGLED: Mutex<String> = Mutex::new(String::new());
thread_local!(static LOCAL: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) });

#[persistent]
impl Leaky {
    fn leak(&mut self) {
        println!("printing from an operation: {}", LAZY[0]);
        LOCAL.with_borrow_mut(|local| local.push(1));
        self.pages.push(Vec::new());
    }

    fn smuggle(&mut self) {
        self.foreign = std::mem::take(&mut SMUGGLED.lock().unwrap());
    }

    fn add_page(&mut self, fill: u8) -> Vec<u8> {
        self.pages.push(vec![fill; 8192]);
        self.pages
            .iter_mut()
            .step_by(2)
            .for_each(|page| page[0] = fill);
        vec![0; 8192]
    }
}

#[test]
fn allocations_that_escape_an_operation_outlive_the_store() {
    let dir = temp_dir();
    for round in 1..=3 {
        let leaky: PLeaky = Store::open(&dir).unwrap().get_or_create("leaky").unwrap();
        leaky.leak().unwrap();
        leaky.snapshot().unwrap();
        assert_eq!(leaky.read().unwrap().pages.len(), round);
        drop(leaky);
        LOCAL.with_borrow_mut(|local| local.extend([2; 100]));
        assert_eq!(LAZY[0], "lazy");
    }
    assert!(LOCAL.take().starts_with(&[1]));
}

#[test]
fn during_captures_the_heap_grows_and_results_can_be_read_into() {
    let (dir, done) = (temp_dir(), AtomicBool::new(false));
    let store = Store::open(&dir).unwrap();
    let leaky: PLeaky = store.get_or_create("leaky").unwrap();
    let mut zeros = std::fs::File::open("/dev/zero").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                leaky.snapshot().unwrap();
            }
        });
        let read = (0..1500)
            .try_for_each(|round| zeros.read_exact(&mut leaky.add_page(round as u8).unwrap()));
        done.store(true, Ordering::Relaxed);
        read.unwrap();
    });
    let (pages, copy) = (leaky.read().unwrap().pages.clone(), temp_dir());
    store.sync().unwrap();
    copy_dir(&dir, &copy);
    drop((store, leaky));
    let leaky: PLeaky = Store::open(&copy).unwrap().get_object("leaky").unwrap();
    assert_eq!(leaky.recovery().source, Source::Image);
    assert!(leaky.read().unwrap().pages == pages);
}

#[test]
fn no_image_is_taken_of_a_small_state_that_points_outside_its_heap() {
    let leaky: PLeaky = Store::in_memory().unwrap().get_or_create("leaky").unwrap();
    *SMUGGLED.lock().unwrap() = "from outside".to_owned();
    leaky.smuggle().unwrap();
    leaky.snapshot().unwrap();
    let stats = leaky.stats();
    assert_eq!((stats.images, stats.checkpoints), (0, 1));
    assert!(stats.images_off.unwrap().contains("`foreign`"));
}

#[test]
fn clean_restarts_do_not_pile_up_what_skipped_fields_held() {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Caching {
        #[serde(skip)]
        cache: Vec<u8>,
    }
    #[persistent]
    impl Caching {
        fn warm(&mut self) {
            self.cache.resize(1 << 20, 1);
        }
    }
    let dir = temp_dir();
    for round in 0..3 {
        let caching: PCaching = Store::open(&dir).unwrap().get_or_create("it").unwrap();
        match round {
            0 => caching.snapshot().unwrap(),
            _ => assert_eq!(caching.recovery().source, Source::Image),
        }
        assert!(caching.stats().heap_bytes < 1 << 20);
        caching.warm().unwrap();
    }
}

#[test]
fn a_field_with_shared_ownership_turns_images_off_by_name() {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Sharing {
        guarded: Mutex<u8>,
        #[serde(skip)]
        _cache: Arc<u8>,
    }
    #[persistent]
    impl Sharing {}
    let bench = Bench::new();
    let sharing: PSharing = bench.store.get_or_create("sharing").unwrap();
    assert!(sharing.stats().images_off.unwrap().contains("`guarded`"));
    assert_eq!(
        bench
            .store
            .get_object::<PNotes>("notes")
            .unwrap()
            .stats()
            .images_off,
        None
    );
}

#[test]
fn an_image_that_a_writer_calls_off_is_no_failure_and_the_next_one_works() {
    use pronto_testkit::sim::{Device, SimDisk};

    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Canvas(Vec<u8>);
    #[persistent]
    impl Canvas {
        fn paint(&mut self, colour: u8) {
            self.0.resize(24 << 20, colour);
            self.0
                .iter_mut()
                .step_by(4096)
                .for_each(|dot| *dot = colour);
        }
        fn shrink(&mut self) {
            self.0 = vec![1];
        }
    }
    // Beside other tests, a thread that blocks signals for a moment could make the capture a fork.
    if child_role().is_none() {
        return drop(Child::spawn(&[&"alone"]).succeed());
    }
    let disk = SimDisk::new(Device::Block, 1);
    let store = Store::options()
        .simulated(disk.clone())
        .open("/store")
        .unwrap();
    let canvas: PCanvas = store.get_or_create("canvas").unwrap();
    canvas.paint(1).unwrap();
    // The image's first use of the disk lasts until a writer has touched the whole heap.
    let (writer, has_painted) = (canvas.clone(), AtomicBool::new(false));
    disk.before_each_step(move |_, _| {
        if !has_painted.swap(true, Ordering::Relaxed) {
            writer.paint(2).and_then(|()| writer.shrink()).unwrap();
        }
    });
    canvas.snapshot().unwrap();
    disk.clear_hook();
    let stats = canvas.stats();
    assert_eq!(
        (stats.images, stats.checkpoints, stats.images_off),
        (0, 1, None)
    );
    canvas.snapshot().unwrap();
    assert_eq!(canvas.stats().images, 1);
    store.close().unwrap();
    say("done");
}
