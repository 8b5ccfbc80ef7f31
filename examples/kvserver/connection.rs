//! One client: its socket, the requests it has sent and the replies it is owed.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;

use mio::event::Event;
use mio::net::TcpStream;

use super::reply::{Outcome, Reply};
use super::request::Request;

/// A client that is owed this much has no more requests run until it reads.
const MAX_OUTPUT: usize = 128 << 20;
/// An idle connection keeps buffers up to this size.
const KEPT: usize = 64 << 10;

/// One client.
pub struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
    request: Request,
    output: Vec<u8>,
    sent: usize,
    phase: Phase,
    /// The socket may hold bytes for which no other event will come.
    is_readable: bool,
    /// The client has shut its side, so a short read does not mean that there is nothing more.
    is_hung_up: bool,
    /// The input may hold whole requests that [`MAX_OUTPUT`] kept from running.
    is_paused: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    /// It broke the protocol. What else it sends is dropped: closing the socket with bytes unread
    /// would reset it, and the client might never see the error.
    Refused,
    /// It will send no more.
    Ending,
}

/// What a connection needs after a round.
pub enum Need {
    Event,
    Round,
    Closing,
}

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            input: Vec::new(),
            request: Request::default(),
            output: Vec::new(),
            sent: 0,
            phase: Phase::Open,
            is_readable: false,
            is_hung_up: false,
            is_paused: false,
        }
    }

    pub fn notice(&mut self, event: &Event) {
        self.is_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.is_hung_up;
    }

    /// Reads once, so that no client starves the others, and answers the requests that are whole.
    pub fn serve(&mut self, scratch: &mut [u8], answer: impl FnMut(&[u8], &[&[u8]]) -> Reply) {
        if self.is_readable && !self.is_paused {
            self.receive(scratch);
        }
        if let Err(error) = self.answer_all(answer) {
            error.encode(&mut self.output);
            (self.phase, self.is_paused) = (Phase::Refused, false);
            (self.input, self.request) = Default::default();
        }
    }

    fn receive(&mut self, scratch: &mut [u8]) {
        match self.stream.read(scratch) {
            Ok(len @ 1..) => {
                if self.phase == Phase::Open {
                    self.input.extend_from_slice(&scratch[..len]);
                }
                self.is_readable = len == scratch.len() || self.is_hung_up;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_readable = false,
            Ok(0) | Err(_) => (self.phase, self.is_readable) = (Phase::Ending, false),
        }
    }

    fn answer_all(&mut self, mut answer: impl FnMut(&[u8], &[&[u8]]) -> Reply) -> Outcome<()> {
        let mut done = 0;
        while self.output.len() < MAX_OUTPUT && self.request.advance(&self.input[done..])? {
            if let [name, args @ ..] = &self.request.words(&self.input[done..])[..] {
                // A web page can reach loopback, and the lines of its body would be commands.
                if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
                    return Err(Reply::error("ERR Protocol error: this is no HTTP server"));
                }
                answer(name, args).encode(&mut self.output);
            }
            done += self.request.finish();
        }
        self.is_paused = self.output.len() >= MAX_OUTPUT;
        self.input.drain(..done);
        if self.input.is_empty() {
            self.input.shrink_to(KEPT);
        }
        Ok(())
    }

    /// Sends as much of the replies as the socket takes.
    pub fn send(&mut self) -> Need {
        while self.sent < self.output.len() {
            match self.stream.write(&self.output[self.sent..]) {
                Ok(len @ 1..) => self.sent += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    // A client may well send its whole pipeline before it reads.
                    let can_read = self.is_readable && !self.is_paused;
                    return if can_read { Need::Round } else { Need::Event };
                }
                Ok(0) | Err(_) => return Need::Closing,
            }
        }
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(KEPT);
        if self.phase == Phase::Refused {
            _ = self.stream.shutdown(Shutdown::Write);
        }
        match self.phase {
            _ if self.is_readable || self.is_paused => Need::Round,
            Phase::Ending => Need::Closing,
            Phase::Open | Phase::Refused => Need::Event,
        }
    }
}
