//! The `kvserver`, `graph` and `votes` examples, compiled in from their sources.

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/graph.rs"]
mod graph;
#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/kvserver/main.rs"]
mod kvserver;
#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/votes.rs"]
mod votes;

mod edges;
mod expiry;
mod ranking;
mod serving;
