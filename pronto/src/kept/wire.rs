//! What a build and the kept one that it runs say to each other.
//!
//! The two may have different releases of Pronto, so this is a stored format. A message is one
//! packet, with one value in the codec's form.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use pronto_codec as codec;
use pronto_files::error::Divergence;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The largest packet.
const PACKET: usize = 64 << 10;
/// The most of a user's text that goes into one.
const TEXT: usize = 8 << 10;

/// The parent's first message. Its second, if any, names the checkpoint that it wrote.
#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    /// The mark of the build and the type that logged the calls.
    pub mark: u64,
    pub object: String,
    pub lineage: u64,
    /// The last call to replay.
    pub until: u64,
    /// Whether to leave out a call that fails, and to go on past any result.
    pub is_lenient: bool,
    /// Whether to stop at any result that differs.
    pub is_strict: bool,
}

/// The child's messages.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Progress {
        replayed: u64,
        total: u64,
    },
    /// The state follows, in packets of bare bytes that each come after a [`Reply::Bytes`].
    Replayed {
        calls: u64,
        divergence: Option<Difference>,
    },
    Bytes,
    /// The state is complete, or the checkpoint gives it back.
    Done,
    /// The replay stopped at a call.
    Refused {
        at: Difference,
        advice: String,
    },
    Failed {
        reason: String,
        may_pass: bool,
    },
}

/// A [`Divergence`] on its way.
#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    call: u64,
    method: String,
    reason: String,
    calls: u64,
}

/// As much of `text` as a message has room for.
pub fn brief(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(TEXT));
    text
}

impl Difference {
    pub fn of(divergence: Divergence) -> Self {
        Self {
            call: divergence.call,
            method: brief(divergence.method),
            reason: brief(divergence.reason),
            calls: divergence.calls,
        }
    }

    pub fn in_object(self, object: &str) -> Divergence {
        Divergence::new(object, self.call, &self.method, &self.reason).counting(self.calls)
    }
}

/// One end of a socket that keeps packets apart.
#[derive(Debug)]
pub struct Channel(pub(super) UnixStream);

impl Channel {
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        let mut packet = Vec::new();
        codec::write_state(message, &mut packet).map_err(io::Error::other)?;
        (&self.0).write_all(&packet)
    }

    pub fn receive<M: Serialize + DeserializeOwned>(&self) -> io::Result<M> {
        decode(&self.packet()?)
    }

    pub(super) fn packet(&self) -> io::Result<Vec<u8>> {
        let mut packet = vec![0; PACKET];
        loop {
            match (&self.0).read(&mut packet) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(len) => packet.truncate(len),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            return Ok(packet);
        }
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }
}

pub(super) fn decode<M: Serialize + DeserializeOwned>(mut packet: &[u8]) -> io::Result<M> {
    let len = packet.len() as u64;
    codec::read_state(&mut packet, len, &[]).map_err(io::Error::other)
}

/// Sends the bytes of a state.
impl Write for &Channel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let packet = &bytes[..bytes.len().min(PACKET)];
        if !packet.is_empty() {
            self.send(&Reply::Bytes)?;
            (&self.0).write_all(packet)?;
        }
        Ok(packet.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
