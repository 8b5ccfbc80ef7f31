//! What a node reports about itself and its cluster.

use serde::{Deserialize, Serialize};

/// One node's view of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Names this node's folder. A node that loses its folder gets another.
    pub id: u64,
    /// What the node is doing.
    pub role: Role,
    /// The latest election that it knows of.
    pub term: u64,
    /// The address of the leader that it last heard from.
    pub leader: Option<String>,
    /// How many entries its state holds. An entry is a batch of calls.
    pub applied: u64,
    /// How many entries its checkpoint holds.
    pub checkpoint: u64,
    /// The cluster's nodes, by address.
    pub members: Vec<Member>,
    /// Why it has stopped, or else why its last checkpoint failed.
    pub problem: Option<String>,
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    /// It orders the calls.
    Leader,
    /// It votes, and copies the leader's log.
    Follower,
    /// It is asking for votes.
    Candidate,
    /// It has no vote: it is waiting to be added, is catching up, or was removed.
    Learner,
    /// It has stopped, for the reason in [`Status::problem`].
    Stopped,
}

/// A node of the cluster, as another sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its [`Status::id`].
    pub id: u64,
    /// Where it is reached.
    pub address: String,
    /// Whether it counts towards a majority.
    pub voter: bool,
    /// How many entries it is known to have. Only the leader knows.
    pub entries: Option<u64>,
    /// Why the last attempt to reach it failed.
    pub problem: Option<String>,
}
