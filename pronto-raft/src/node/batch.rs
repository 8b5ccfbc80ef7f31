//! Lets the requests of all clients share their trips through Raft.
//!
//! openraft syncs once for each entry, so calls gather into the next entry while the last is on its
//! way. Having two on their way measured slower, as they were smaller.
//! Reads likewise share one check that this node still leads.

use std::sync::Arc;

use openraft::error::{CheckIsLeaderError, RaftError};
use pronto_files::journal::entry::Facts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::event::{Event, Events};
use crate::entry::{Calls, Tag, Tagged};
use crate::error::Outcome;
use crate::machine::raft::Raft;

/// The bytes of calls that may be waiting or on their way, each counted with its bookkeeping.
const BACKLOG: usize = 64 << 20;
const BOOKKEEPING: usize = 256;
/// An entry takes no more calls once it has this many bytes.
const ENTRY_BYTES: usize = 512 << 10;

pub struct Proposal {
    pub tag: Tag,
    pub operation: u16,
    pub args: Vec<u8>,
    pub events: Events,
}

type Queued = (Proposal, OwnedSemaphorePermit);

pub struct Proposer {
    /// Bounded by `room`.
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Proposer {
    pub fn start(raft: Raft) -> Self {
        let (queue, queued) = mpsc::unbounded_channel();
        tokio::spawn(gather(raft, queued));
        Self {
            queue,
            room: Arc::new(Semaphore::new(BACKLOG)),
        }
    }

    /// Waits for room. The outcome goes to the proposal's `events`.
    pub async fn propose(&self, proposal: Proposal) {
        let size = (proposal.args.len() + BOOKKEEPING) as u32;
        if let Ok(room) = self.room.clone().acquire_many_owned(size).await {
            _ = self.queue.send((proposal, room));
        }
    }
}

async fn gather(raft: Raft, mut queued: mpsc::UnboundedReceiver<Queued>) {
    while let Some(first) = queued.recv().await {
        let (mut calls, mut waiting, mut next) = (Calls::default(), Vec::new(), Some(first));
        while let Some((
            Proposal {
                tag,
                operation,
                args,
                events,
            },
            room,
        )) = next
        {
            // A client that has left will send its call again, or has given it up.
            if !events.is_closed() {
                calls.push(Tagged {
                    tag,
                    operation,
                    args: &args,
                    facts: Facts::draw(),
                });
                waiting.push((tag.serial, events, room));
            }
            next = (calls.size() < ENTRY_BYTES)
                .then(|| queued.try_recv().ok())
                .flatten();
        }
        if !waiting.is_empty() {
            write(&raft, calls, waiting).await;
        }
    }
}

async fn write(raft: &Raft, calls: Calls, waiting: Vec<(u64, Events, OwnedSemaphorePermit)>) {
    let mut outcomes = commit(raft, calls).await.into_iter().flatten();
    for (serial, events, _room) in waiting {
        _ = events.send(
            outcomes
                .next()
                .map_or(Event::Deposed, |outcome| Event::Done(serial, outcome)),
        );
    }
}

/// Logs and applies an entry. `None` if this node stopped leading first.
async fn commit(raft: &Raft, calls: Calls) -> Option<Vec<Outcome>> {
    let mut server = raft.server_metrics();
    let vote = server.borrow().vote;
    // openraft never answers for an entry that a later leader's snapshot replaces.
    tokio::select! {
        written = raft.client_write(calls) => written.ok().map(|it| it.data),
        _ = server.wait_for(|now| now.vote != vote) => None,
    }
}

/// Each connection waits at it at most once at a time.
pub struct Barrier(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Barrier {
    pub fn start(raft: Raft) -> Self {
        let (queue, mut queued) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            // The check starts after they have all arrived, so it speaks for each of them.
            while queued.recv_many(&mut waiting, usize::MAX).await > 0 {
                if is_current(&raft).await {
                    waiting.drain(..).for_each(|reader| _ = reader.send(()));
                }
                waiting.clear();
            }
        });
        Self(queue)
    }

    /// Waits until the state holds every call that was acknowledged before now, by any node.
    /// Returns `false` if this node cannot tell.
    pub async fn pass(&self) -> bool {
        let (reader, passed) = oneshot::channel();
        self.0.send(reader).is_ok() && passed.await.is_ok()
    }
}

async fn is_current(raft: &Raft) -> bool {
    let (mut metrics, mut server) = (raft.metrics(), raft.server_metrics());
    let vote = server.borrow().vote;
    match raft.get_read_log_id().await {
        Ok((wanted, _)) => tokio::select! {
            applied = metrics.wait_for(|it| it.last_applied >= wanted) => applied.is_ok(),
            _ = server.wait_for(|now| now.vote != vote) => false,
        },
        // openraft gives followers one heartbeat's time to answer, which a slow disk can always
        // exceed. An empty entry proves as much, and has no such limit.
        Err(RaftError::APIError(CheckIsLeaderError::QuorumNotEnough(_))) => {
            commit(raft, Calls::default()).await.is_some()
        }
        Err(_) => false,
    }
}
