//! The replicated table, and a cluster of it whose nodes are children of this program.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pronto::Lock;
use pronto::prelude::*;
use pronto_raft::{Client, Cluster, Node};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Table {
    values: BTreeMap<String, Vec<u8>>,
    writes: u64,
    results: Lock<BTreeMap<String, u64>>,
}

#[persistent]
impl Table {
    pub fn put(&mut self, key: &str, value: &[u8]) {
        self.values.insert(key.to_owned(), value.to_owned());
        self.writes += 1;
    }

    #[op(keys(key))]
    pub fn compute(&self, key: &str, rounds: u64) {
        let last = self.results.read().get(key).copied();
        let next = churn(last.unwrap_or(0), rounds);
        self.results.write().insert(key.to_owned(), next);
    }

    #[op(keys(key), allow_nondeterminism)]
    pub fn wait(&self, key: &str, time: Duration) {
        std::thread::sleep(time);
        self.compute(key, 1);
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }
}

/// Work that no compiler can shorten.
pub fn churn(seed: u64, rounds: u64) -> u64 {
    (0..rounds).fold(seed, |word, round| {
        std::hint::black_box(
            (word ^ round)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(29),
        )
    })
}

/// What a child is told.
#[derive(clap::Args)]
pub struct Role {
    #[arg(long, hide = true)]
    node: Option<PathBuf>,
    #[arg(long, hide = true)]
    founds: bool,
    #[arg(long, hide = true, default_value_t = 1)]
    threads: usize,
}

impl Role {
    /// Runs a node until the parent ends. Returns `false` if this is the parent.
    pub fn serve(&self) -> Result<bool> {
        let Some(dir) = &self.node else {
            return Ok(false);
        };
        let options = Node::options()
            .election_timeout(crate::ELECTION_TIMEOUT)
            .apply_threads(self.threads);
        let node = match self.founds {
            true => options.bootstrap::<PTable>(dir, "127.0.0.1:0", &Table::default()),
            false => options.start::<PTable>(dir, "127.0.0.1:0"),
        }?;
        println!("{}", node.address());
        std::io::stdin().read_to_end(&mut Vec::new())?;
        Ok(true)
    }
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Nodes {
    by_address: BTreeMap<String, Process>,
    cluster: Cluster,
    _dir: TempDir,
}

impl Nodes {
    pub async fn start(parent: &Path, size: usize, threads: usize) -> Result<Self> {
        let (dir, mut started) = (tempfile::tempdir_in(parent)?, Vec::new());
        for node in 0..size {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg("--node").arg(dir.path().join(node.to_string()));
            command
                .args(["--threads", &threads.to_string()])
                .args((node == 0).then_some("--founds"));
            let mut process = Process(
                command
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    .spawn()?,
            );
            let output = process.0.stdout.take().context("it is piped")?;
            started.push((
                BufReader::new(output)
                    .lines()
                    .next()
                    .context("a node did not start")??,
                process,
            ));
        }
        let cluster = Cluster::new(started.iter().map(|(address, _)| address))?
            .timeout(Duration::from_secs(60));
        for (address, _) in &started[1..] {
            cluster.add(address).await?;
        }
        Ok(Self {
            by_address: started.into_iter().collect(),
            cluster,
            _dir: dir,
        })
    }

    pub fn connect(&self, connections: usize) -> Vec<Client<PTable>> {
        (0..connections).map(|_| self.cluster.client()).collect()
    }

    /// Returns when the signal was sent.
    pub async fn kill_leader(&mut self) -> Result<Instant> {
        let any = self.by_address.keys().next().context("no node is left")?;
        let leader = self
            .cluster
            .status(any)
            .await?
            .leader
            .context("there is no leader")?;
        let now = Instant::now();
        self.by_address.remove(&leader);
        Ok(now)
    }
}
