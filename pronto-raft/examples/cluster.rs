//! Starts three nodes as processes, writes, kills the leader in mid-flow, and shows that nothing was
//! lost and nothing was applied twice.
//!
//! `cargo run --release -p pronto-raft --example cluster`

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use pronto::prelude::*;
use pronto_raft::{Client, Cluster, Node};
use serde::{Deserialize, Serialize};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const CLIENTS: u64 = 32;
const DEPOSITS: u64 = 500;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Bank {
    accounts: BTreeMap<String, u64>,
}

#[persistent]
impl Bank {
    pub fn deposit(&mut self, who: &str, amount: u64) -> u64 {
        let balance = self.accounts.entry(who.to_owned()).or_default();
        *balance += amount;
        *balance
    }

    pub fn total(&self) -> u64 {
        self.accounts.values().sum()
    }
}

/// What each child process does: it runs a node until its parent ends.
fn run_node(how: &str, dir: &str) -> Result<()> {
    let node = match how {
        "bootstrap" => Node::options().bootstrap::<PBank>(dir, "127.0.0.1:0", &Bank::default())?,
        _ => Node::options().start::<PBank>(dir, "127.0.0.1:0")?,
    };
    println!("{}", node.address());
    std::io::stdin().read_to_end(&mut Vec::new())?;
    Ok(node.shutdown()?)
}

/// A child that is killed, with no warning, when this is dropped.
struct Process(Child);

impl Process {
    /// Returns it with its node's address.
    fn spawn(how: &str, dir: &Path) -> Result<(String, Self)> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg(how)
            .arg(dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut process = Self(command.spawn()?);
        let output = BufReader::new(process.0.stdout.take().ok_or("no pipe")?);
        Ok((
            output.lines().next().ok_or("the node did not start")??,
            process,
        ))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

async fn save(bank: Client<PBank>, who: String) -> pronto_raft::Result<()> {
    for expected in 1..=DEPOSITS {
        assert_eq!(bank.deposit(&who, 1).await?, expected);
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if let [_, how, dir] = &std::env::args().collect::<Vec<_>>()[..] {
        return run_node(how, dir);
    }
    let dir = tempfile::tempdir()?;
    let (first, process) = Process::spawn("bootstrap", &dir.path().join("a"))?;
    let (cluster, mut nodes) = (
        Cluster::new([&first])?,
        BTreeMap::from([(first.clone(), process)]),
    );
    for name in ["b", "c"] {
        let (address, process) = Process::spawn("start", &dir.path().join(name))?;
        cluster.add(&address).await?;
        nodes.insert(address, process);
    }
    println!("started three nodes: {:?}", nodes.keys());

    let bank = cluster.client::<PBank>();
    let savers =
        (0..CLIENTS).map(|client| tokio::spawn(save(bank.clone(), format!("saver {client}"))));
    let savers: Vec<_> = savers.collect();
    let mut so_far = 0;
    while so_far < CLIENTS * DEPOSITS / 2 {
        so_far = bank.total().await?;
    }
    let leader = cluster.status(&first).await?.leader.ok_or("no leader")?;
    let killed = Instant::now();
    drop(nodes.remove(&leader));
    println!("killed the leader, {leader}, after {so_far} deposits");
    bank.total().await?;
    println!("a new leader answered {:.1?} later", killed.elapsed());

    for saver in savers {
        saver.await??;
    }
    assert_eq!(bank.total().await?, CLIENTS * DEPOSITS);
    println!("all {} deposits are there, each once", CLIENTS * DEPOSITS);
    Ok(())
}
