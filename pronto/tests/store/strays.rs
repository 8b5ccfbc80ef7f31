//! No image is published of a state that owns memory outside its heap, and only those are refused.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pronto::prelude::*;
use pronto::{Lock, Snapshots, Source};
use pronto_testkit::{Child, TempDir, child_role, eventually, files_ending, say, temp_dir};
use serde::{Deserialize, Serialize};

/// More elements than are walked while writers wait.
const MANY: usize = 40_000;

/// Declares a struct with a field for each way to own memory, and what makes each do so.
macro_rules! owners {
    ($($(#[$cfg:meta])? $field:ident: $ty:ty = |$it:ident| $fill:expr;)*) => {
        #[derive(Default, Serialize, Deserialize, Persistent)]
        struct Owners {
            $($(#[$cfg])? $field: $ty,)*
        }

        const FIELDS: &[&str] = &[$($(#[$cfg])? stringify!($field)),*];

        impl Owners {
            fn fill(&mut self, field: &str) {
                match field {
                    $($(#[$cfg])? stringify!($field) => {
                        let $it = &mut self.$field;
                        _ = $fill;
                    })*
                    _ => unreachable!(),
                }
            }
        }
    };
}

owners! {
    text: String = |it| it.reserve(8);
    path: std::path::PathBuf = |it| it.reserve(8);
    vec: Vec<u8> = |it| it.reserve(8);
    deque: VecDeque<u64> = |it| it.reserve(8);
    drained: VecDeque<u64> = |it| (it.extend(0..8), (0..8).for_each(|_| _ = it.pop_front()));
    wrapped: VecDeque<String> = |it| (it.push_front(String::new()), it.push_back("x".into()));
    binary_heap: BinaryHeap<u8> = |it| it.reserve(8);
    hash_map: HashMap<u8, String> = |it| it.reserve(8);
    hash_set: HashSet<u8> = |it| it.reserve(8);
    hashed_unit: HashSet<()> = |it| it.insert(());
    emptied_map: BTreeMap<u128, String> = |it| (it.insert(1, String::new()), it.remove(&1));
    emptied_set: BTreeSet<u8> = |it| (it.insert(1), it.remove(&1));
    sorted_unit: BTreeSet<()> = |it| it.insert(());
    leaves: BTreeMap<u8, u8> = |it| it.extend((0..50).map(|key| (key, 0)));
    list: LinkedList<u8> = |it| it.push_back(1);
    units: LinkedList<()> = |it| it.push_back(());
    boxed: Option<Box<u8>> = |it| it.insert(Box::new(1));
    lock: Option<Lock<u8>> = |it| it.insert(1.into());
    locked: Lock<Vec<u8>> = |it| it.get_mut().reserve(8);
    #[cfg(feature = "indexmap")]
    index_map: indexmap::IndexMap<u8, u8> = |it| it.reserve(8);
    #[cfg(feature = "indexmap")]
    index_set: indexmap::IndexSet<u8> = |it| it.reserve(8);
    #[cfg(feature = "serde_json")]
    json: serde_json::Map<String, serde_json::Value> = |it| it.insert(String::new(), true.into());
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Net {
    nodes: Vec<Option<Box<Owners>>>,
    buffers: Vec<Vec<u8>>,
    number: usize,
    #[serde(skip)]
    cache: Vec<u8>,
}

static PASSED_ON: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// As a dependency might that is parallel inside.
fn on_another_thread(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| drop(scope.spawn(work)));
}

impl Net {
    fn last(&mut self) -> &mut Owners {
        self.nodes.last_mut().unwrap().get_or_insert_default()
    }
}

#[persistent]
impl Net {
    fn grow(&mut self, nodes: usize) {
        self.nodes.resize_with(nodes, || None);
    }

    fn pad(&mut self, nodes: usize) {
        self.nodes.splice(..0, (1..nodes).map(|_| None));
    }

    fn fill(&mut self, field: &str) {
        self.last().fill(field);
    }

    fn fill_elsewhere(&mut self, field: &str) {
        let last = self.last();
        // These keep the blocks that they have, so that only an inner one is stray.
        last.leaves.insert(0, 0);
        last.wrapped.reserve(4);
        on_another_thread(|| last.fill(field));
    }

    fn give(&mut self) {
        PASSED_ON.lock().unwrap().reserve(8);
    }

    fn take(&mut self) {
        self.last().vec = std::mem::take(&mut PASSED_ON.lock().unwrap());
    }

    fn set_number(&mut self, number: usize) {
        self.number = number;
    }

    fn warm_elsewhere(&mut self) {
        on_another_thread(|| self.cache.resize(100, 1));
    }

    /// No scan can know this for a pointer. The child that calls it never uses or frees the block.
    fn point_nowhere(&mut self) {
        self.buffers.resize(MANY, Vec::new());
        if child_role().is_some() {
            let nowhere = std::ptr::without_provenance_mut(4096);
            // SAFETY: see above.
            *self.buffers.last_mut().unwrap() = unsafe { Vec::from_raw_parts(nowhere, 0, 8) };
        }
    }
}

fn open(dir: &TempDir, snapshots: Snapshots, nodes: usize) -> (Store, PNet) {
    let store = Store::options().snapshots(snapshots).open(dir).unwrap();
    let net: PNet = store.get_or_create("net").unwrap();
    net.grow(nodes).unwrap();
    (store, net)
}

#[track_caller]
fn assert_refused(net: &PNet, field: &str) {
    let stats = net.stats();
    let reason = stats.images_off.unwrap_or_default();
    assert!(reason.contains(&format!("`{field}`")), "{field}: {reason}");
    assert_eq!(stats.images, 0);
}

#[test]
fn each_kind_of_block_is_found_outside_the_heap_and_accepted_inside() {
    for nodes in [1, MANY] {
        let store = Store::in_memory().unwrap();
        let sound: PNet = store.get_or_create("sound").unwrap();
        sound.grow(nodes).unwrap();
        for (field, images) in FIELDS.iter().zip(1..) {
            let net: PNet = store.get_or_create(field).unwrap();
            net.grow(nodes).unwrap();
            net.fill_elsewhere(field).unwrap();
            net.snapshot().unwrap();
            assert_refused(&net, field);
            assert!(net.stats().checkpoints > 0);

            sound.fill(field).unwrap();
            sound.snapshot().unwrap();
            assert!(sound.stats().images >= images, "{:?}", sound.stats());
        }
    }
}

#[test]
fn a_block_of_another_objects_heap_is_stray_too() {
    let dirs = [temp_dir(), temp_dir()];
    let [(_, giver), (_, taker)] = (dirs.each_ref()).map(|dir| open(dir, Snapshots::Manual, MANY));
    giver.give().and_then(|()| taker.take()).unwrap();
    taker.snapshot().unwrap();
    assert_refused(&taker, "vec");
}

#[test]
fn a_refused_image_leaves_no_file_and_the_object_restarts_from_a_checkpoint() {
    for way in ["asked", "automatic", "closing"] {
        let dir = temp_dir();
        let snapshots = match way {
            "automatic" => Snapshots::AfterCalls(10),
            _ => Snapshots::Manual,
        };
        let (store, net) = open(&dir, snapshots, 1);
        net.fill_elsewhere("deque").unwrap();
        // Large enough for an image that nobody asked for.
        net.pad(16 * MANY).unwrap();
        match way {
            "asked" => net.snapshot().unwrap(),
            "automatic" => eventually("the stray pointer is found", || {
                net.set_number(1).unwrap();
                net.stats().images_off.is_some()
            }),
            _ => {}
        }
        store.close().unwrap();
        assert!(files_ending(&dir, ".pages").is_empty(), "{way}");
        let (_store, net) = open(&dir, Snapshots::Manual, 16 * MANY);
        assert_eq!(net.recovery().source, Source::Checkpoint);
        net.fill("drained").unwrap();
    }
}

#[test]
fn only_a_false_alarm_costs_a_fork_and_the_image_is_still_taken() {
    static FORKS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count() {
        FORKS.fetch_add(1, Relaxed);
    }
    if child_role().is_none() {
        return drop(Child::spawn(&[&"alone"]).succeed());
    }
    // SAFETY: the hook only changes an atomic.
    unsafe { libc::pthread_atfork(Some(count), None, None) };
    let (dir, block) = (temp_dir(), Box::new(0));
    let (store, net) = open(&dir, Snapshots::Manual, MANY);
    let image = || {
        net.snapshot().unwrap();
        (net.stats().images, FORKS.load(Relaxed))
    };
    assert_eq!(image(), (1, 0));
    net.set_number((&raw const *block).addr()).unwrap();
    assert_eq!(image(), (2, 1));
    net.warm_elsewhere().unwrap();
    assert_eq!(image(), (3, 2));
    store.close().unwrap();
    let (_store, net) = open(&dir, Snapshots::Manual, MANY);
    assert_eq!(net.recovery().source, Source::Image);
    assert_eq!(net.read().unwrap().number, (&raw const *block).addr());
    say("done");
}

#[test]
fn an_image_that_points_outside_its_heap_all_the_same_is_passed_over() {
    if let Some([dir]) = child_role().as_deref() {
        let net: PNet = Store::open(dir).unwrap().get_or_create("net").unwrap();
        net.point_nowhere().unwrap();
        net.snapshot().unwrap();
        assert_eq!(net.stats().images, 1);
        say("imaged");
        std::process::exit(0);
    }
    let dir = temp_dir();
    Child::spawn(&[&dir.path().display()]).succeed();
    // The second time shows that the first did not leave its heap behind.
    for read_only in [true, true, false] {
        let store = Store::options().read_only(read_only).open(&dir).unwrap();
        let net: PNet = store.get_object("net").unwrap();
        let reason = net.recovery().image_passed_over.unwrap();
        assert!(reason.contains("`buffers`"), "{reason}");
        assert_eq!(net.read().unwrap().buffers.len(), MANY);
    }
    assert!(files_ending(&dir, ".loading").is_empty());
}
