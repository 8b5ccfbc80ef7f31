//! The client's side: a [`Cluster`] to manage, and a typed [`Client`] to call.

mod cluster;
mod link;
mod reactor;
mod seek;

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use pronto::replica::types::{Callee, Caller, Remote, Root};
use pronto_codec::{self as codec, ArgsReader, ArgsWriter};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::cluster::Cluster;
use self::link::Link;
use crate::error::{Error, Failure, Result};
use crate::net::message::Ask;
use crate::schema::{self, Schema};
use crate::{Replicated, model, value};

/// Calls a replicated object. It has the methods of the handle `H`, and each gives a [`Reply`].
///
/// It finds the leader, and retries until the cluster's [timeout](Cluster::timeout). However often a
/// call is retried, it takes effect once. Reads are linearizable. Clones share one connection, and
/// calls that are awaited together may be applied in any order.
pub struct Client<H: Replicated> {
    methods: <H::State as Remote>::Client<Channel>,
    channel: Channel,
}

/// Takes a client's calls to its links. It is public only because `Client` derefs through it.
#[doc(hidden)]
#[derive(Clone)]
pub struct Channel {
    inner: Arc<Links>,
    is_stale: bool,
}

struct Links {
    leader: Link,
    any: Link,
    /// The cluster's number and the name of each operation.
    operations: Vec<(u16, &'static str)>,
    reads: Vec<&'static str>,
}

impl<H: Replicated> Client<H> {
    fn new(cluster: &Cluster) -> Self {
        let (methods, schema) = (H::State::METHODS, Schema::of::<H::State>());
        let mut operations: Vec<_> = methods.iter().map(|method| (0, method.name)).collect();
        for (number, own) in schema::by_name(methods).into_iter().enumerate() {
            operations[usize::from(own)].0 = number as u16;
        }
        let links = Links {
            leader: cluster.link(Some(schema.clone()), true),
            any: cluster.link(Some(schema), false),
            operations,
            reads: H::State::READS.iter().map(|read| read.name).collect(),
        };
        Self::on(Channel {
            inner: Arc::new(links),
            is_stale: false,
        })
    }

    fn on(channel: Channel) -> Self {
        Self {
            methods: H::State::client(channel.clone()),
            channel,
        }
    }

    /// A client whose reads go to the first of the cluster's addresses that answers, leader or not.
    ///
    /// They need no majority. They see a state that the object once had, which may be any amount out of
    /// date. Operations still go to the leader. A method of yours named `stale` is `(*client).stale()`.
    #[must_use]
    pub fn stale(&self) -> Self {
        Self::on(Channel {
            is_stale: true,
            ..self.channel.clone()
        })
    }
}

impl<H: Replicated> Deref for Client<H> {
    type Target = <H::State as Remote>::Client<Channel>;

    fn deref(&self) -> &Self::Target {
        &self.methods
    }
}

impl<H: Replicated> Clone for Client<H> {
    fn clone(&self) -> Self {
        Self::on(self.channel.clone())
    }
}

impl<H: Replicated> fmt::Debug for Client<H> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("stale", &self.channel.is_stale)
            .finish_non_exhaustive()
    }
}

impl Caller for Channel {
    type Reply<R> = Reply<R>;

    fn call<R>(
        &self,
        callee: Callee,
        encode: &dyn Fn(&mut ArgsWriter<'_>) -> Result<(), codec::Error>,
        check: &dyn Fn(ArgsReader<'_>) -> Result<(), codec::Error>,
    ) -> Reply<R> {
        let mut args = Vec::new();
        let encoded =
            encode(&mut ArgsWriter::new(&mut args)).and_then(|()| check(ArgsReader::new(&args)));
        let args = encoded
            .map_err(|error| error.to_string())
            .and_then(|()| model::within_limit(args));
        let (method, encoded) = self.send(callee, args);
        Reply {
            method,
            encoded,
            result: PhantomData,
        }
    }
}

type Encoded = Pin<Box<dyn Future<Output = Result<Vec<u8>>> + Send>>;

impl Channel {
    fn send(&self, callee: Callee, args: Result<Vec<u8>, String>) -> (&'static str, Encoded) {
        let links = self.inner.clone();
        let (method, ask, is_stale) = match callee {
            Callee::Operation(own) => {
                let (number, name) = links.operations[usize::from(own)];
                (name, args.map(|args| Ask::Call(number, args)), false)
            }
            Callee::Read(number) => (
                links.reads[usize::from(number)],
                args.map(|args| Ask::Read(number, args)),
                self.is_stale,
            ),
        };
        let encoded = async move {
            let link = if is_stale { &links.any } else { &links.leader };
            let outcome = match ask {
                Ok(ask) => link.ask(ask).await?,
                Err(reason) => Err(Failure::Arguments(reason)),
            };
            outcome.map_err(|failure| failure.into_error(method))
        };
        (method, Box::pin(encoded))
    }
}

/// The future of a call to a method that returns `R`. It borrows nothing.
///
/// The call is sent when this is first polled. Dropped after that, it takes effect once or not at all.
#[must_use = "a call is not sent until it is awaited"]
pub struct Reply<R> {
    method: &'static str,
    encoded: Encoded,
    result: PhantomData<fn() -> R>,
}

impl<R: Serialize + DeserializeOwned> Future for Reply<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<R>> {
        let lost = |method: &str, reason| Error::ResultLost {
            method: method.to_owned(),
            reason,
        };
        let encoded = self.encoded.as_mut().poll(context);
        encoded.map(|bytes| value::decode(&bytes?).map_err(|reason| lost(self.method, reason)))
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Reply")
            .field("method", &self.method)
            .finish_non_exhaustive()
    }
}
