//! What a checkpoint or a digest cannot see: caches, free lists, and locks that a result shares.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use pronto::prelude::*;
use pronto::{Error, ReplayCheck};
use pronto_testkit::sim::{Device, SimDisk};
use serde::{Deserialize, Serialize};

use crate::assert_error;
use crate::divergence::{fresh_id, killed_after, manual, open};
use crate::shared::Bench;
use crate::sharing::Account;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Bank {
    total: u64,
    stamped: Option<SystemTime>,
    #[serde(skip)]
    first_seen: Option<SystemTime>,
}

#[persistent]
impl Bank {
    fn deposit(&mut self, amount: u64) -> u64 {
        self.first_seen.get_or_insert_with(pronto::now);
        self.total += amount;
        self.total
    }

    fn stamp_if_cold(&mut self) {
        self.stamped = self.first_seen.is_none().then(pronto::now);
    }
}

#[test]
fn a_replay_may_ask_for_a_time_that_was_not_logged_unless_that_reaches_the_state() {
    let after_warming = |call: fn(&PBank)| {
        killed_after(|bank: &PBank| {
            bank.deposit(1).unwrap();
            bank.checkpoint().unwrap();
            call(bank);
        })
    };
    let dir = after_warming(|bank| _ = bank.deposit(2).unwrap());
    let bank: PBank = open(&dir, ReplayCheck::Strict).unwrap();
    assert_eq!(
        (bank.read().unwrap().total, bank.recovery().divergence),
        (3, None)
    );

    let dir = after_warming(|bank| bank.stamp_if_cold().unwrap());
    assert_error!(
        open::<PBank>(&dir, ReplayCheck::Strict),
        ReplayFailed,
        "call 2",
        "now()"
    );
    let bank: PBank = open(&dir, ReplayCheck::Normal).unwrap();
    assert_eq!(bank.recovery().divergence.unwrap().method, "stamp_if_cold");
}

#[test]
fn a_reader_that_catches_up_notices_such_a_time_too() {
    let bench = Bench::with(manual());
    let bank: PBank = bench.store.get_or_create("it").unwrap();
    bank.deposit(1).unwrap();
    bank.checkpoint().unwrap();
    let reader = manual().read_only(true).replay_check(ReplayCheck::Strict);
    let copy: PBank = reader.open(&bench.dir).unwrap().get_object("it").unwrap();
    bank.stamp_if_cold().unwrap();
    assert_error!(copy.catch_up(), ReplayFailed, "now()");
}

/// Reuses the slot that was freed last, and forgets that order in a checkpoint, as `SlotMap` does.
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Slots {
    slots: Vec<Option<String>>,
    #[serde(skip)]
    freed: Vec<usize>,
}

#[persistent]
impl Slots {
    fn add(&mut self, text: &str) -> usize {
        let vacant = || self.slots.iter().position(Option::is_none);
        let key = self.freed.pop().or_else(vacant).unwrap_or(self.slots.len());
        self.slots.resize(self.slots.len().max(key + 1), None);
        self.slots[key] = Some(text.to_owned());
        key
    }

    fn add_fresh(&mut self) {
        self.slots.push(Some(fresh_id().to_string()));
    }

    fn remove(&mut self, key: usize) {
        self.slots[key] = None;
        self.freed.push(key);
    }
}

#[test]
fn a_free_list_that_a_checkpoint_reorders_is_reported_at_the_call_that_shows_it() {
    let dir = killed_after(|slots: &PSlots| {
        let keys = ["a", "b"].map(|text| slots.add(text).unwrap());
        keys.into_iter().for_each(|key| slots.remove(key).unwrap());
        slots.checkpoint().unwrap();
        slots.add("alice").unwrap();
    });
    let found = open::<PSlots>(&dir, ReplayCheck::Normal)
        .unwrap()
        .recovery()
        .divergence;
    assert_eq!(
        found.map(|it| (it.call, it.method)),
        Some((5, "add".to_owned()))
    );
}

/// The disk after a kill, with a checkpoint from the background between `first` and a reused slot.
fn killed_after_a_cheap_checkpoint(first: fn(&PSlots)) -> (SimDisk, Vec<Option<String>>) {
    let disk = SimDisk::new(Device::Block, 1);
    let store = Store::options().simulated(disk.clone()).open("/s").unwrap();
    let slots: PSlots = store.get_or_create("it").unwrap();
    first(&slots);
    let keys = ["a", "b"].map(|text| slots.add(text).unwrap());
    keys.into_iter().for_each(|key| slots.remove(key).unwrap());
    store.run_background();
    assert_eq!(slots.stats().checkpoints, 1);
    slots.add("last").unwrap();
    (disk.process_kill(), slots.read().unwrap().slots.clone())
}

#[test]
fn a_cheap_checkpoint_is_not_what_makes_a_replay_differ() {
    let (disk, acknowledged) = killed_after_a_cheap_checkpoint(|_| {});
    let options = manual().replay_check(ReplayCheck::Strict).simulated(disk);
    let slots: PSlots = options.open("/s").unwrap().get_object("it").unwrap();
    assert_eq!(slots.read().unwrap().slots, acknowledged);
}

#[test]
fn a_replay_from_further_back_never_overrules_the_checkpoint() {
    let (disk, acknowledged) = killed_after_a_cheap_checkpoint(|it| it.add_fresh().unwrap());
    let store = manual().simulated(disk).open("/s").unwrap();
    let slots: PSlots = store.get_object("it").unwrap();
    assert_eq!(slots.recovery().divergence.unwrap().method, "add");
    assert_eq!(slots.read().unwrap().slots[0], acknowledged[0]);
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Counters(BTreeMap<u8, Account>);

#[persistent]
impl Counters {
    fn counter(&mut self, key: u8) -> Account {
        self.0.entry(key).or_default().clone()
    }
}

#[test]
fn a_result_may_share_a_lock_that_the_caller_holds() {
    let bench = Bench::with(manual());
    let counters: PCounters = bench.store.get_or_create("it").unwrap();
    let counter = counters.counter(1).unwrap();
    let _held = counter.0.lock().unwrap();
    assert!(Arc::ptr_eq(&counter.0, &counters.counter(1).unwrap().0));
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Ids {
    ids: Vec<u64>,
    ballast: Vec<u8>,
}

#[persistent]
impl Ids {
    fn draw(&mut self) -> u64 {
        self.ballast.resize(5 << 20, 7);
        self.ids.push(fresh_id());
        self.ids[0]
    }
}

#[test]
fn an_image_from_before_a_rollback_that_differed_is_not_loaded() {
    let disk = SimDisk::new(Device::Block, 1);
    let store = manual().simulated(disk.clone()).open("/s").unwrap();
    let ids: PIds = store.get_or_create("it").unwrap();
    let first = ids.draw().unwrap();
    ids.snapshot().unwrap();
    // The rollback cannot read the image, which is whole again by the next start.
    let is_image = |path: &std::path::Path| path.parent().is_some_and(|it| it.ends_with("images"));
    let files = Vec::from_iter(disk.files().into_iter().filter(|(path, _)| is_image(path)));
    assert_eq!(!files.is_empty(), ids.stats().images_off.is_none());
    let flip = || {
        files
            .iter()
            .for_each(|(path, _)| _ = disk.flip_bit(path, 100))
    };
    flip();
    let aborted = ids.batch(|ids| ids.draw().and(Err::<(), _>(Error::aborted("no"))));
    assert_error!(aborted, Aborted);
    flip();
    let seen = ids.read().unwrap().ids.clone();
    assert_eq!(seen != [first], !files.is_empty());
    let killed = manual().simulated(disk.process_kill()).open("/s").unwrap();
    store.close().unwrap();
    let ids: PIds = killed.get_object("it").unwrap();
    assert_eq!(ids.read().unwrap().ids, seen);
}
