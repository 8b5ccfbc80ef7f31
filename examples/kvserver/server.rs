//! The event loop. A round runs the requests of every ready client, waits once for the disk, and
//! only then sends the replies.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};
use pronto::Result;

use super::command::{self, Command};
use super::connection::{Connection, Need};
use super::keyspace::{self, Keyspace, Time, Write};
use super::reply::{Outcome, Reply};

const LISTENER: Token = Token(0);
/// The least time between sweeps for expired keys, in milliseconds.
const SWEEP_EVERY: Time = 10;

/// Where the keyspace lives.
pub trait Backend {
    fn change(&mut self, write: Write<'_>) -> Result<Reply>;
    fn view<R>(&self, read: impl FnOnce(&Keyspace) -> R) -> Result<R>;
    /// Makes the next start quick.
    fn save(&self) -> Result<()>;
    /// Runs `work`, and returns once all that it wrote or saw is durable.
    fn round(&mut self, work: impl FnOnce(&mut Self)) -> Result<()>;
}

/// Persistence off.
impl Backend for Keyspace {
    fn change(&mut self, write: Write<'_>) -> Result<Reply> {
        Ok(self.apply(write))
    }

    fn view<R>(&self, read: impl FnOnce(&Keyspace) -> R) -> Result<R> {
        Ok(read(self))
    }

    fn save(&self) -> Result<()> {
        Ok(())
    }

    fn round(&mut self, work: impl FnOnce(&mut Self)) -> Result<()> {
        work(self);
        Ok(())
    }
}

/// A listening socket and its clients.
pub struct Server {
    poll: Poll,
    listener: TcpListener,
    connections: HashMap<Token, Connection>,
    accepted: usize,
    /// The connections that the next round serves.
    ready: Vec<Token>,
    last_sweep: Time,
}

impl Server {
    /// Listens on loopback.
    pub fn bind(port: u16) -> anyhow::Result<Self> {
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let mut listener =
            TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        let poll = Poll::new()?;
        (poll.registry()).register(&mut listener, LISTENER, Interest::READABLE)?;
        Ok(Self {
            poll,
            listener,
            connections: HashMap::new(),
            accepted: 0,
            ready: Vec::new(),
            last_sweep: 0,
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until the process ends. A failed sync ends it too, with that round's replies unsent.
    pub fn serve(mut self, mut backend: impl Backend) -> anyhow::Result<()> {
        let (mut events, mut scratch) = (Events::with_capacity(1024), vec![0; 64 << 10]);
        let mut timeout = Some(Duration::ZERO);
        loop {
            self.wait(&mut events, timeout)?;
            backend.round(|backend| {
                for token in &self.ready {
                    if let Some(connection) = self.connections.get_mut(token) {
                        connection.serve(&mut scratch, |name, args| {
                            execute(backend, name, args).unwrap_or_else(|error| error)
                        });
                    }
                }
                timeout = self.sweep(backend);
            })?;
            self.send();
        }
    }

    fn wait(&mut self, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = self.ready.first().map_or(timeout, |_| Some(Duration::ZERO));
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        for event in &*events {
            match self.connections.get_mut(&event.token()) {
                Some(connection) => {
                    connection.notice(event);
                    self.ready.push(event.token());
                }
                None => self.accept(),
            }
        }
        self.ready.sort_unstable();
        self.ready.dedup();
        Ok(())
    }

    fn accept(&mut self) {
        loop {
            match self.accept_one() {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => return eprintln!("cannot accept a client: {error}"),
            }
        }
    }

    fn accept_one(&mut self) -> io::Result<()> {
        let (mut stream, _) = self.listener.accept()?;
        stream.set_nodelay(true)?;
        self.accepted += 1;
        let (token, both) = (
            Token(self.accepted),
            Interest::READABLE | Interest::WRITABLE,
        );
        self.poll.registry().register(&mut stream, token, both)?;
        self.connections.insert(token, Connection::new(stream));
        Ok(())
    }

    fn send(&mut self) {
        let before = self.connections.len();
        self.ready.retain(|token| {
            let need = self.connections.get_mut(token).map(Connection::send);
            if let Some(Need::Closing) = need {
                self.connections.remove(token);
            }
            matches!(need, Some(Need::Round))
        });
        // A client may be waiting for the descriptor that has just come free.
        if self.connections.len() < before {
            self.accept();
        }
    }

    /// Frees expired keys that nobody asks for, and returns how long until it should run again.
    fn sweep(&mut self, backend: &mut impl Backend) -> Option<Duration> {
        let deadline = backend.view(Keyspace::next_deadline).ok()??;
        let now = keyspace::now();
        if now > deadline && (now - self.last_sweep).abs() >= SWEEP_EVERY {
            self.last_sweep = now;
            // If the disk is full the keys stay hidden, and the next sweep tries again.
            _ = backend.change(Write::Sweep);
        }
        let millis = (deadline - now).clamp(SWEEP_EVERY, 60_000);
        Some(Duration::from_millis(millis as u64))
    }
}

fn execute(backend: &mut impl Backend, name: &[u8], args: &[&[u8]]) -> Outcome {
    match command::parse(name, args)? {
        Command::Read(read) => backend.view(|keyspace| keyspace.query(read))?,
        Command::Write(write) => Ok(backend.change(write)?),
        Command::Save => Ok(backend.save().map(|()| Reply::OK)?),
        Command::Answered(reply) => Ok(reply),
    }
}
