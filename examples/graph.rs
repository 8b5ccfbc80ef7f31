//! A directed graph as adjacency lists, whose edges many threads change at once.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::thread;

use clap::Parser;
use pronto::{Lock, prelude::*};
use serde::{Deserialize, Serialize};

/// Each edge is in two lists, and no reader or restart ever finds it in only one.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Graph {
    nodes: Vec<Lock<Node>>,
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Node {
    outgoing: BTreeSet<usize>,
    incoming: BTreeSet<usize>,
}

#[persistent]
impl Graph {
    /// Adds nodes until there are `count`. It takes `&mut self`, so it runs alone.
    pub fn grow(&mut self, count: usize) {
        let count = count.max(self.nodes.len());
        self.nodes.resize_with(count, Lock::default);
    }

    /// Adds or removes an edge, beside other calls. Returns whether that changed anything, or
    /// `None` if a node does not exist.
    #[op]
    pub fn set_edge(&self, from: usize, to: usize, is_present: bool) -> Option<bool> {
        let (source, target) = (self.nodes.get(from)?, self.nodes.get(to)?);
        // An operation keeps each lock until it commits. The lower goes first, so none deadlock.
        drop(self.nodes[from.min(to)].write());
        let set = |ends: &mut BTreeSet<usize>, end| match is_present {
            true => ends.insert(end),
            false => ends.remove(&end),
        };
        set(&mut source.write().outgoing, to);
        Some(set(&mut target.write().incoming, from))
    }

    /// The nodes that `node` has an edge to.
    pub fn successors(&self, node: usize) -> Option<BTreeSet<usize>> {
        Some(self.nodes.get(node)?.read().outgoing.clone())
    }

    /// The nodes that have an edge to `node`.
    pub fn predecessors(&self, node: usize) -> Option<BTreeSet<usize>> {
        Some(self.nodes.get(node)?.read().incoming.clone())
    }
}

#[derive(Parser)]
#[command(about = "Adds and removes random edges of a stored graph, on several threads")]
struct Arguments {
    /// The folder that holds the graph
    #[arg(long, value_name = "DIR")]
    store: PathBuf,
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    nodes: u32,
    #[arg(long, default_value_t = 4)]
    threads: u8,
    /// The updates that each thread makes
    #[arg(long, default_value_t = 100_000)]
    updates: u64,
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let nodes = arguments.nodes as usize;
    let graph: PGraph = Store::open(&arguments.store)?.get_or_create("graph")?;
    graph.grow(nodes)?;
    let report = |when: &str| {
        let graph = graph.read()?;
        let degrees = graph.nodes.iter().map(|node| node.read().outgoing.len());
        println!("{} edges {when}", degrees.sum::<usize>());
        anyhow::Ok(())
    };
    report("before")?;
    let node = || fastrand::usize(..nodes);
    let update = |_| graph.set_edge(node(), node(), fastrand::bool()).map(drop);
    thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| (0..arguments.updates).try_for_each(update));
        let mut threads = Vec::from_iter((0..arguments.threads).map(spawn)).into_iter();
        threads.try_for_each(|thread| thread.join().expect("no update panics"))
    })?;
    report("after")?;
    let (from, to) = (graph.successors(0)?, graph.predecessors(0)?);
    let (from, to) = (from.unwrap_or_default(), to.unwrap_or_default());
    println!("node 0 has {} out and {} in", from.len(), to.len());
    Ok(())
}
