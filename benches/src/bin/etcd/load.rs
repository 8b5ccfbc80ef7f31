//! A closed loop: each client sends its next write when it has the answer to its last.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::JoinSet;

use crate::Args;

const KEYS: u32 = 100_000;
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Load {
    /// Writes per second.
    pub rate: f64,
    pub median: Duration,
    pub tail: Duration,
    /// Every write, measured or not.
    pub total: u64,
}

impl Load {
    pub fn median(mut runs: Vec<Self>) -> Self {
        runs.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        runs[runs.len() / 2]
    }
}

pub async fn run<C, F, E>(
    args: &Args,
    connections: &[C],
    write: impl Fn(&C, String) -> F + Copy + Send + 'static,
) -> Result<Load>
where
    C: Clone + Send + 'static,
    F: Future<Output = Result<(), E>> + Send,
    E: Into<anyhow::Error>,
{
    let start = Instant::now() + WARM_UP;
    let measured = start..start + Duration::from_secs(args.seconds);
    let mut clients = JoinSet::new();
    for (client, connection) in connections.iter().cycle().take(args.clients).enumerate() {
        let (connection, measured) = (connection.clone(), measured.clone());
        clients.spawn(async move {
            let (mut rng, mut times, mut total) =
                (fastrand::Rng::with_seed(client as u64), Vec::new(), 0);
            let mut sent = Instant::now();
            while sent < measured.end {
                let pending = write(&connection, format!("key-{:012}", rng.u32(..KEYS)));
                pending.await.map_err(Into::into)?;
                let answered = Instant::now();
                times.extend(measured.contains(&answered).then(|| answered - sent));
                (sent, total) = (answered, total + 1);
            }
            anyhow::Ok((times, total))
        });
    }
    let (mut times, mut total) = (Vec::new(), 0);
    while let Some(client) = clients.join_next().await {
        let (its_times, its_total) = client??;
        times.extend(its_times);
        total += its_total;
    }
    ensure!(!times.is_empty(), "no write was answered");
    times.sort_unstable();
    let rate = times.len() as f64 / args.seconds as f64;
    Ok(Load {
        rate,
        median: times[times.len() / 2],
        tail: times[times.len() * 99 / 100],
        total,
    })
}
