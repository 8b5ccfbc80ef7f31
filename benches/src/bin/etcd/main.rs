//! Three Pronto nodes beside three etcd nodes, all on loopback: write throughput, the pause after a
//! leader's death, and the gain from commuting calls.
//!
//! `cargo run --release -p pronto-benches --features etcd --bin etcd` needs `etcd` on the path.
//!
//! Both systems sync each write on a majority before they answer, and get the same load: the same
//! keys and values, from the same number of clients on the same number of connections to the leader.

mod etcd;
mod load;
mod nodes;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;

use self::load::Load;
use self::nodes::{Nodes, PTable};

#[derive(Parser)]
struct Args {
    /// Where the nodes keep their files.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
    /// How many clients each have one write in flight.
    #[arg(long, default_value_t = 256)]
    clients: usize,
    /// How many connections they share.
    #[arg(long, default_value_t = 8)]
    connections: usize,
    /// How long each run is measured, after a second of warming up.
    #[arg(long, default_value_t = 5)]
    seconds: u64,
    /// How often each run is made. The median is shown.
    #[arg(long, default_value_t = 3)]
    runs: usize,
    #[command(flatten)]
    node: nodes::Role,
}

const VALUE: usize = 100;
const ELECTION_TIMEOUT: Duration = Duration::from_secs(1);
/// The length of a slow call.
const SLOW: Duration = Duration::from_micros(200);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    if args.node.serve()? {
        return Ok(());
    }
    ensure!(
        args.clients > 0 && args.connections > 0 && args.seconds > 0 && args.runs > 0,
        "every count must be at least 1"
    );
    throughput(&args).await?;
    failover(&args).await?;
    commuting(&args).await
}

async fn throughput(args: &Args) -> Result<()> {
    let (mut theirs, mut ours) = (Vec::new(), Vec::new());
    for _ in 0..args.runs {
        let cluster = etcd::Cluster::start(&args.dir)?;
        let connections = cluster.connect(args.connections).await?;
        theirs.push(load::run(args, &connections, |it, key| it.put(key, [7; VALUE])).await?);
        drop(cluster);

        let nodes = Nodes::start(&args.dir, 3, 1).await?;
        ours.push(put_to(args, &nodes).await?);
    }
    let (theirs, ours) = (Load::median(theirs), Load::median(ours));
    println!(
        "| Three nodes, {} clients, {VALUE} B values | Writes/s | Median | 99th percentile | Against etcd |",
        args.clients
    );
    println!("|---|---|---|---|---|");
    for (name, load) in [(etcd::version()?, theirs), ("Pronto".to_owned(), ours)] {
        let Load {
            rate, median, tail, ..
        } = load;
        println!(
            "| {name} | {rate:.0} | {median:.1?} | {tail:.1?} | {:.1}× |",
            rate / theirs.rate
        );
    }
    Ok(())
}

/// Loads the nodes with writes, and checks that each was applied once.
async fn put_to(args: &Args, nodes: &Nodes) -> Result<Load> {
    let connections = nodes.connect(args.connections);
    let put = |table: &pronto_raft::Client<PTable>, key: String| table.put(&key, &[7; VALUE]);
    let load = load::run(args, &connections, put).await?;
    ensure!(
        connections[0].writes().await? == load.total,
        "the count of writes is wrong"
    );
    Ok(load)
}

async fn failover(args: &Args) -> Result<()> {
    let mut pauses = Vec::new();
    for _ in 0..args.runs * 2 {
        let mut nodes = Nodes::start(&args.dir, 3, 1).await?;
        let table = nodes.connect(1).remove(0);
        for _ in 0..100 {
            table.put("key", &[7; VALUE]).await?;
        }
        let killed = nodes.kill_leader().await?;
        table.put("key", &[7; VALUE]).await?;
        pauses.push(killed.elapsed().div_duration_f64(ELECTION_TIMEOUT));
    }
    pauses.sort_by(f64::total_cmp);
    println!(
        "\n| From a leader's death to the next write | Kills | Median | Longest |\n|---|---|---|---|"
    );
    let (kills, median, longest) = (
        pauses.len(),
        pauses[pauses.len() / 2],
        pauses[pauses.len() - 1],
    );
    println!(
        "| In election timeouts of {ELECTION_TIMEOUT:?} | {kills} | {median:.2} | {longest:.2} |"
    );
    Ok(())
}

/// Every replica runs every call, so three nodes on one machine need three times the CPUs to gain
/// what one node does. A call that waits shows what they gain when CPUs are not the limit.
async fn commuting(args: &Args) -> Result<()> {
    let (cores, rounds) = (
        std::thread::available_parallelism()?.get(),
        rounds_that_take(SLOW),
    );
    println!(
        "\n| Calls of {SLOW:?} on random keys | In log order, calls/s | On {cores} threads, calls/s | Gain |\n|---|---|---|---|"
    );
    for (name, size, waits) in [
        ("Computing, one node", 1, false),
        ("Computing, three nodes", 3, false),
        ("Waiting, three nodes", 3, true),
    ] {
        let mut rates = Vec::new();
        for threads in [1, cores] {
            let nodes = Nodes::start(&args.dir, size, threads).await?;
            let call = move |table: &pronto_raft::Client<PTable>, key: String| match waits {
                true => table.wait(&key, SLOW),
                false => table.compute(&key, rounds),
            };
            rates.push(
                load::run(args, &nodes.connect(args.connections), call)
                    .await?
                    .rate,
            );
        }
        println!(
            "| {name} | {:.0} | {:.0} | {:.2}× |",
            rates[0],
            rates[1],
            rates[1] / rates[0]
        );
    }
    Ok(())
}

fn rounds_that_take(time: Duration) -> u64 {
    const SAMPLE: u64 = 100_000;
    let sample = |seed| {
        let began = Instant::now();
        std::hint::black_box(nodes::churn(seed, SAMPLE));
        began.elapsed()
    };
    (SAMPLE as f64 * time.div_duration_f64((0..20).map(sample).min().unwrap_or(time))) as u64
}
