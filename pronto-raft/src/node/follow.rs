//! Carries out what another node asks on one connection: appends, votes and snapshots.

use std::io;
use std::time::Duration;

use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest};
use tokio::sync::{mpsc, oneshot};

use super::shared::Shared;
use crate::consensus::{Ballot, LogId, count};
use crate::entry::{Body, Entry};
use crate::error::{Error, Result};
use crate::machine::raft::Types;
use crate::machine::transfer::{Heading, Transfer};
use crate::net::message::{Order, Report};
use crate::net::{self, Connection};

/// A connection with no orders for this many election timeouts is closed.
const IDLE: u32 = 60;
/// A follower takes no entries while this many are committed and not yet applied.
const MAX_UNAPPLIED: u64 = 256;

pub async fn serve(shared: &Shared, mut connection: Connection) -> io::Result<()> {
    connection.queue(&shared.welcome());
    loop {
        let report = match net::within(shared.options.election_timeout * IDLE, connection.receive())
            .await?
        {
            Order::Append {
                ballot,
                after,
                committed,
                entries,
            } => {
                let prev_log_id = after.map(LogId::from);
                let entries = parse(prev_log_id, &entries).ok_or_else(|| {
                    io::Error::new(io::ErrorKind::InvalidData, "an entry is malformed")
                })?;
                let leader_commit = committed.map(LogId::from);
                append(
                    shared,
                    AppendEntriesRequest {
                        vote: ballot.into(),
                        prev_log_id,
                        entries,
                        leader_commit,
                    },
                )
                .await
            }
            Order::Vote { ballot, last } => {
                let voted = shared
                    .raft
                    .vote(VoteRequest::new(ballot.into(), last.map(LogId::from)))
                    .await;
                voted.map_err(Error::stopped).map(|it| Report::Voted {
                    ballot: it.vote.into(),
                    last: it.last_log_id.map(Into::into),
                    granted: it.vote_granted,
                })
            }
            Order::Snapshot { ballot, heading } => {
                install(shared, &mut connection, ballot, heading).await
            }
        };
        connection.queue(&report.unwrap_or_else(|error| Report::Failed(error.to_string())));
    }
}

/// An entry that could not be applied must never be logged.
fn parse(after: Option<LogId>, entries: &[Vec<u8>]) -> Option<Vec<Entry>> {
    let mut last = after;
    let each = entries.iter().map(|bytes| {
        let entry = Entry::parse(last.map_or(Some(0), |id| id.index.checked_add(1))?, bytes)?;
        let is_whole = !matches!(&entry.body, Body::Calls(calls) if calls.parse().is_none());
        (is_whole && last.replace(entry.id) < Some(entry.id)).then_some(entry)
    });
    each.collect()
}

async fn append(shared: &Shared, mut request: AppendEntriesRequest<Types>) -> Result<Report> {
    // openraft would queue committed entries for the state machine without limit.
    let due = count(request.leader_commit.min(request.prev_log_id));
    let is_behind = !request.entries.is_empty() && due > shared.applied() + MAX_UNAPPLIED;
    if is_behind {
        request.entries.clear();
    }
    Ok(
        match shared
            .raft
            .append_entries(request)
            .await
            .map_err(Error::stopped)?
        {
            AppendEntriesResponse::HigherVote(vote) => Report::Outvoted(vote.into()),
            AppendEntriesResponse::Conflict => Report::Conflict,
            AppendEntriesResponse::Success if !is_behind => Report::Appended,
            _ => Report::Failed("it is busy applying earlier entries".to_owned()),
        },
    )
}

async fn install(
    shared: &Shared,
    connection: &mut Connection,
    ballot: Ballot,
    heading: Heading,
) -> Result<Report> {
    let _receiving = shared.receiving.acquire().await.map_err(Error::stopped)?;
    let ((chunks, mut arriving), (deliver, delivered)) = (mpsc::channel(2), oneshot::channel());
    let mut missing = heading.size;
    let store = shared.storage.with(move |machine| {
        let mut chunks = std::iter::from_fn(|| arriving.blocking_recv().map(Ok));
        machine.receive(heading, &mut chunks, |copy| _ = deliver.send(copy))
    });
    let patience = (shared.options.election_timeout * 10).max(Duration::from_secs(5));
    let feed = async {
        // If this ends early the chunks stop, and `store` reports the short copy.
        let chunks = chunks;
        while missing > 0 {
            let chunk: Vec<u8> = net::within(patience, connection.receive()).await.ok()?;
            missing = missing.saturating_sub(chunk.len() as u64);
            _ = chunks.send(chunk).await;
        }
        let copy = delivered.await.ok()?;
        let snapshot = Snapshot {
            meta: copy.summary.meta(),
            snapshot: Box::new(Transfer::Received(copy)),
        };
        shared
            .raft
            .install_full_snapshot(ballot.into(), snapshot)
            .await
            .ok()
    };
    let (stored, installed) = tokio::join!(store, feed);
    stored?;
    Ok(Report::Installed(
        installed
            .ok_or_else(|| Error::stopped("the snapshot was not installed"))?
            .vote
            .into(),
    ))
}
