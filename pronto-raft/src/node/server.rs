//! Accepts connections, and decides from each greeting whether and how to serve it.
//!
//! Whatever goes wrong on a connection closes that connection alone.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::shared::Shared;
use super::{clients, follow};
use crate::consensus::NodeId;
use crate::net::message::{Answer, Hello};
use crate::net::{self, Connection};
use crate::schema::Schema;

/// Each kind has its own limit, so that clients cannot crowd out the nodes.
const MAX_GREETING: usize = 128;
const MAX_CLIENTS: usize = 1024;
const MAX_NODES: usize = 256;
const TO_GREET: Duration = Duration::from_secs(5);

struct Seats {
    clients: Semaphore,
    nodes: Semaphore,
}

pub async fn listen(shared: Arc<Shared>, listener: TcpListener) {
    let greeting = Arc::new(Semaphore::new(MAX_GREETING));
    let seats = Arc::new(Seats {
        clients: Semaphore::new(MAX_CLIENTS),
        nodes: Semaphore::new(MAX_NODES),
    });
    while let Ok(turn) = greeting.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, from)) => {
                let (shared, seats) = (shared.clone(), seats.clone());
                tokio::spawn(async move {
                    match serve(&shared, &seats, stream, turn).await {
                        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                            tracing::warn!(%from, %error, "closed a connection")
                        }
                        Err(error) => tracing::debug!(%from, %error, "lost a connection"),
                        Ok(()) => {}
                    }
                });
            }
            // Most likely there is no descriptor left for now.
            Err(error) => {
                tracing::warn!(%error, "could not accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve(
    shared: &Arc<Shared>,
    seats: &Seats,
    stream: TcpStream,
    turn: impl Send,
) -> io::Result<()> {
    let (mut connection, hello) =
        net::within(TO_GREET, net::accept(stream, shared.options.tls.as_ref())).await?;
    drop(turn);
    let last_word = match hello {
        Hello::Client {
            schema,
            wants_leader,
        } => {
            let _seat = seats.clients.try_acquire().map_err(io::Error::other)?;
            let ours = &shared.storage.0.files.model.schema;
            match schema.map(|theirs| ours.admit_client(&theirs)).transpose() {
                Ok(reads) => clients::serve(shared, &mut connection, reads, wants_leader).await?,
                Err(reason) => Answer::Refused(reason),
            }
        }
        Hello::Node {
            cluster,
            to,
            schema,
            ..
        } => {
            let _seat = seats.nodes.try_acquire().map_err(io::Error::other)?;
            match admit_node(shared, cluster, to, &schema).await {
                Ok(()) => return follow::serve(shared, connection).await,
                Err(reason) => Answer::Refused(reason),
            }
        }
    };
    part(connection, &last_word).await
}

/// Closing with requests unread would reset the connection, and could lose the last word.
async fn part(mut connection: Connection, last_word: &Answer) -> io::Result<()> {
    connection.queue(last_word);
    let drain = async {
        loop {
            connection
                .receive::<net::message::Request<net::message::Ask>>()
                .await?;
        }
    };
    net::within(TO_GREET, drain).await
}

async fn admit_node(
    shared: &Shared,
    cluster: u64,
    to: Option<NodeId>,
    schema: &Schema,
) -> Result<(), String> {
    let files = &shared.storage.0.files;
    files.model.schema.admit(schema, "the caller")?;
    if files.cluster().is_some_and(|ours| ours != cluster) {
        return Err(
            "it belongs to another cluster; to move it, delete its folder first".to_owned(),
        );
    }
    if to.is_some_and(|to| to != shared.id) {
        return Err(
            "it is not the member that was there, having lost its files; add it again".to_owned(),
        );
    }
    if files.cluster().is_none() {
        shared
            .storage
            .with(move |machine| machine.files.enlist(cluster))
            .await
            .map_err(|error| error.to_string())?;
    }
    // Another cluster may have asked at the same moment.
    (files.cluster() == Some(cluster))
        .then_some(())
        .ok_or_else(|| "it has just joined another cluster".to_owned())
}
