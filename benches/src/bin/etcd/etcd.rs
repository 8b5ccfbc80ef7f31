//! Three etcd nodes with their default settings, and the two calls of their gRPC API that we need.
//!
//! The messages are written by hand over plain HTTP/2. That takes less of the shared CPUs from etcd
//! than a generated client would, and needs no protobuf compiler.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use tempfile::TempDir;

use crate::nodes::Process;

const MISSING: &str = "cannot run etcd; install the package etcd-server";

pub fn version() -> Result<String> {
    let output = Command::new("etcd")
        .arg("--version")
        .output()
        .context(MISSING)?;
    let text = String::from_utf8(output.stdout)?;
    Ok(text
        .lines()
        .next()
        .unwrap_or("etcd")
        .replace(" Version:", ""))
}

pub struct Cluster {
    _processes: Vec<Process>,
    addresses: Vec<SocketAddr>,
    _dir: TempDir,
}

impl Cluster {
    pub fn start(parent: &Path) -> Result<Self> {
        let dir = tempfile::tempdir_in(parent)?;
        let held = (0..6)
            .map(|_| TcpListener::bind("127.0.0.1:0"))
            .collect::<Result<Vec<_>, _>>()?;
        let mut addresses = held
            .into_iter()
            .map(|it| it.local_addr())
            .collect::<Result<Vec<_>, _>>()?;
        let peers = addresses.split_off(3);
        let all: Vec<_> = peers
            .iter()
            .enumerate()
            .map(|(node, peer)| format!("n{node}=http://{peer}"))
            .collect();
        let spawn = |node: usize| {
            let (client, peer) = (
                format!("http://{}", addresses[node]),
                format!("http://{}", peers[node]),
            );
            let mut command = Command::new("etcd");
            command
                .arg("--data-dir")
                .arg(dir.path().join(node.to_string()));
            command.args([
                "--name",
                &format!("n{node}"),
                "--initial-cluster",
                &all.join(","),
            ]);
            command.args([
                "--listen-client-urls",
                &client,
                "--advertise-client-urls",
                &client,
            ]);
            command.args([
                "--listen-peer-urls",
                &peer,
                "--initial-advertise-peer-urls",
                &peer,
            ]);
            // Its warnings about slow writes would slow it further.
            command
                .args(["--logger", "zap", "--log-level", "error"])
                .stderr(Stdio::null());
            command.spawn().map(Process).context(MISSING)
        };
        Ok(Self {
            _processes: (0..3).map(spawn).collect::<Result<_>>()?,
            addresses,
            _dir: dir,
        })
    }

    /// Connects to the leader, so that no write has to be forwarded.
    pub async fn connect(&self, count: usize) -> Result<Vec<Connection>> {
        let (leader, mut connections) = (self.leader().await?, Vec::new());
        for _ in 0..count {
            connections.push(Connection::open(leader).await?);
        }
        Ok(connections)
    }

    async fn leader(&self) -> Result<SocketAddr> {
        for &address in self.addresses.iter().cycle().take(300) {
            let asking = async { Connection::open(address).await?.leads().await };
            if let Ok(Ok(true)) = tokio::time::timeout(Duration::from_secs(1), asking).await {
                return Ok(address);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        bail!("etcd elected no leader")
    }
}

#[derive(Clone)]
pub struct Connection(h2::client::SendRequest<Bytes>);

impl Connection {
    async fn open(address: SocketAddr) -> Result<Self> {
        let stream = tokio::net::TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (requests, driver) = h2::client::handshake(stream).await?;
        tokio::spawn(driver);
        Ok(Self(requests))
    }

    /// `PutRequest` has the key as field 1 and the value as field 2. Each length takes one byte.
    pub fn put(
        &self,
        key: String,
        value: [u8; crate::VALUE],
    ) -> impl Future<Output = Result<()>> + use<> {
        const { assert!(crate::VALUE < 128) };
        let message = [
            &[0x0a, key.len() as u8],
            key.as_bytes(),
            &[0x12, value.len() as u8],
            &value,
        ]
        .concat();
        let connection = self.clone();
        async move {
            connection
                .call("http://127.0.0.1/etcdserverpb.KV/Put", &message)
                .await
                .map(drop)
        }
    }

    /// `StatusResponse` has the leader as field 4. Its field 1, the header, has the member as field 2.
    async fn leads(self) -> Result<bool> {
        let status = self
            .call("http://127.0.0.1/etcdserverpb.Maintenance/Status", &[])
            .await?;
        let member = field(&status, 1).and_then(|header| field(header, 2));
        Ok(member.is_some() && member == field(&status, 4))
    }

    async fn call(self, uri: &'static str, message: &[u8]) -> Result<Vec<u8>> {
        let request = http::Request::post(http::Uri::from_static(uri));
        let request = request
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        let (response, mut stream) = self
            .0
            .ready()
            .await?
            .send_request(request.body(())?, false)?;
        stream.send_data(
            [&[0], &(message.len() as u32).to_be_bytes()[..], message]
                .concat()
                .into(),
            true,
        )?;
        let ((head, mut body), mut reply) = (response.await?.into_parts(), Vec::new());
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
        }
        let trailers = body.trailers().await?.unwrap_or(head.headers);
        ensure!(
            trailers.get("grpc-status").is_some_and(|it| it == "0"),
            "etcd answered {trailers:?}"
        );
        Ok(reply.get(5..).context("the reply is empty")?.to_vec())
    }
}

/// The bytes of a field, in a message that has only integers and strings shorter than 128 before it.
fn field(mut message: &[u8], number: u8) -> Option<&[u8]> {
    loop {
        let (&tag, rest) = message.split_first()?;
        let (value, rest) = match tag & 7 {
            0 => rest.split_at(rest.iter().position(|byte| byte & 0x80 == 0)? + 1),
            _ => rest.get(1..)?.split_at_checked(rest[0].into())?,
        };
        if tag >> 3 == number {
            return Some(value);
        }
        message = rest;
    }
}
