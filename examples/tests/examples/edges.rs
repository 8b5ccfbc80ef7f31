//! The `graph` example.

use std::thread;

use pronto::prelude::*;
use pronto_testkit::{Child, child_role, rounds, say, seed, temp_dir};

use crate::graph::PGraph;

/// Few, so that the threads meet.
const NODES: usize = 6;

fn update(graph: &PGraph, random: &mut fastrand::Rng) -> i64 {
    let (from, to, is_present) = (random.usize(..NODES), random.usize(..NODES), random.bool());
    let changed = graph.set_edge(from, to, is_present).unwrap().unwrap();
    i64::from(changed) * if is_present { 1 } else { -1 }
}

/// Counts the edges, and checks that each is in the lists of both its ends.
fn edges(graph: &PGraph) -> usize {
    let pairs = (0..NODES).flat_map(|from| (0..NODES).map(move |to| (from, to)));
    let graph = graph.read().unwrap();
    let is_edge = |&(from, to): &(usize, usize)| {
        let is_edge = graph.successors(from).unwrap().contains(&to);
        assert_eq!(graph.predecessors(to).unwrap().contains(&from), is_edge);
        is_edge
    };
    pairs.filter(is_edge).count()
}

fn open(store: pronto::Result<Store>) -> PGraph {
    let graph: PGraph = store.unwrap().get_or_create("graph").unwrap();
    graph.grow(NODES).unwrap();
    graph
}

#[test]
fn concurrent_updates_add_up_and_replay_to_the_same_graph() {
    let graph = &open(Store::in_memory());
    let mut random = pronto_testkit::rng();
    let added: i64 = thread::scope(|scope| {
        let threads = [(); 4].map(|()| {
            let mut random = random.fork();
            scope.spawn(move || (0..3000).map(|_| update(graph, &mut random)).sum::<i64>())
        });
        threads.map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(edges(graph) as i64, added);
    assert_eq!(graph.set_edge(0, NODES, true).unwrap(), None);
    assert_eq!(graph.stats().rollbacks, 0, "no two calls deadlocked");
    graph.verify().unwrap();
}

#[test]
fn a_kill_leaves_no_half_of_an_edge() {
    if let Some(role) = child_role() {
        let graph = &open(Store::open(&role[0]));
        let churn = |thread| {
            let mut random = fastrand::Rng::with_seed(seed() + thread);
            loop {
                (0..100).for_each(|_| _ = update(graph, &mut random));
                say("100 more");
            }
        };
        thread::scope(|scope| (0..3).for_each(|thread| _ = scope.spawn(move || churn(thread))));
    }
    let (dir, mut calls) = (temp_dir(), 0);
    for _ in 0..rounds(4) {
        let mut child = Child::spawn(&[&dir.path().display()]);
        (0..5).for_each(|_| assert!(child.hear().is_some()));
        calls += 100 * (5 + child.kill().len() as u64);
        let graph = open(Store::open(&dir));
        assert!(graph.stats().calls >= calls);
        assert!(edges(&graph) > 0);
    }
}
