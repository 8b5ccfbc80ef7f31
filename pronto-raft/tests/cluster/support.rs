//! The object under test, and clusters of it in this process.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use pronto::prelude::*;
use pronto_raft::{Cluster, Node, Options, Role};
use pronto_testkit::{TempDir, eventually, temp_dir};
use serde::{Deserialize, Serialize};

/// A free port on loopback.
pub const ANY_PORT: &str = "127.0.0.1:0";
/// Only there to turn a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Persistent)]
pub struct Bank {
    pub accounts: BTreeMap<String, u64>,
    pub draws: Vec<(SystemTime, u64)>,
}

/// serde knows it, and always fails on it.
#[derive(Clone, Debug, Deserialize)]
pub struct Shy;

impl Serialize for Shy {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("too shy"))
    }
}

#[persistent]
impl Bank {
    pub fn deposit(&mut self, who: &str, amount: u64) -> u64 {
        let balance = self.accounts.entry(who.to_owned()).or_default();
        *balance += amount;
        *balance
    }

    pub fn draw(&mut self) -> (SystemTime, u64) {
        self.draws.push((pronto::now(), pronto::random()));
        self.draws[self.draws.len() - 1]
    }

    pub fn deposit_and_panic(&mut self, who: &str) {
        self.deposit(who, 1_000_000);
        panic!("halfway through {who}");
    }

    pub fn deposit_for_bytes(&mut self, who: &str, len: usize) -> Vec<u8> {
        self.deposit(who, 1);
        vec![7; len]
    }

    pub fn deposit_for_shy(&mut self, who: &str) -> Shy {
        self.deposit(who, 1);
        Shy
    }

    pub fn balance(&self, who: &str) -> u64 {
        self.accounts.get(who).copied().unwrap_or(0)
    }

    pub fn balance_or_panic(&self, who: &str) -> u64 {
        self.accounts[who]
    }

    pub fn zeros(&self, len: usize) -> Vec<u8> {
        vec![0; len]
    }

    pub fn copy(&self) -> Bank {
        self.clone()
    }
}

/// Waits for a future on this thread. No tokio driver is enabled, and none is needed.
pub fn wait<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(future)
}

/// Sends all the calls before it waits for any.
pub fn wait_all<F: Future<Output: Send> + Send + 'static>(
    calls: impl IntoIterator<Item = F>,
) -> Vec<F::Output> {
    wait(async {
        let (tasks, mut outputs) = (
            calls.into_iter().map(tokio::spawn).collect::<Vec<_>>(),
            Vec::new(),
        );
        for task in tasks {
            outputs.push(task.await.unwrap());
        }
        outputs
    })
}

pub fn options() -> Options {
    Node::options().election_timeout(Duration::from_millis(500))
}

pub fn cluster(addresses: impl IntoIterator<Item: AsRef<str>>) -> Cluster {
    Cluster::new(addresses).unwrap().timeout(PATIENCE)
}

/// The state that the node at `address` has now.
pub fn state_at(address: &str) -> Bank {
    wait(cluster([address]).client::<PBank>().stale().copy()).unwrap()
}

/// Waits for the node at `address` to hold `expected`.
#[track_caller]
pub fn comes_to_hold(address: &str, expected: &Bank) {
    eventually("the replicas are equal", || state_at(address) == *expected);
}

/// A cluster in this process. Its addresses are the proxies', so they outlast a restart.
pub struct Local {
    nodes: Vec<Option<Node>>,
    pub proxies: Vec<crate::proxy::Proxy>,
    pub addresses: Vec<String>,
    dir: TempDir,
}

impl Local {
    /// `size` voters, of which the first was given `state`.
    pub fn new(size: usize, state: &Bank) -> Self {
        let proxies: Vec<_> = (0..size).map(|_| crate::proxy::Proxy::start()).collect();
        let addresses = proxies.iter().map(|proxy| proxy.address.clone()).collect();
        let mut local = Self {
            nodes: (0..size).map(|_| None).collect(),
            proxies,
            addresses,
            dir: temp_dir(),
        };
        local
            .run(0, |options, dir| {
                options.bootstrap::<PBank>(dir, ANY_PORT, state)
            })
            .unwrap();
        for node in 1..size {
            local.start(node);
            wait(local.cluster().add(&local.addresses[node])).unwrap();
        }
        local
    }

    pub fn cluster(&self) -> Cluster {
        cluster(&self.addresses)
    }

    pub fn dir(&self, node: usize) -> PathBuf {
        self.dir.path().join(node.to_string())
    }

    pub fn run(
        &mut self,
        node: usize,
        start: impl FnOnce(Options, &Path) -> pronto_raft::Result<Node>,
    ) -> pronto_raft::Result<()> {
        let running = start(
            options()
                .advertise(&self.addresses[node])
                .checkpoint_bytes(16 << 10),
            &self.dir(node),
        )?;
        self.proxies[node].lead_to(running.local_address());
        self.nodes[node] = Some(running);
        Ok(())
    }

    pub fn start(&mut self, node: usize) {
        self.run(node, |options, dir| options.start::<PBank>(dir, ANY_PORT))
            .unwrap();
    }

    pub fn stop(&mut self, node: usize) {
        self.proxies[node].lead_nowhere();
        self.nodes[node].take().unwrap().shutdown().unwrap();
    }

    pub fn status(&self, node: usize) -> pronto_raft::Status {
        self.nodes[node].as_ref().unwrap().status()
    }

    /// The running node that leads in the latest term.
    pub fn leader(&self) -> usize {
        let mut found = None;
        eventually("there is a leader", || {
            let running = self
                .nodes
                .iter()
                .enumerate()
                .filter_map(|(at, node)| Some((at, node.as_ref()?.status())));
            found = running
                .filter(|(_, it)| it.role == Role::Leader)
                .max_by_key(|(_, it)| it.term);
            found.is_some()
        });
        found.unwrap().0
    }

    /// Waits until every running node holds what the cluster does, and returns that.
    #[track_caller]
    pub fn settled(&self) -> Bank {
        let state = wait(self.cluster().client::<PBank>().copy()).unwrap();
        for (address, _) in self
            .addresses
            .iter()
            .zip(&self.nodes)
            .filter(|(_, node)| node.is_some())
        {
            comes_to_hold(address, &state);
        }
        state
    }
}
