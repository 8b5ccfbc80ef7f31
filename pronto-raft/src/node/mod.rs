//! A running node: its threads, its Raft instance, and the upkeep of its files.
//!
//! One thread owns the runtime from start to end, so a node can be started and dropped anywhere,
//! inside another runtime included.

mod batch;
mod clients;
mod event;
mod follow;
mod members;
mod options;
mod peers;
mod server;
mod shared;

use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io};

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

pub use self::options::Options;
use self::shared::Shared;
use crate::error::{Error, Result};
use crate::machine::{Machine, STACK};
use crate::status::Status;

/// How often parity is extended, and the need for a checkpoint looked at.
const UPKEEP: Duration = Duration::from_millis(100);
const AFTER_FAILED_CHECKPOINT: Duration = Duration::from_secs(10);

/// One replica of an object, serving its peers and clients until it is dropped.
///
/// [`Node::options`] starts one.
pub struct Node {
    address: String,
    local_address: SocketAddr,
    /// `None` once it is shut down.
    running: Option<Running>,
}

struct Running {
    shared: Arc<Shared>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl Node {
    /// The default settings, from which a node is started.
    pub fn options() -> Options {
        Options::default()
    }

    /// The address to give to others: the advertised one, or else the one it listens on.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Where it listens, with the port that the system chose if it was given port 0.
    pub fn local_address(&self) -> SocketAddr {
        self.local_address
    }

    /// This node's view of the cluster.
    pub fn status(&self) -> Status {
        self.running
            .as_ref()
            .expect("only shutdown takes it")
            .shared
            .status()
    }

    /// Stops the node, writes a checkpoint and closes its folder. It stays a member of the cluster.
    ///
    /// Dropping the node does the same, but cannot report an error. Both block.
    pub fn shutdown(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        let Some(Running {
            shared,
            stop,
            thread,
        }) = self.running.take()
        else {
            return Ok(());
        };
        drop((shared, stop));
        thread
            .join()
            .map_err(|_| Error::stopped("its thread panicked"))?
    }

    fn launch(
        options: Options,
        machine: Machine,
        listener: TcpListener,
        address: String,
    ) -> Result<Self> {
        let local_address = listener.local_addr().map_err(cannot_start)?;
        let ((started, starting), (stop, stopped)) = (mpsc::channel(), oneshot::channel());
        let life = move || live(options, Arc::new(machine), listener, started, stopped);
        let thread = std::thread::Builder::new()
            .name("pronto-node".to_owned())
            .stack_size(STACK)
            .spawn(life);
        let thread = thread.map_err(cannot_start)?;
        match starting.recv() {
            Ok(shared) => Ok(Self {
                address,
                local_address,
                running: Some(Running {
                    shared,
                    stop,
                    thread,
                }),
            }),
            Err(_) => Err(thread
                .join()
                .ok()
                .and_then(Result::err)
                .unwrap_or_else(|| Error::stopped("its thread panicked"))),
        }
    }
}

fn cannot_start(error: io::Error) -> Error {
    Error::io("start the node", error)
}

/// Runs the node until `stopped` ends, then closes its files.
fn live(
    options: Options,
    machine: Arc<Machine>,
    listener: TcpListener,
    started: mpsc::Sender<Arc<Shared>>,
    stopped: oneshot::Receiver<()>,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads((options::cores() / 2).clamp(1, 4))
        .thread_name("pronto-node")
        .thread_stack_size(STACK)
        .enable_all()
        .build();
    let runtime = runtime.map_err(cannot_start)?;
    let outcome = runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener).map_err(cannot_start)?;
        let shared = Shared::start(options, machine.clone()).await?;
        let tasks = [
            tokio::spawn(server::listen(shared.clone(), listener)),
            tokio::spawn(protect(shared.clone())),
            tokio::spawn(checkpoint(shared.clone())),
        ];
        _ = started.send(shared.clone());
        _ = stopped.await;
        tasks.iter().for_each(tokio::task::JoinHandle::abort);
        let failure = shared.failure();
        _ = shared.raft.shutdown().await;
        failure.map_or(Ok(()), |reason| Err(Error::stopped(reason)))
    });
    machine.is_stopping.store(true, Relaxed);
    // This waits for every thread that may be using the files.
    drop(runtime);
    outcome.and_then(|()| machine.close())
}

/// Keeps the parity close behind the log.
async fn protect(shared: Arc<Shared>) {
    let mut covered = (0, 0);
    while shared.failure().is_none() {
        sleep(UPKEEP).await;
        let log = &shared.storage.0.files.log;
        let synced = (log.syncs(), log.durable());
        if synced != covered {
            match shared
                .storage
                .with(|machine| Ok(machine.files.log.protect()?))
                .await
            {
                Ok(()) => covered = synced,
                Err(error) => tracing::warn!(%error, "could not extend the parity"),
            }
        }
    }
}

/// Asks for checkpoints as they fall due. Raft ignores the request while it is writing one.
async fn checkpoint(shared: Arc<Shared>) {
    let mut last = Instant::now();
    while shared.failure().is_none() {
        sleep(UPKEEP).await;
        let least = shared.options.checkpoint_bytes;
        let may_try =
            shared.storage.0.problem.lock().is_none() || last.elapsed() >= AFTER_FAILED_CHECKPOINT;
        if may_try
            && matches!(
                shared
                    .storage
                    .with(move |it| Ok(it.wants_checkpoint(least)))
                    .await,
                Ok(true)
            )
        {
            last = Instant::now();
            _ = shared.raft.trigger().snapshot().await;
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::warn!(%error, "the node did not shut down cleanly");
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Node")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
