//! The messages. A connection opens with a [`Hello`] and an [`Answer`]. A client then sends
//! [`Request`]s and gets more answers in any order; a node sends [`Order`]s and waits for each [`Report`].

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::consensus::{Ballot, NodeId, Position};
use crate::entry::Tag;
use crate::error::Outcome;
use crate::machine::transfer::Heading;
use crate::schema::Schema;

/// The most requests that one connection may have unanswered.
pub const WINDOW: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Hello {
    Client {
        /// `None` if it will call no method.
        schema: Option<Schema>,
        /// Otherwise any node will do, and reads are stale.
        wants_leader: bool,
    },
    Node {
        cluster: u64,
        from: NodeId,
        /// `None` asks whoever listens to join the cluster.
        to: Option<NodeId>,
        schema: Schema,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Welcome {
    pub id: NodeId,
    pub cluster: Option<u64>,
    /// How many entries are applied.
    pub applied: u64,
    /// A node that says nothing for this long should be given up.
    pub patience: Duration,
    pub addresses: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    Welcome(Welcome),
    /// It will not serve this program.
    Refused(String),
    /// It cannot serve now, and closes the connection. Try the leader, if it knows one.
    Elsewhere(Option<String>),
    /// It is alive, and has applied this many entries.
    Pulse(u64),
    /// The outcome of the request with this serial number.
    Done(u64, Outcome),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request<A>(pub Tag, pub A);

#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    /// An operation, by its place in the order of names, and its arguments.
    Call(u16, Vec<u8>),
    /// A read, by its place in the client's schema, and its arguments.
    Read(u16, Vec<u8>),
    Add(String),
    Remove(String),
    Status,
}

impl Ask {
    pub fn size(&self) -> usize {
        match self {
            Self::Call(_, args) | Self::Read(_, args) => args.len(),
            Self::Add(address) | Self::Remove(address) => address.len(),
            Self::Status => 0,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Append {
        ballot: Ballot,
        after: Option<Position>,
        committed: Option<Position>,
        entries: Vec<Vec<u8>>,
    },
    Vote {
        ballot: Ballot,
        last: Option<Position>,
    },
    /// Chunks follow, each a message of bytes.
    Snapshot { ballot: Ballot, heading: Heading },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    Appended,
    Conflict,
    Outvoted(Ballot),
    Voted {
        ballot: Ballot,
        last: Option<Position>,
        granted: bool,
    },
    Installed(Ballot),
    Failed(String),
}
