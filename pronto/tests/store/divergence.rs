//! A replay that goes otherwise than its calls stops, or says so and keeps its files.

use std::collections::{BTreeMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use pronto::prelude::*;
use pronto::{Error, Lock, Options, ReplayCheck, Result, Snapshots};
use pronto_testkit::{Child, TempDir, child_role, contents, copy_dir, eventually, say, temp_dir};
use serde::{Deserialize, Serialize};

use crate::assert_error;
use crate::shared::Bench;

/// As a helper that makes a UUID, it never gives the same twice.
pub fn fresh_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

#[derive(Clone, Debug, PartialEq)]
struct NoSuchUser;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Shop {
    orders: BTreeMap<u64, u32>,
    visits: u32,
}

#[persistent]
impl Shop {
    fn sign_up(&mut self) -> u64 {
        let id = fresh_id();
        self.orders.insert(id, 0);
        id
    }

    fn order(&mut self, user: u64) -> Result<(), NoSuchUser> {
        *self.orders.get_mut(&user).ok_or(NoSuchUser)? += 1;
        Ok(())
    }

    fn order_or_panic(&mut self, user: u64) {
        self.visits += 100;
        self.order(user).expect("the user exists");
    }

    fn visit(&mut self) -> u32 {
        self.visits += 1;
        self.visits
    }

    #[allow(deprecated, reason = "the order is the point")]
    fn shuffled(&mut self) -> (Vec<u64>, Vec<u8>) {
        let numbers: HashSet<u64> = (0..200).collect();
        (
            numbers.iter().copied().collect(),
            numbers.iter().map(|&it| it as u8).collect(),
        )
    }

    #[op(allow_nondeterminism)]
    fn ticket(&mut self) -> Result<u64, u64> {
        Some(fresh_id())
            .filter(|id| id % 2 == 0)
            .ok_or_else(fresh_id)
    }

    fn stamp(&mut self) -> u64 {
        fresh_id()
    }
}

pub fn manual() -> Options {
    Store::options().snapshots(Snapshots::Manual)
}

/// The files that a kill leaves after `calls`.
pub fn killed_after<H: Handle<State: Default>>(calls: impl FnOnce(&H)) -> TempDir {
    let (bench, dir) = (Bench::with(manual()), temp_dir());
    calls(&bench.store.get_or_create("it").unwrap());
    bench.store.sync().unwrap();
    copy_dir(&bench.dir, &dir);
    bench.store.remove_object("it").unwrap();
    dir
}

pub fn open<H: Handle>(dir: impl AsRef<std::path::Path>, check: ReplayCheck) -> Result<H> {
    manual().replay_check(check).open(dir)?.get_object("it")
}

fn abort(shop: &PShop) {
    let aborted = shop.batch(|shop| shop.visit().and(Err::<(), _>(Error::aborted("no"))));
    assert_error!(aborted, Aborted);
}

#[test]
fn another_result_is_reported_with_the_files_kept_and_the_state_then_stays() {
    let dir = killed_after(|shop: &PShop| {
        shop.visit().unwrap();
        shop.batch(|shop| shop.sign_up().and_then(|_| shop.sign_up()))
            .unwrap();
    });
    let (shop, again): (PShop, _) = (open(&dir, ReplayCheck::Normal).unwrap(), temp_dir());
    let found = shop.recovery().divergence.unwrap();
    assert_eq!((found.call, &*found.method, found.calls), (2, "sign_up", 2));
    assert_eq!(shop.stats().divergence.as_ref(), Some(&found));

    copy_dir(&dir, &again);
    let second: PShop = open(&again, ReplayCheck::Strict).unwrap();
    assert_eq!(*second.read().unwrap(), *shop.read().unwrap());
    drop(shop);
    let kept = Store::options()
        .read_only(true)
        .open(found.kept.unwrap())
        .unwrap();
    let replayed: PShop = kept.get_object("it").unwrap();
    assert_eq!(replayed.recovery().replayed, 2);
    assert_eq!(replayed.recovery().divergence.unwrap().kept, None);
}

#[test]
fn a_success_that_now_fails_or_panics_stops_recovery_and_changes_no_file() {
    type Order = fn(&PShop, u64);
    let orders: [(_, Order, _); 2] = [
        (
            "`order`",
            |shop, id| shop.order(id).unwrap().unwrap(),
            "now returned `Err`",
        ),
        (
            "`order_or_panic`",
            |shop, id| shop.order_or_panic(id).unwrap(),
            "it panicked",
        ),
    ];
    for (method, order, reason) in orders {
        let dir = killed_after(|shop: &PShop| {
            order(shop, shop.sign_up().unwrap());
            shop.visit().unwrap();
        });
        let before = contents(&dir);
        let refused = open::<PShop>(&dir, ReplayCheck::Normal);
        assert_error!(
            refused,
            ReplayFailed,
            "call 2",
            method,
            reason,
            "ReplayCheck::Lenient"
        );
        let reader = Store::options().read_only(true).open(&dir).unwrap();
        assert_error!(reader.get_object::<PShop>("it"), ReplayFailed, "call 2");
        assert!(contents(&dir) == before);

        let shop: PShop = open(&dir, ReplayCheck::Lenient).unwrap();
        assert_eq!(shop.read().unwrap().visits, 1, "no half of a call is left");
        let found = shop.recovery().divergence.unwrap();
        assert!(found.calls >= 2 && found.kept.unwrap().is_dir());
    }
}

#[test]
fn a_strict_check_stops_at_any_difference_but_order_and_what_is_allowed() {
    let dir = killed_after(|shop: &PShop| _ = shop.stamp().unwrap());
    let before = contents(&dir);
    assert_error!(
        open::<PShop>(&dir, ReplayCheck::Strict),
        ReplayFailed,
        "call 1",
        "`stamp`"
    );
    assert!(contents(&dir) == before);

    let dir = killed_after(|shop: &PShop| {
        shop.shuffled().unwrap();
        (0..20).for_each(|_| _ = shop.ticket().unwrap());
    });
    let recovery = open::<PShop>(&dir, ReplayCheck::Strict).unwrap().recovery();
    assert_eq!((recovery.replayed, recovery.divergence), (21, None));
}

#[test]
fn a_rollback_that_goes_otherwise_says_so_and_keeps_a_bounded_number_of_copies() {
    let bench = Bench::with(manual());
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    let mut kept = HashSet::new();
    for call in 1..=5 {
        shop.sign_up().unwrap();
        abort(&shop);
        let found = shop.stats().divergence.unwrap();
        assert_eq!((found.call, found.calls), (call, 1));
        kept.insert(found.kept.unwrap());
        let killed = bench.after_kill::<PShop>("it").unwrap();
        assert_eq!(*killed.read().unwrap(), *shop.read().unwrap());
    }
    assert!(kept.len() == 3 && kept.iter().all(|store| store.is_dir()));
    bench.store.close().unwrap();
}

#[test]
fn a_rollback_that_is_left_to_a_read_gets_its_checkpoint_too() {
    let bench = Bench::with(manual());
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    shop.sign_up().unwrap();
    eventually("the sync", || shop.stats().synced_calls == 1);
    let batch = || shop.batch::<()>(|shop| panic!("after {:?}", shop.visit()));
    std::panic::catch_unwind(batch).unwrap_err();
    assert_eq!(shop.read().unwrap().visits, 0);
    eventually("the checkpoint", || shop.stats().checkpoints == 1);
}

#[test]
fn a_rollback_that_fails_leaves_every_file_and_fails_the_close() {
    let bench = Bench::with(manual());
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    bench.store.remove_object("notes").unwrap();
    shop.order(shop.sign_up().unwrap()).unwrap().unwrap();
    bench.store.sync().unwrap();
    let before = contents(&bench.dir);
    abort(&shop);
    assert_error!(shop.read(), ReplayFailed, "call 2", "`order`");
    assert_error!(shop.checkpoint(), ReplayFailed);
    assert_error!(bench.store.close(), ReplayFailed, "call 2");
    assert!(contents(&bench.dir) == before);
}

#[test]
fn a_reader_that_catches_up_gives_the_same_two_answers() {
    let bench = Bench::with(manual());
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    let reader = Store::options().read_only(true).open(&bench.dir).unwrap();
    let copy: PShop = reader.get_object("it").unwrap();
    let id = shop.sign_up().unwrap();
    copy.catch_up().unwrap();
    assert_eq!(copy.stats().divergence.unwrap().method, "sign_up");
    shop.order(id).unwrap().unwrap();
    assert_error!(copy.catch_up(), ReplayFailed, "call 2");
    shop.checkpoint().unwrap();
    assert_eq!(*copy.read().unwrap(), *shop.read().unwrap());
}

#[test]
fn verify_lets_a_result_vary_while_the_state_does_not() {
    let bench = Bench::with(manual());
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    shop.stamp().unwrap();
    shop.verify().unwrap();
    shop.order(shop.sign_up().unwrap()).unwrap().unwrap();
    assert_error!(shop.verify(), Diverged, "call 1, to `stamp`");
}

#[test]
fn a_scheduled_scrub_verifies_on_request_and_saves_the_live_state() {
    let options = manual().scrub_every(Duration::from_millis(20));
    let bench = Bench::with(options.scrub_verifies(true));
    let shop: PShop = bench.store.get_or_create("it").unwrap();
    shop.sign_up().unwrap();
    eventually("a checkpoint", || shop.stats().checkpoints > 0);
    eventually("the report", || shop.stats().background_error.is_some());
    assert_error!(bench.store.sync(), Diverged, "`sign_up`");
    let killed = bench.after_kill::<PShop>("it").unwrap();
    assert_eq!(*killed.read().unwrap(), *shop.read().unwrap());
}

#[test]
fn findings_are_printed_with_no_subscriber() {
    if let Some(role) = child_role() {
        let file = std::fs::File::create(&role[0]).unwrap();
        // SAFETY: both descriptors are open.
        unsafe { libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&file), 2) };
        let dir = killed_after(|shop: &PShop| _ = shop.stamp().unwrap());
        open::<PShop>(&dir, ReplayCheck::Normal)
            .unwrap()
            .sign_up()
            .unwrap();
        return say("done");
    }
    let dir = temp_dir();
    let path = dir.path().join("stderr");
    Child::spawn(&[&path.display()]).succeed();
    let text = std::fs::read_to_string(path).unwrap();
    for part in [
        "call 1 of \"it\", to `stamp`",
        "replayed-1",
        "allow_nondeterminism",
    ] {
        assert!(text.contains(part), "{text}");
    }
    assert_eq!(
        text.contains("a crash would have changed"),
        cfg!(debug_assertions),
        "{text}"
    );
}

#[derive(Default, Serialize, Deserialize, Persistent)]
#[persistent(name = "Shop")]
struct ShopWithId {
    orders: BTreeMap<u64, u32>,
    visits: u32,
    #[serde(default = "fresh_id")]
    id: u64,
}

#[persistent]
impl ShopWithId {}

#[test]
fn the_generated_default_of_a_new_field_is_stored_before_anyone_sees_it() {
    let (dir, killed) = (killed_after(|_: &PShop| {}), temp_dir());
    let first: PShopWithId = open(&dir, ReplayCheck::Strict).unwrap();
    copy_dir(&dir, &killed);
    let second: PShopWithId = open(&killed, ReplayCheck::Strict).unwrap();
    assert_eq!(first.read().unwrap().id, second.read().unwrap().id);
    assert_eq!(
        [first.stats().checkpoints, second.stats().checkpoints],
        [1, 0]
    );
}

/// Makes calls overlap where they can, by a wait between an effect and its commit.
fn dawdle(id: u64) {
    if id.is_multiple_of(8) {
        std::thread::sleep(Duration::from_micros(200));
    }
}

macro_rules! orders {
    ($name:ident, $counter:ty, |$next:ident| $draw:expr) => {
        #[derive(Default, Serialize, Deserialize, Persistent)]
        struct $name {
            next: $counter,
            shards: [Lock<BTreeMap<u64, u64>>; 8],
        }

        #[persistent]
        impl $name {
            #[op]
            fn place(&self, what: u64) -> u64 {
                let $next = &self.next;
                let id = $draw;
                dawdle(id);
                self.shards[id as usize % 8].write().insert(id, what);
                id
            }
        }
    };
}

orders!(ByAtomic, AtomicU64, |next| next.fetch_add(1, SeqCst));
orders!(ByMutex, Mutex<u64>, |next| {
    let mut next = next.lock().unwrap();
    *next += 1;
    *next
});

#[test]
fn ids_from_an_atomic_or_a_mutex_in_concurrent_calls_are_the_same_after_a_kill() {
    fn check<H: Handle<State: Default>>(place: fn(&H, u64) -> Result<u64>) {
        let dir = killed_after(|orders: &H| {
            std::thread::scope(|scope| {
                for thread in 0..4 {
                    scope.spawn(move || {
                        (0..200).try_for_each(|n| place(orders, thread * 200 + n).map(drop))
                    });
                }
            });
            orders.verify().unwrap();
        });
        assert_eq!(
            open::<H>(&dir, ReplayCheck::Strict)
                .unwrap()
                .recovery()
                .replayed,
            800
        );
    }
    check(PByAtomic::place);
    check(PByMutex::place);
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Diver(u64);

/// Takes about a megabyte of stack for each level, and touches little of it.
fn dive(levels: u64) -> u64 {
    let frame = std::mem::MaybeUninit::<[u8; 1 << 20]>::uninit();
    std::hint::black_box(&frame);
    let depth = if levels == 0 { 0 } else { dive(levels - 1) + 1 };
    std::hint::black_box(&frame);
    depth
}

#[persistent]
impl Diver {
    fn dive(&mut self, levels: u64) {
        self.0 += dive(levels);
    }

    fn fail(&mut self) {
        std::panic::resume_unwind(Box::new("quietly"));
    }
}

#[test]
fn a_replay_has_at_least_the_stack_that_the_call_had() {
    for (stack, levels) in [(32 << 20, 12), (700 << 20, 300)] {
        let dir = killed_after(|diver: &PDiver| {
            let thread = std::thread::Builder::new().stack_size(stack);
            std::thread::scope(|scope| {
                _ = thread.spawn_scoped(scope, || diver.dive(levels).unwrap())
            });
            assert_error!(diver.fail(), Panicked);
            assert_eq!(diver.read().unwrap().0, levels);
        });
        let diver: PDiver = open(&dir, ReplayCheck::Strict).unwrap();
        assert_eq!(diver.read().unwrap().0, levels);
    }
}
