//! What a node keeps in its manifest, beside the names of its files.

use pronto_files::journal::Manifest;
use serde::{Deserialize, Serialize};

use super::sessions::Sessions;
use crate::consensus::{self, LogId, Members, NodeId, Position};
use crate::error::{Error, Result};
use crate::value;

/// The tag is the version of the format.
#[derive(Serialize, Deserialize)]
enum Stored<R> {
    V1(R),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub id: NodeId,
    /// Random, and drawn by the founder. `None` until the node is first added to a cluster.
    pub cluster: Option<u64>,
    /// The latest term, and the node that got this one's vote in it.
    pub vote: Option<(u64, NodeId)>,
    /// What goes with the manifest's checkpoint.
    pub summary: Summary,
}

/// All that applying entries builds up, other than the state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The last entry applied. Before the first there is no state.
    pub last: Option<Position>,
    pub members: Members,
    /// The entry that set `members`.
    pub members_since: Option<Position>,
    pub sessions: Sessions,
}

impl Summary {
    pub fn last_id(&self) -> Option<LogId> {
        self.last.map(LogId::from)
    }

    /// How many entries it holds.
    pub fn count(&self) -> u64 {
        consensus::count(self.last_id())
    }

    /// The copy that goes with a checkpoint.
    pub fn for_checkpoint(&self) -> Self {
        Self {
            members: self.members.clone(),
            sessions: self.sessions.for_checkpoint(),
            ..*self
        }
    }

    pub fn meta(&self) -> openraft::SnapshotMeta<NodeId, String> {
        let members = self.members.clone().into();
        openraft::SnapshotMeta {
            last_log_id: self.last_id(),
            last_membership: openraft::StoredMembership::new(
                self.members_since.map(LogId::from),
                members,
            ),
            snapshot_id: self.count().to_string(),
        }
    }
}

impl Record {
    pub fn of(manifest: &Manifest) -> Result<Self> {
        let name = &manifest.name;
        let bytes = manifest.replica.as_ref();
        let bytes = bytes.ok_or_else(|| {
            Error::invalid(format!("{name:?} is an ordinary object, not a node's"))
        })?;
        match value::decode(bytes) {
            Ok(Stored::V1(record)) => Ok(record),
            Err(reason) => Err(Error::invalid(format!(
                "the node's files are in a format that this release cannot read ({reason}); upgrade Pronto"
            ))),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        value::encode(&Stored::V1(self))
    }
}
