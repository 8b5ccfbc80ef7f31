//! Time, random numbers, and finding operations that do not replay.

use std::collections::{HashMap, HashSet};
use std::fmt::Write as _;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};
use tracing::span::{Attributes, Id, Record};

use crate::assert_error;
use crate::shared::Bench;

static GLOBAL: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Dice {
    times: Vec<SystemTime>,
    numbers: Vec<u64>,
    sets: HashMap<u64, HashSet<u64>>,
}

#[persistent]
impl Dice {
    fn roll(&mut self) {
        self.times.extend([pronto::now(), pronto::now()]);
        self.numbers.extend([pronto::random(), pronto::random()]);
    }

    fn fill(&mut self) {
        self.sets = (0..40).map(|key| (key, (0..40).collect())).collect();
    }

    #[expect(deprecated, reason = "the order is meant to leak")]
    fn copy_in_hash_order(&mut self) {
        self.numbers = self.sets.keys().copied().collect();
    }

    fn copy_global(&mut self) {
        self.numbers.push(GLOBAL.fetch_add(1, Ordering::Relaxed));
    }
}

fn dice(bench: &Bench) -> PDice {
    bench.store.get_or_create("dice").unwrap()
}

#[test]
fn replay_sees_the_same_time_and_random_numbers() {
    let (bench, start) = (Bench::new(), SystemTime::now());
    dice(&bench).roll().unwrap();
    dice(&bench)
        .batch(|dice| dice.roll().and_then(|()| dice.roll()))
        .unwrap();
    let live = dice(&bench).read().unwrap().clone();
    assert!(live.times[0] == live.times[1] && (start..=SystemTime::now()).contains(&live.times[0]));
    assert_eq!(live.numbers.iter().collect::<HashSet<_>>().len(), 6);
    assert_eq!(
        *bench.after_kill::<PDice>("dice").unwrap().read().unwrap(),
        live
    );
}

#[test]
fn verify_ignores_hash_order_and_reports_a_method_that_depends_on_it() {
    let bench = Bench::new();
    dice(&bench).fill().unwrap();
    dice(&bench).verify().unwrap();
    dice(&bench).copy_in_hash_order().unwrap();
    assert_error!(dice(&bench).verify(), Diverged, "dice", "checkpoint()");

    let live = dice(&bench).read().unwrap().clone();
    dice(&bench).checkpoint().unwrap();
    dice(&bench).verify().unwrap();
    assert_eq!(
        *bench.after_kill::<PDice>("dice").unwrap().read().unwrap(),
        live
    );
}

#[test]
fn verify_reports_a_method_that_depends_on_a_global() {
    let bench = Bench::new();
    dice(&bench).copy_global().unwrap();
    assert_error!(dice(&bench).verify(), Diverged);
}

/// Collects the text of events.
struct Events(Arc<Mutex<String>>);

impl tracing::Subscriber for Events {
    fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &tracing::Event<'_>) {
        let mut text = self.0.lock().unwrap();
        event.record(
            &mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                _ = write!(text, "{value:?} ")
            },
        );
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn recovery_and_snapshots_are_traced_and_a_debug_build_warns_of_divergence_on_close() {
    if pronto_testkit::child_role().is_none() {
        // Which events are on is cached for the whole process.
        return drop(pronto_testkit::Child::spawn(&[&"alone"]).succeed());
    }
    let text = Arc::new(Mutex::new(String::new()));
    tracing::subscriber::set_global_default(Events(text.clone())).unwrap();
    let bench = Bench::new();
    dice(&bench).copy_global().unwrap();
    bench.store.close().unwrap();
    let text = text.lock().unwrap();
    assert!(
        text.contains("opened \"dice\"") && text.contains("wrote a checkpoint"),
        "{text}"
    );
    assert_eq!(
        text.contains("a crash would have changed"),
        cfg!(debug_assertions),
        "{text}"
    );
    pronto_testkit::say("done");
}
