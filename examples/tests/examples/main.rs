//! The `kvserver`, `graph` and `votes` examples, compiled in from their sources.

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../graph.rs"]
mod graph;
#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../kvserver/main.rs"]
mod kvserver;
#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../votes.rs"]
mod votes;

mod edges;
mod expiry;
mod ranking;
mod serving;
