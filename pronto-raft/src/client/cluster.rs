//! [`Cluster`]: where the nodes are, and the changes of membership.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Client;
use super::link::Link;
use super::reactor::Reactor;
use super::seek::Seeker;
use crate::error::{Error, Result};
use crate::net::Tls;
use crate::net::message::{Ask, Hello};
use crate::schema::Schema;
use crate::status::Status;
use crate::{Replicated, value};

/// The way to a cluster, for making [`Client`]s and for changing its members.
///
/// It has one thread, which its clones and its clients share. Nothing connects before the first call.
#[derive(Clone)]
pub struct Cluster {
    addresses: Vec<String>,
    tls: Option<Tls>,
    timeout: Duration,
    reactor: Arc<Reactor>,
}

impl Cluster {
    /// Takes the `host:port` of some of the nodes. The others are learned from the first that answers.
    pub fn new(addresses: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let addresses: Vec<_> = addresses
            .into_iter()
            .map(|it| it.as_ref().to_owned())
            .collect();
        if addresses.is_empty() {
            return Err(Error::invalid(
                "a cluster needs the address of at least one node",
            ));
        }
        let reactor =
            Reactor::start().map_err(|error| Error::io("start the client's thread", error))?;
        Ok(Self {
            addresses,
            tls: None,
            timeout: Duration::from_secs(10),
            reactor: Arc::new(reactor),
        })
    }

    /// Connects with these certificates. Without this, only loopback addresses are used.
    #[must_use]
    pub fn tls(self, tls: Tls) -> Self {
        Self {
            tls: Some(tls),
            ..self
        }
    }

    /// How long a call may take, retries included. The default is ten seconds.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        // A deadline must fit an `Instant`.
        Self {
            timeout: timeout.min(Duration::from_secs(u32::MAX.into())),
            ..self
        }
    }

    /// A client of the cluster's object, whose handle type is `H`. It has a connection of its own.
    pub fn client<H: Replicated>(&self) -> Client<H> {
        Client::new(self)
    }

    /// Makes the node that is running at `address` a voter, once it has copied the object.
    ///
    /// It takes the place of any member at that address, which is how a node that lost its files
    /// comes back. A member that has moved gets the new address. If the copy outlasts the timeout it
    /// goes on, and calling this again completes the change.
    pub async fn add(&self, address: &str) -> Result<()> {
        self.ask(true, Ask::Add(address.to_owned())).await
    }

    /// Takes the member at `address` out of the cluster, if there is one. It need not be running.
    pub async fn remove(&self, address: &str) -> Result<()> {
        self.ask(true, Ask::Remove(address.to_owned())).await
    }

    /// The view of the node at `address`. It needs no leader.
    pub async fn status(&self, address: &str) -> Result<Status> {
        Self {
            addresses: vec![address.to_owned()],
            ..self.clone()
        }
        .ask(false, Ask::Status)
        .await
    }

    async fn ask<R: DeserializeOwned + Serialize>(
        &self,
        wants_leader: bool,
        ask: Ask,
    ) -> Result<R> {
        let outcome = self.link(None, wants_leader).ask(ask).await?;
        let bytes = outcome.map_err(|failure| failure.into_error("the request"))?;
        value::decode(&bytes).map_err(|reason| Error::Refused { reason })
    }

    pub(super) fn link(&self, schema: Option<Schema>, wants_leader: bool) -> Link {
        let seeker = Seeker::new(
            self.addresses.clone(),
            self.tls.clone(),
            Hello::Client {
                schema,
                wants_leader,
            },
        );
        Link::new(self.reactor.clone(), seeker, self.timeout)
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Cluster")
            .field("addresses", &self.addresses)
            .finish_non_exhaustive()
    }
}
