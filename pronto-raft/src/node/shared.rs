//! What the tasks of one node share, and what they can ask about its place in the cluster.

use std::sync::Arc;

use openraft::ServerState;
use tokio::sync::{Mutex, Semaphore, watch};

use super::Options;
use super::batch::{Barrier, Proposer};
use super::peers::{Network, Peers};
use crate::consensus::{Metrics, NodeId, count};
use crate::error::{Error, Result};
use crate::machine::Machine;
use crate::machine::raft::{Raft, Storage};
use crate::net::message::{Answer, Welcome};
use crate::status::{Member, Role, Status};

pub struct Shared {
    pub options: Options,
    pub id: NodeId,
    pub raft: Raft,
    pub storage: Storage,
    pub peers: Arc<Peers>,
    pub proposer: Proposer,
    pub barrier: Barrier,
    /// Held while the membership is changed.
    pub changing: Mutex<()>,
    /// Held while a snapshot is received.
    pub receiving: Semaphore,
    metrics: watch::Receiver<Metrics>,
}

impl Shared {
    pub async fn start(options: Options, machine: Arc<Machine>) -> Result<Arc<Self>> {
        let (id, storage) = (machine.files.record(|record| record.id), Storage(machine));
        let peers = Arc::new(Peers::new(id, options.clone(), storage.clone()));
        let config = options.raft_config().validate().map_err(Error::stopped)?;
        let raft = Raft::new(
            id,
            config.into(),
            Network(peers.clone()),
            storage.clone(),
            storage.clone(),
        )
        .await;
        let raft = raft.map_err(Error::stopped)?;
        // Until the core has reported once, the metrics are blank.
        raft.with_raft_state(|_| ()).await.map_err(Error::stopped)?;
        Ok(Arc::new(Self {
            proposer: Proposer::start(raft.clone()),
            barrier: Barrier::start(raft.clone()),
            metrics: raft.metrics(),
            changing: Mutex::new(()),
            receiving: Semaphore::new(1),
            options,
            id,
            raft,
            storage,
            peers,
        }))
    }

    pub fn metrics<R>(&self, view: impl FnOnce(&Metrics) -> R) -> R {
        view(&self.metrics.borrow())
    }

    /// How many entries are applied.
    pub fn applied(&self) -> u64 {
        self.metrics(|metrics| count(metrics.last_applied))
    }

    /// Why Raft has stopped, if it has.
    pub fn failure(&self) -> Option<String> {
        let reported = self.metrics(|metrics| {
            metrics
                .running_state
                .as_ref()
                .err()
                .map(ToString::to_string)
        });
        reported.or_else(|| {
            self.metrics
                .has_changed()
                .is_err()
                .then(|| "Raft panicked".to_owned())
        })
    }

    /// Whether it leads and has heard from a majority of late. openraft's leaders do not step down
    /// when they are cut off, and would keep their clients waiting. Nothing is safe because of this.
    pub fn is_leading(&self) -> bool {
        let limit = self.options.election_timeout.as_millis() as u64;
        let is_heard = |metrics: &Metrics| {
            metrics
                .millis_since_quorum_ack
                .is_some_and(|millis| millis <= limit)
        };
        self.metrics(|metrics| metrics.state == ServerState::Leader && is_heard(metrics))
            && self.failure().is_none()
    }

    pub fn is_member(&self) -> bool {
        self.metrics(|metrics| {
            metrics
                .membership_config
                .membership()
                .get_node(&self.id)
                .is_some()
        })
    }

    /// Sends a client to the leader.
    pub fn elsewhere(&self) -> Answer {
        Answer::Elsewhere(
            self.metrics(|metrics| {
                leader(metrics).filter(|_| metrics.current_leader != Some(self.id))
            }),
        )
    }

    pub fn welcome(&self) -> Answer {
        let addresses = |metrics: &Metrics| {
            metrics
                .membership_config
                .nodes()
                .map(|(_, it)| it.clone())
                .collect()
        };
        Answer::Welcome(Welcome {
            id: self.id,
            cluster: self.storage.0.files.cluster(),
            applied: self.applied(),
            patience: self.options.election_timeout,
            addresses: self.metrics(addresses),
        })
    }

    pub fn status(&self) -> Status {
        let (metrics, failure) = (self.metrics(Metrics::clone), self.failure());
        let membership = &metrics.membership_config;
        let member = |(&id, address): (&NodeId, &String)| Member {
            id,
            address: address.clone(),
            voter: membership.voter_ids().any(|voter| voter == id),
            entries: metrics
                .replication
                .as_ref()
                .and_then(|all| all.get(&id))
                .map(|&last| count(last)),
            problem: self.peers.problem(id),
        };
        let mut members: Vec<_> = membership.nodes().map(member).collect();
        members.sort_by(|a, b| a.address.cmp(&b.address));
        Status {
            id: self.id,
            role: match metrics.state {
                _ if failure.is_some() => Role::Stopped,
                ServerState::Leader => Role::Leader,
                ServerState::Follower => Role::Follower,
                ServerState::Candidate => Role::Candidate,
                ServerState::Learner => Role::Learner,
                ServerState::Shutdown => Role::Stopped,
            },
            term: metrics.current_term,
            leader: leader(&metrics),
            applied: count(metrics.last_applied),
            checkpoint: count(metrics.snapshot),
            members,
            problem: failure.or_else(|| self.storage.0.problem.lock().clone()),
        }
    }
}

fn leader(metrics: &Metrics) -> Option<String> {
    metrics
        .membership_config
        .membership()
        .get_node(&metrics.current_leader?)
        .cloned()
}
