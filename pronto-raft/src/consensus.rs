//! openraft's small types, and the plain forms in which they are stored and sent.
//!
//! No openraft type is ever serialised, so its releases cannot change our files or our protocol.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{CommittedLeaderId, LogIdOptionExt};
use serde::{Deserialize, Serialize};

/// Drawn at random when a node's folder is made. A node that lost its votes and its log has lost
/// this too, so it cannot be taken for the voter that it was.
pub type NodeId = u64;
pub type Metrics = openraft::RaftMetrics<NodeId, String>;
pub type LogId = openraft::LogId<NodeId>;
pub type Vote = openraft::Vote<NodeId>;
pub type Membership = openraft::Membership<NodeId, String>;

/// How many entries a log holds that ends with `last`. It is also that entry's call number, since
/// Raft counts from 0 and segments from 1.
pub fn count(last: Option<LogId>) -> u64 {
    last.next_index()
}

/// A log id: the term, the leader and the index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position(pub u64, pub NodeId, pub u64);

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self(id.leader_id.term, id.leader_id.node_id, id.index)
    }
}

impl From<Position> for LogId {
    fn from(Position(term, leader, index): Position) -> Self {
        Self::new(CommittedLeaderId::new(term, leader), index)
    }
}

/// A vote: the term, the candidate, and whether it is known to have won.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot(pub u64, pub NodeId, pub bool);

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        Self(vote.leader_id.term, vote.leader_id.node_id, vote.committed)
    }
}

impl From<Ballot> for Vote {
    fn from(Ballot(term, candidate, committed): Ballot) -> Self {
        Self {
            committed,
            ..Self::new(term, candidate)
        }
    }
}

/// A membership.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// One set, or the old and the new while they change.
    pub voters: Vec<BTreeSet<NodeId>>,
    pub addresses: BTreeMap<NodeId, String>,
}

impl Members {
    /// A cluster of one.
    pub fn only(id: NodeId, address: String) -> Self {
        Self {
            voters: vec![[id].into()],
            addresses: [(id, address)].into(),
        }
    }
}

impl From<&Membership> for Members {
    fn from(membership: &Membership) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            addresses: membership
                .nodes()
                .map(|(&id, address)| (id, address.clone()))
                .collect(),
        }
    }
}

impl From<Members> for Membership {
    fn from(members: Members) -> Self {
        Self::new(members.voters, members.addresses)
    }
}
