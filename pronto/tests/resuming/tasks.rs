//! Resumable tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::catch_unwind;
use std::sync::{Barrier, Mutex};

use pronto::{Error, Step, StepId, Task, prelude::*};
use pronto_testkit::sim::{Device, SimDisk};
use pronto_testkit::{Child, child_role, rng, say, seed, temp_dir};
use serde::{Deserialize, Serialize};

use crate::hang;

const THREADS: usize = 3;

/// Visits each node of a binary tree. The children of node `n` are `2n` and `2n + 1`.
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Walk {
    end: u32,
    visited: Vec<u32>,
    task: Task<u32>,
}

#[persistent]
impl Walk {
    fn start(&mut self, roots: Vec<u32>, end: u32) {
        (self.task, self.end) = (Task::from_iter(roots), end);
    }

    fn visit(&mut self, step: StepId) {
        if let Some(node) = self.task.finish(step) {
            self.visited.push(node);
            self.task.extend(2 * node..self.end.min(2 * node + 2));
        }
    }
}

impl PWalk {
    /// Runs the task, with `effect` before each visit.
    fn run(&self, threads: usize, effect: impl Fn(&Step<'_, u32>) + Sync) -> pronto::Result<()> {
        let work = |step: Step<'_, u32>| {
            effect(&step);
            self.visit(step.id())
        };
        self.run_task(threads, |walk| &walk.task, work)
    }

    /// The keys of the steps that are left, which it runs.
    fn keys(&self) -> Vec<u128> {
        let keys = Mutex::new(Vec::new());
        let note = |step: &Step<'_, u32>| keys.lock().unwrap().push(step.key().unwrap());
        self.run(1, note).unwrap();
        keys.into_inner().unwrap()
    }
}

fn open(store: pronto::Result<Store>) -> PWalk {
    store.unwrap().get_or_create("walk").unwrap()
}

fn started(store: pronto::Result<Store>, roots: &[u32], end: u32) -> PWalk {
    let walk = open(store);
    walk.start(roots.to_vec(), end).unwrap();
    walk
}

#[test]
fn across_kills_each_change_happens_once_and_each_effect_keeps_its_key() {
    const END: u32 = 1000;
    if let Some(role) = child_role() {
        let effect = |step: &Step<'_, u32>| say(format!("{} {}", **step, step.key().unwrap()));
        return open(Store::open(&role[0])).run(THREADS, effect).unwrap();
    }
    let (dir, mut random, mut effects) = (temp_dir(), rng(), Vec::new());
    drop(started(Store::open(&dir), &[1], END));
    for _ in 0..10 {
        let mut child = Child::spawn(&[&dir.path().display()]);
        effects.extend((0..random.usize(1..60)).map_while(|_| child.hear()));
        effects.extend(child.kill());
    }
    effects.extend(Child::spawn(&[&dir.path().display()]).end().1);

    let mut visited = open(Store::open(&dir)).read().unwrap().visited.clone();
    visited.sort_unstable();
    assert_eq!(visited, Vec::from_iter(1..END));
    let pairs = BTreeSet::from_iter(effects.iter().map(|line| line.split_once(' ').unwrap()));
    let by_key = BTreeMap::from_iter(pairs.iter().map(|(node, key)| (key, node)));
    assert_eq!([pairs.len(), by_key.len()], [visited.len(); 2]);
}

#[test]
fn every_thread_goes_on_with_an_interrupted_step() {
    if let Some(role) = child_role() {
        let effect = |step: &Step<'_, u32>| {
            if **step % 2 == 1 {
                say(format!("{} {}", **step, step.key().unwrap()));
                hang();
            }
        };
        return open(Store::open(&role[0])).run(THREADS, effect).unwrap();
    }
    let dir = temp_dir();
    drop(started(Store::open(&dir), &Vec::from_iter(1..20), 0));
    let [first, second] = [(); 2].map(|()| {
        let mut child = Child::spawn(&[&dir.path().display()]);
        BTreeSet::from_iter((0..THREADS).map(|_| child.hear().unwrap()))
    });
    assert_eq!((first.len(), &first), (THREADS, &second));
    assert_eq!(open(Store::open(&dir)).read().unwrap().visited.len(), 2);
}

#[test]
fn a_key_survives_a_power_cut_and_no_other_task_has_it() {
    let open_on = |disk: &SimDisk| Store::options().simulated(disk.clone()).open("/store");
    let disk = SimDisk::new(Device::Block, seed());
    let walk = started(open_on(&disk), &[1], 0);
    let cuts = Mutex::new(Vec::new());
    let effect = |step: &Step<'_, u32>| {
        let key = step.key().unwrap();
        *cuts.lock().unwrap() = Vec::from_iter((0..10).map(|_| (key, disk.power_cut())));
    };
    walk.run(1, effect).unwrap();
    for (key, disk) in cuts.into_inner().unwrap() {
        let walk = open(open_on(&disk));
        assert_eq!(walk.keys(), [key]);
        walk.start(vec![1], 0).unwrap();
        assert_ne!(walk.keys(), [key]);
    }
}

#[test]
fn idle_threads_take_the_steps_that_a_running_one_adds() {
    let walk = started(Store::in_memory(), &[1], 4);
    let both = Barrier::new(2);
    let meet = |step: &Step<'_, u32>| _ = (**step > 1).then(|| both.wait());
    walk.run(2, meet).unwrap();
    assert_eq!(walk.read().unwrap().visited.len(), 3);
}

#[test]
fn two_runs_at_once_change_the_state_once() {
    let walk = started(Store::in_memory(), &[1], 0);
    let both = Barrier::new(2);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| walk.run(1, |_| _ = both.wait()).unwrap());
        }
    });
    assert_eq!(walk.read().unwrap().visited, [1]);
}

#[test]
fn an_error_or_a_panic_ends_the_run_and_leaves_its_step_to_the_next() {
    let walk = started(Store::in_memory(), &[1], 8);
    let work = |step: Step<'_, u32>| {
        anyhow::ensure!(*step != 2, "not two");
        Ok(walk.visit(step.id())?)
    };
    let failed = walk.run_task(THREADS, |walk| &walk.task, work);
    assert_eq!(failed.unwrap_err().to_string(), "not two");
    catch_unwind(|| walk.run(THREADS, |step| assert_ne!(**step, 2))).unwrap_err();
    assert!(walk.read().unwrap().task.remaining() > 0);
    walk.run(THREADS, |_| {}).unwrap();
    let walk = walk.read().unwrap();
    assert_eq!((walk.visited.len(), walk.task.remaining()), (7, 0));
}

#[test]
fn a_run_that_could_never_end_is_refused() {
    let walk = started(Store::in_memory(), &[1], 0);
    let unfinished = walk.run_task(THREADS, |walk| &walk.task, |_| Ok(()));
    assert!(matches!(unfinished, Err(Error::InvalidInput { .. })));
    let no_threads = walk.run(0, |_| {});
    assert!(matches!(no_threads, Err(Error::InvalidInput { .. })));
    let in_batch = walk.batch(|walk| walk.run(THREADS, |_| {}));
    assert!(matches!(in_batch, Err(Error::Deadlock { .. })));
    let _guard = walk.read().unwrap();
    let reading = walk.run(THREADS, |_| {});
    assert!(matches!(reading, Err(Error::Deadlock { .. })));
}
