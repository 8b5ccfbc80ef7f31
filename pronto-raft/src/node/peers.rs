//! openraft's network: sends orders to other nodes, over a few connections that are kept for each.
//!
//! openraft gives an append only one heartbeat's time. So an exchange runs in a task of its own and
//! outlives that, and the retry takes up its result. Otherwise a slow link would never get one through.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinHandle;

use super::Options;
use crate::consensus::{LogId, NodeId, Vote};
use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::machine::raft::{Storage, Types};
use crate::net::message::{Answer, Hello, Order, Report};
use crate::net::{self, Connection};

/// The most exchanges with one node at a time.
const LANES: usize = 8;
/// For a node to store and decode a whole snapshot.
const TO_INSTALL: Duration = Duration::from_secs(600);

pub struct Peers {
    id: NodeId,
    options: Options,
    storage: Storage,
    routes: Mutex<BTreeMap<NodeId, Arc<Route>>>,
}

/// The way to one node.
struct Route {
    to: NodeId,
    address: String,
    lanes: Arc<Semaphore>,
    idle: Mutex<Vec<Connection>>,
    problem: Mutex<Option<String>>,
}

impl Peers {
    pub fn new(id: NodeId, options: Options, storage: Storage) -> Self {
        Self {
            id,
            options,
            storage,
            routes: Mutex::default(),
        }
    }

    /// Why the last exchange with a node failed.
    pub fn problem(&self, id: NodeId) -> Option<String> {
        self.routes.lock().get(&id)?.problem.lock().clone()
    }

    /// Asks the node at `address` to join the cluster, and returns its id.
    pub async fn enlist(&self, address: &str) -> Result<NodeId> {
        let limit = (self.options.election_timeout * 3).max(Duration::from_secs(3));
        Ok(in_time(limit, address, self.dial(address, None)).await?.1)
    }

    async fn dial(&self, address: &str, to: Option<NodeId>) -> Result<(Connection, NodeId)> {
        let files = &self.storage.0.files;
        let hello = Hello::Node {
            cluster: files.cluster().unwrap_or_default(),
            from: self.id,
            to,
            schema: files.model.schema.clone(),
        };
        match net::dial(address, self.options.tls.as_ref(), &hello).await? {
            (connection, Answer::Welcome(welcome)) => Ok((connection, welcome.id)),
            _ => Err(Error::malformed(format_args!("the greeting of {address}"))),
        }
    }

    async fn exchange(&self, route: &Route, order: &Order) -> Result<Report> {
        loop {
            let kept = route.idle.lock().pop();
            let was_kept = kept.is_some();
            let mut connection = match kept {
                Some(connection) => connection,
                None => self.dial(&route.address, Some(route.to)).await?.0,
            };
            connection.queue(order);
            match connection.receive().await {
                Ok(report) => {
                    route.idle.lock().push(connection);
                    return Ok(report);
                }
                // The other side may have closed it long ago. Any order can be sent twice.
                Err(_) if was_kept => {}
                Err(error) => return Err(route.lost(error)),
            }
        }
    }

    /// Streams the checkpoint, on a connection of its own.
    async fn send_snapshot(&self, route: &Route, vote: Vote) -> Result<Report> {
        let patience = (self.options.election_timeout * 10).max(Duration::from_secs(5));
        // This comes first, so that no checkpoint is read for a node that is down.
        let mut connection = in_time(
            patience,
            &route.address,
            self.dial(&route.address, Some(route.to)),
        )
        .await?
        .0;
        let ((announce, announced), (chunks, mut leaving)) = (oneshot::channel(), mpsc::channel(2));
        let read = self.storage.with(move |machine| {
            machine.send(|heading, all| {
                _ = announce.send(heading);
                for chunk in all {
                    if chunks.blocking_send(chunk?).is_err() {
                        break;
                    }
                }
                Ok(())
            })
        });
        let write = async {
            let heading = announced.await.map_err(std::io::Error::other)?;
            connection.queue(&Order::Snapshot {
                ballot: vote.into(),
                heading,
            });
            while let Some(chunk) = leaving.recv().await {
                connection.queue(&chunk);
                net::within(patience, connection.flush()).await?;
            }
            net::within(TO_INSTALL, connection.receive()).await
        };
        let ((), report) = tokio::try_join!(read, async {
            write.await.map_err(|error| route.lost(error))
        })?;
        Ok(report)
    }
}

async fn in_time<T>(
    limit: Duration,
    address: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let outcome = tokio::time::timeout(limit, work).await;
    outcome.map_err(|_| {
        Error::io(
            format!("reach {address}"),
            std::io::ErrorKind::TimedOut.into(),
        )
    })?
}

impl Route {
    fn lost(&self, error: std::io::Error) -> Error {
        Error::io(format!("reach {}", self.address), error)
    }

    /// Records how an exchange went.
    fn note(&self, outcome: Result<Report>) -> Result<Report, String> {
        let outcome = match outcome {
            Ok(Report::Failed(reason)) => Err(format!("{}: {reason}", self.address)),
            other => other.map_err(|error| error.to_string()),
        };
        let (problem, mut noted) = (outcome.as_ref().err(), self.problem.lock());
        if problem != noted.as_ref() {
            *noted = problem
                .inspect(|problem| tracing::warn!(problem, "a node is out of reach"))
                .cloned();
        }
        outcome
    }
}

pub struct Network(pub Arc<Peers>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, to: NodeId, address: &String) -> Peer {
        let mut routes = self.0.routes.lock();
        routes.retain(|&id, route| (id == to) == (route.address == *address));
        let route = routes.entry(to).or_insert_with(|| {
            let lanes = Arc::new(Semaphore::new(LANES));
            Arc::new(Route {
                to,
                address: address.clone(),
                lanes,
                idle: Mutex::default(),
                problem: None.into(),
            })
        });
        Peer {
            peers: self.0.clone(),
            route: route.clone(),
            flight: None,
            delivered: None,
        }
    }
}

type Exchange = JoinHandle<Result<Report, String>>;

/// An append that has been sent.
#[derive(Clone, Copy)]
struct Sent {
    vote: Vote,
    after: Option<LogId>,
    /// Its last entry, unless it is a heartbeat.
    last: Option<LogId>,
}

/// openraft makes a new one for each check of its leadership, so no such check gets an old report.
pub struct Peer {
    peers: Arc<Peers>,
    route: Arc<Route>,
    /// The exchange that is going on.
    flight: Option<(Exchange, Option<Sent>)>,
    /// The last entries whose report came late. A heartbeat may come before their retry.
    delivered: Option<Sent>,
}

fn unreachable<E: From<Unreachable>>(outcome: Result<Report, String>) -> E {
    let reason = outcome
        .err()
        .unwrap_or_else(|| "its answer is to another question".to_owned());
    Unreachable::new(&std::io::Error::other(reason)).into()
}

impl Peer {
    async fn ask(&mut self, order: Order, sent: Option<Sent>) -> Result<Report, String> {
        let (peers, route) = (self.peers.clone(), self.route.clone());
        let lane = route.lanes.clone().acquire_owned().await;
        // Each byte gets a microsecond more.
        let bytes = match &order {
            Order::Append { entries, .. } => entries.iter().map(Vec::len).sum(),
            _ => 0,
        };
        let limit = peers.options.election_timeout * 2 + Duration::from_micros(bytes as u64);
        let task = tokio::spawn(async move {
            let _lane = lane;
            let outcome = in_time(limit, &route.address, peers.exchange(&route, &order)).await;
            if outcome.is_err() {
                route.idle.lock().clear();
            }
            route.note(outcome)
        });
        self.flight = Some((task, sent));
        self.land().await.expect("it has just left").0
    }

    /// Waits for the exchange that is going on.
    async fn land(&mut self) -> Option<(Result<Report, String>, Option<Sent>)> {
        let outcome = (&mut self.flight.as_mut()?.0).await;
        let (_, sent) = self.flight.take()?;
        Some((outcome.unwrap_or_else(|error| Err(error.to_string())), sent))
    }

    /// The answer to `request`, if the report that openraft stopped waiting for gives it.
    async fn late_answer(
        &mut self,
        request: &AppendEntriesRequest<Types>,
    ) -> Option<AppendEntriesResponse<NodeId>> {
        let is_for_it =
            |sent: &Sent| (sent.vote, sent.after) == (request.vote, request.prev_log_id);
        let landed = self.land().await;
        let answer = landed
            .and_then(|(report, sent)| Some((response(report).ok()?, sent.filter(is_for_it)?)));
        match answer {
            Some((AppendEntriesResponse::Success, sent)) => {
                self.delivered = Some(sent).filter(|it| it.last.is_some()).or(self.delivered);
                if request.entries.is_empty() {
                    return Some(AppendEntriesResponse::Success);
                }
            }
            Some((other, _)) => return Some(other),
            None => {}
        }
        let last = self.delivered.filter(is_for_it)?.last;
        let is_repeated = request.entries.iter().any(|entry| Some(entry.id) == last);
        is_repeated.then_some(AppendEntriesResponse::PartialSuccess(last))
    }
}

fn response(report: Result<Report, String>) -> Result<AppendEntriesResponse<NodeId>, Unreachable> {
    match report {
        Ok(Report::Appended) => Ok(AppendEntriesResponse::Success),
        Ok(Report::Conflict) => Ok(AppendEntriesResponse::Conflict),
        Ok(Report::Outvoted(ballot)) => Ok(AppendEntriesResponse::HigherVote(ballot.into())),
        other => Err(unreachable(other)),
    }
}

type Rpc<T> = Result<T, RPCError<NodeId, String, RaftError<NodeId>>>;

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Rpc<AppendEntriesResponse<NodeId>> {
        if let Some(answer) = self.late_answer(&request).await {
            return Ok(answer);
        }
        let (vote, after) = (request.vote, request.prev_log_id);
        let order = Order::Append {
            ballot: vote.into(),
            after: after.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            entries: request.entries.iter().map(Entry::to_bytes).collect(),
        };
        let last = request.entries.last().map(|entry| entry.id);
        Ok(response(
            self.ask(order, Some(Sent { vote, after, last })).await,
        )?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> Rpc<VoteResponse<NodeId>> {
        let order = Order::Vote {
            ballot: request.vote.into(),
            last: request.last_log_id.map(Into::into),
        };
        match self.ask(order, None).await {
            Ok(Report::Voted {
                ballot,
                last,
                granted,
            }) => Ok(VoteResponse {
                vote: ballot.into(),
                vote_granted: granted,
                last_log_id: last.map(Into::into),
            }),
            other => Err(unreachable(other)),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        _: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<Types, Fatal<NodeId>>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            outcome = self.peers.send_snapshot(&self.route, vote) => match self.route.note(outcome) {
                Ok(Report::Installed(ballot)) => Ok(SnapshotResponse::new(ballot.into())),
                other => {
                    tokio::time::sleep(self.peers.options.election_timeout / 4).await;
                    Err(unreachable(other))
                }
            },
        }
    }

    /// A node that comes back must hear from the leader before it stands for election.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(self.peers.options.election_timeout / 10))
    }
}
