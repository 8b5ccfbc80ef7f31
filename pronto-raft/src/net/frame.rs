//! Frames: a length, a CRC-32 and one message. Each side first sends the protocol's name and version.
//!
//! A buffer grows with the bytes that arrive, never with a length that was announced. Every future
//! here may be dropped without losing a byte.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::value;

const MAGIC: &[u8; 8] = b"PRONTORF";
const VERSION: u32 = 1;
const HEADER: usize = 8;
const MAX_FRAME: usize = 8 << 20;
const MAX_GREETING: usize = 1 << 20;
const READ: usize = 16 << 10;
/// An idle buffer gives back what it has beyond this.
const IDLE_BUFFER: usize = 256 << 10;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

fn malformed(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.into())
}

/// Bytes that are added at one end and used at the other.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    used: usize,
}

impl Buffer {
    fn rest(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    fn consume(&mut self, len: usize) {
        self.used += len;
        if self.used >= self.bytes.len() - self.used {
            self.bytes.drain(..std::mem::take(&mut self.used));
            if self.bytes.is_empty() {
                self.bytes.shrink_to(IDLE_BUFFER);
            }
        }
    }
}

struct Outbox {
    stream: WriteHalf<Box<dyn Stream>>,
    buffer: Buffer,
    is_flushed: bool,
}

impl Outbox {
    async fn flush(&mut self) -> io::Result<()> {
        while !self.buffer.rest().is_empty() {
            match self.stream.write(self.buffer.rest()).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => self.buffer.consume(written),
            }
        }
        self.stream.flush().await?;
        self.is_flushed = true;
        Ok(())
    }
}

/// A stream of messages in both directions.
pub struct Connection {
    stream: ReadHalf<Box<dyn Stream>>,
    input: Buffer,
    outbox: Outbox,
}

impl Connection {
    pub(super) fn new(stream: impl Stream) -> Self {
        let (reading, writing) = tokio::io::split(Box::new(stream) as Box<dyn Stream>);
        let bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        Self {
            stream: reading,
            input: Buffer::default(),
            outbox: Outbox {
                stream: writing,
                buffer: Buffer { bytes, used: 0 },
                is_flushed: false,
            },
        }
    }

    /// Checks the other side's version, and reads its first message.
    pub(super) async fn greeting<M: DeserializeOwned + Serialize>(&mut self) -> io::Result<M> {
        self.flush().await?;
        loop {
            let rest = self.input.rest();
            if !MAGIC.starts_with(&rest[..rest.len().min(MAGIC.len())]) {
                return Err(malformed(
                    "it does not speak Pronto's protocol, or only one side has certificates",
                ));
            }
            match rest
                .get(MAGIC.len()..)
                .and_then(<[u8]>::first_chunk)
                .map(|&it| u32::from_le_bytes(it))
            {
                Some(VERSION) => break,
                Some(theirs) => {
                    return Err(malformed(format!(
                        "it speaks version {theirs} of the protocol, and this program version {VERSION}"
                    )));
                }
                None => self.fill().await?,
            }
        }
        self.input.consume(MAGIC.len() + size_of_val(&VERSION));
        self.receive_up_to(MAX_GREETING).await
    }

    /// Adds a message to those that the next flush or receive sends.
    pub fn queue(&mut self, message: &impl Serialize) {
        let bytes = &mut self.outbox.buffer.bytes;
        let start = bytes.len();
        bytes.extend([0; HEADER]);
        value::append(message, bytes);
        let (header, body) = bytes[start..].split_at_mut(HEADER);
        header.copy_from_slice(
            [body.len() as u32, crc32fast::hash(body)]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        self.outbox.is_flushed = false;
    }

    /// The bytes that are queued.
    pub fn unsent(&self) -> usize {
        self.outbox.buffer.rest().len()
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.outbox.flush().await
    }

    /// The next message. What is queued is sent meanwhile.
    pub async fn receive<M: DeserializeOwned + Serialize>(&mut self) -> io::Result<M> {
        self.receive_up_to(MAX_FRAME).await
    }

    async fn receive_up_to<M: DeserializeOwned + Serialize>(
        &mut self,
        limit: usize,
    ) -> io::Result<M> {
        loop {
            match self.parse(limit)? {
                Some(message) => return Ok(message),
                None => self.fill().await?,
            }
        }
    }

    fn parse<M: DeserializeOwned + Serialize>(&mut self, limit: usize) -> io::Result<Option<M>> {
        let Some((&header, rest)) = self.input.rest().split_first_chunk::<HEADER>() else {
            return Ok(None);
        };
        let header = u64::from_le_bytes(header);
        let (len, checksum) = (header as u32 as usize, (header >> 32) as u32);
        if len > limit {
            return Err(malformed(format!(
                "a frame of {len} bytes is over the limit of {limit}"
            )));
        }
        let Some(body) = rest.get(..len) else {
            return Ok(None);
        };
        if crc32fast::hash(body) != checksum {
            return Err(malformed("a frame fails its checksum"));
        }
        let message = value::decode(body).map_err(malformed)?;
        self.input.consume(HEADER + len);
        Ok(Some(message))
    }

    async fn fill(&mut self) -> io::Result<()> {
        self.input.bytes.reserve(READ);
        tokio::select! {
            biased;
            flushed = self.outbox.flush(), if !self.outbox.is_flushed => flushed,
            read = self.stream.read_buf(&mut self.input.bytes) => match read? {
                0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
                _ => Ok(()),
            },
        }
    }
}
