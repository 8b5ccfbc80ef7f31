//! A node's settings, and the three ways to start one.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pronto_files::storage::OsDisk;

use super::Node;
use crate::Replicated;
use crate::error::{Error, Result};
use crate::machine::Machine;
use crate::model::Model;
use crate::net::{self, Tls};
use crate::storage::{Files, Founding, Site};

/// How a [`Node`] runs. None of it is stored, so each start may choose anew.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) tls: Option<Tls>,
    pub(super) election_timeout: Duration,
    pub(super) checkpoint_bytes: u64,
    advertised: Option<String>,
    apply_threads: usize,
    parity_percent: u8,
}

pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Default for Options {
    fn default() -> Self {
        Self {
            tls: None,
            election_timeout: Duration::from_secs(1),
            checkpoint_bytes: 64 << 20,
            advertised: None,
            apply_threads: cores(),
            parity_percent: 3,
        }
    }
}

impl Options {
    /// Demands certificates of peers and clients. Without this, only loopback addresses are used.
    pub fn tls(self, tls: Tls) -> Self {
        Self {
            tls: Some(tls),
            ..self
        }
    }

    /// The `host:port` at which others reach the node, if that is not where it listens.
    pub fn advertise(self, address: impl Into<String>) -> Self {
        Self {
            advertised: Some(address.into()),
            ..self
        }
    }

    /// How long a follower goes without word from the leader before it stands for election: one
    /// second by default, from 50 ms to an hour.
    ///
    /// Give all nodes the same, and at least ten times a round trip between them.
    pub fn election_timeout(self, election_timeout: Duration) -> Self {
        Self {
            election_timeout,
            ..self
        }
    }

    /// How many calls with disjoint keys may run at once. The default is the number of CPUs.
    pub fn apply_threads(self, apply_threads: usize) -> Self {
        Self {
            apply_threads,
            ..self
        }
    }

    /// A checkpoint is written after this much log, or after as much as the last checkpoint took if
    /// that is more. The default is 64 MiB.
    pub fn checkpoint_bytes(self, checkpoint_bytes: u64) -> Self {
        Self {
            checkpoint_bytes,
            ..self
        }
    }

    /// As [`pronto::Options::parity_percent`].
    pub fn parity_percent(self, parity_percent: u8) -> Self {
        Self {
            parity_percent,
            ..self
        }
    }

    /// Starts the node in the folder `dir`, listening on `address`. It blocks while the files are read.
    ///
    /// In a new or empty folder, the node waits for [`Cluster::add`](crate::Cluster::add).
    pub fn start<H: Replicated>(self, dir: impl AsRef<Path>, address: &str) -> Result<Node> {
        let (listener, address) = self.listen(address)?;
        let machine = self.open(dir.as_ref(), Model::of::<H::State>(), None)?;
        Node::launch(self, machine, listener, address)
    }

    /// Starts a new cluster, with this as its only node and a copy of `state` as its object.
    ///
    /// To seed it from a store, pass `&*handle.read()?`. A folder that holds a node is refused, so that
    /// no restart can found a second cluster by mistake: restart with [`start`](Self::start).
    pub fn bootstrap<H: Replicated>(
        self,
        dir: impl AsRef<Path>,
        address: &str,
        state: &H::State,
    ) -> Result<Node> {
        let (listener, address) = self.listen_as_founder(address)?;
        let founding = Founding::new(address.clone(), state);
        let machine = self.open(dir.as_ref(), Model::of::<H::State>(), Some(founding))?;
        Node::launch(self, machine, listener, address)
    }

    /// Starts a new cluster from all that the node in `dir` has, after a majority was lost for good.
    ///
    /// Calls that never reached this node are lost, even if they were acknowledged. The old cluster's
    /// nodes and clients cannot talk to the new one.
    pub fn recover<H: Replicated>(self, dir: impl AsRef<Path>, address: &str) -> Result<Node> {
        let (listener, address) = self.listen_as_founder(address)?;
        let machine = self.open(dir.as_ref(), Model::of::<H::State>(), None)?;
        machine.secede(address.clone())?;
        Node::launch(self, machine, listener, address)
    }

    /// Returns the listener, and the address to give to others.
    fn listen(&self, address: &str) -> Result<(TcpListener, String)> {
        if !(Duration::from_millis(50)..=Duration::from_secs(3600)).contains(&self.election_timeout)
        {
            return Err(Error::invalid(
                "election_timeout must be from 50 ms to an hour",
            ));
        }
        if self.apply_threads == 0 || self.parity_percent > 100 {
            return Err(Error::invalid(
                "apply_threads must be at least 1, and parity_percent at most 100",
            ));
        }
        let tls = self.tls.as_ref();
        self.advertised
            .iter()
            .try_for_each(|address| net::check(address, tls))?;
        let listener = net::listen(address, tls)?;
        let port = listener.local_addr().map_err(super::cannot_start)?.port();
        // The host stays as it was written, since a certificate may name it.
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        Ok((
            listener,
            self.advertised
                .clone()
                .unwrap_or_else(|| format!("{host}:{port}")),
        ))
    }

    /// A founder's address goes into the membership as it is.
    fn listen_as_founder(&self, address: &str) -> Result<(TcpListener, String)> {
        let is_wildcard = address
            .parse::<std::net::SocketAddr>()
            .is_ok_and(|it| it.ip().is_unspecified());
        if is_wildcard && self.tls.is_some() && self.advertised.is_none() {
            return Err(Error::invalid(format!(
                "others cannot reach the node at {address}; set advertise()"
            )));
        }
        self.listen(address)
    }

    fn open(&self, dir: &Path, model: Model, founding: Option<Founding<'_>>) -> Result<Machine> {
        let site = Site {
            disk: Arc::new(OsDisk),
            path: dir.to_owned(),
            parity_percent: self.parity_percent,
        };
        Machine::new(Files::open(&site, model, founding)?, self.apply_threads)
    }

    /// openraft has a follower wait for the longest timeout, as the leader's lease, and then for a
    /// random one. These add up to between 1 and 1.2 election timeouts.
    pub(super) fn raft_config(&self) -> openraft::Config {
        let tenths = |tenths: u64| self.election_timeout.as_millis() as u64 * tenths / 10;
        openraft::Config {
            cluster_name: "pronto".to_owned(),
            election_timeout_min: tenths(4),
            election_timeout_max: tenths(6),
            heartbeat_interval: tenths(1),
            snapshot_policy: openraft::SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: 128,
            ..openraft::Config::default()
        }
    }
}
