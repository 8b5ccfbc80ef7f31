//! Builds, starts and kills the servers.

use std::fmt;
use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

/// A server and its settings.
#[derive(Clone, Copy)]
pub enum Contender {
    Volatile,
    Process,
    Power,
    RedisEverySec,
    RedisAlways,
    /// No append-only file, so it starts from its RDB file.
    RedisSnapshot,
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Volatile => "kvserver, persistence off",
            Self::Process => "`Process`",
            Self::Power => "`Power`",
            Self::RedisEverySec => "Redis, AOF `everysec`",
            Self::RedisAlways => "Redis, AOF `always`",
            Self::RedisSnapshot => "Redis, RDB",
        })
    }
}

/// A running server. It is killed when this is dropped.
pub struct Server {
    process: Child,
    pub port: u16,
    pub started: Instant,
}

impl Server {
    /// Returns once the server itself has said that it listens, so the port is known to be its own.
    pub fn start(contender: Contender, kvserver: &Path, dir: &Path) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
            .local_addr()?
            .port();
        let ours = |durability| {
            let mut command = Command::new(kvserver);
            command
                .args(["--durability", durability, "--store"])
                .arg(dir);
            command
        };
        let redis = |appendonly, fsync| {
            let mut command = Command::new("redis-server");
            command
                .args(["--bind", "127.0.0.1", "--save", "", "--dir"])
                .arg(dir);
            command.args(["--appendonly", appendonly, "--appendfsync", fsync]);
            command
        };
        let mut command = match contender {
            Contender::Volatile => {
                let mut command = Command::new(kvserver);
                command.arg("--volatile");
                command
            }
            Contender::Process => ours("process"),
            Contender::Power => ours("power"),
            Contender::RedisEverySec => redis("yes", "everysec"),
            Contender::RedisAlways => redis("yes", "always"),
            Contender::RedisSnapshot => redis("no", "no"),
        };
        command.args(["--port", &port.to_string()]);
        let mut server = Self {
            started: Instant::now(),
            process: command.stdout(Stdio::piped()).spawn()?,
            port,
        };
        let mut output = BufReader::new(server.process.stdout.take().context("no output")?);
        let is_ready =
            |line: String| line.starts_with("listening") || line.contains("Ready to accept");
        let mut lines = (&mut output).lines().map_while(Result::ok);
        ensure!(lines.any(is_ready), "{contender} did not start");
        std::thread::spawn(move || io::copy(&mut output, &mut io::sink()));
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// What `redis-server` says it is.
pub fn redis_version() -> Result<String> {
    let output = Command::new("redis-server").arg("--version").output();
    let output = output.context("cannot run redis-server; install it and redis-benchmark")?;
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Builds the example for release, and returns where it is.
pub fn build_kvserver() -> Result<PathBuf> {
    let output = Command::new(env!("CARGO"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args([
            "build",
            "--release",
            "-p",
            "pronto-examples",
            "--example",
            "kvserver",
        ])
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "kvserver did not build");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let executable = |message: serde_json::Value| message["executable"].as_str().map(PathBuf::from);
    (messages.flatten().find_map(executable)).context("cargo named no executable")
}
