//! Measures the `kvserver` example beside `redis-server`, both on loopback, and prints a table.
//!
//! The two sides of a row take turns, so that a change in the machine's pace falls on both.

mod load;
mod server;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use self::load::{Client, Mix};
use self::server::{Contender, Server};

/// The keys that the throughput rows draw from. All exist before a row starts.
const KEYS: u64 = 100_000;
/// Time enough for a server's background work to end.
const REST: Duration = Duration::from_secs(10);

#[derive(Parser)]
#[command(about = "Measures the kvserver example beside redis-server")]
struct Arguments {
    /// Where the servers keep their files. It should be on a real disk.
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// The turns that each side takes to restart. Throughput is noisier, and gets three times as many.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The requests in one turn without pipelining
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1000..))]
    requests: u64,
    /// The megabytes of values to restart with
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    megabytes: u64,
    /// Measure only this
    #[arg(long, value_enum)]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Mixed,
    Set,
    Restart,
}

/// One side's figures, in rising order.
struct Figures(Vec<f64>);

impl Figures {
    fn median(&self) -> f64 {
        (self.0[self.0.len() / 2] + self.0[(self.0.len() - 1) / 2]) / 2.0
    }

    fn cell(&self, unit: &str, digits: usize) -> String {
        let (median, least, most) = (self.median(), self.0[0], self.0[self.0.len() - 1]);
        format!("{median:.digits$} {unit} ({least:.digits$}–{most:.digits$})")
    }
}

struct Bench {
    arguments: Arguments,
    kvserver: PathBuf,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    println!("{}\n", server::redis_version()?);
    let bench = Bench {
        arguments,
        kvserver: server::build_kvserver()?,
    };
    println!("| Workload | kvserver | Median (range) | Against | Median (range) | Speed ratio |");
    println!("|---|---|---|---|---|---|");
    let wants = |part| bench.arguments.only.is_none_or(|only| only == part);
    if wants(Part::Mixed) {
        bench.throughput(Mix::TenthWrites, [Contender::Process, Contender::Volatile])?;
    }
    if wants(Part::Set) {
        bench.throughput(Mix::Writes, [Contender::Process, Contender::RedisEverySec])?;
        bench.throughput(Mix::Writes, [Contender::Power, Contender::RedisAlways])?;
    }
    if wants(Part::Restart) {
        bench.restarts()?;
    }
    Ok(())
}

impl Bench {
    fn start(&self, contender: Contender, dir: &Path) -> Result<Server> {
        Server::start(contender, &self.kvserver, dir)
    }

    /// Measures both sides `rounds` times `runs` times. The side that goes first alternates.
    fn take_turns(
        &self,
        rounds: usize,
        mut measure: impl FnMut(usize) -> Result<f64>,
    ) -> Result<[Figures; 2]> {
        let mut figures = [Vec::new(), Vec::new()];
        for run in 0..rounds * usize::from(self.arguments.runs) {
            for side in [run % 2, 1 - run % 2] {
                figures[side].push(measure(side)?);
            }
        }
        Ok(figures.map(|mut figures| {
            figures.sort_by(f64::total_cmp);
            Figures(figures)
        }))
    }

    /// Each turn has a new server, so that no side's background work runs into the other's turn.
    fn throughput(&self, mix: Mix, sides: [Contender; 2]) -> Result<()> {
        for (pipeline, scale) in [(1, 1), (16, 8)] {
            let [ours, theirs] = self.take_turns(3, |side| {
                let dir = tempfile::tempdir_in(&self.arguments.dir)?;
                let server = self.start(sides[side], dir.path())?;
                Client::connect(server.port)?.fill(KEYS)?;
                let requests = self.arguments.requests * scale;
                Ok(load::rate(server.port, mix, KEYS, requests, pipeline)? / 1000.0)
            })?;
            let workload = format!("{mix}, 50 clients, pipeline {pipeline}");
            let cells = [ours.cell("k/s", 1), theirs.cell("k/s", 1)];
            row(&workload, sides, cells, ours.median() / theirs.median());
        }
        Ok(())
    }

    /// Restarts after a kill: with the files as the load left them, after a rest, and after a `SAVE`.
    fn restarts(&self) -> Result<()> {
        let keys = self.arguments.megabytes * 1_000_000 / load::VALUE as u64;
        let dir = || tempfile::tempdir_in(&self.arguments.dir);
        let dirs = [dir()?, dir()?];
        let logging = [Contender::Process, Contender::RedisEverySec];
        for (contender, dir) in logging.into_iter().zip(&dirs) {
            let server = self.start(contender, dir.path())?;
            let mut client = Client::connect(server.port)?;
            client.fill(keys)?;
            client.await_rewrite()?;
        }
        let measure = |when: &str, sides: [Contender; 2]| {
            let [ours, theirs] = self.take_turns(1, |side| {
                let took = self.restart(sides[side], dirs[side].path(), keys)?;
                Ok(took.as_secs_f64())
            })?;
            let workload = format!("Restart with {} MB, {when}", self.arguments.megabytes);
            let cells = [ours.cell("s", 2), theirs.cell("s", 2)];
            row(&workload, sides, cells, theirs.median() / ours.median());
            anyhow::Ok(())
        };
        measure("killed at the end of the load", logging)?;
        for (contender, dir) in logging.into_iter().zip(&dirs) {
            let _server = self.start(contender, dir.path())?;
            std::thread::sleep(REST);
        }
        measure(&format!("killed after {REST:?} of idleness"), logging)?;
        for (contender, dir) in logging.into_iter().zip(&dirs) {
            let server = self.start(contender, dir.path())?;
            Client::connect(server.port)?.expect(&["SAVE"], "+OK")?;
        }
        let saved = [Contender::Process, Contender::RedisSnapshot];
        measure("killed after `SAVE`", saved)
    }

    /// The time from starting the process until it has answered, with every key in place.
    fn restart(&self, contender: Contender, dir: &Path, keys: u64) -> Result<Duration> {
        let server = self.start(contender, dir)?;
        let mut client = Client::connect(server.port)?;
        client.expect(&["DBSIZE"], &format!(":{keys}"))?;
        let took = server.started.elapsed();
        for key in (0..keys).rev().step_by((keys / 100).max(1) as usize) {
            let value = client.call(&["GET", &load::key(key)])?;
            ensure!(value == load::value(key), "{contender} lost key {key}");
        }
        Ok(took)
    }
}

fn row(workload: &str, [ours, theirs]: [Contender; 2], cells: [String; 2], ratio: f64) {
    let [our_cell, their_cell] = cells;
    println!("| {workload} | {ours} | {our_cell} | {theirs} | {their_cell} | {ratio:.2} |");
}
