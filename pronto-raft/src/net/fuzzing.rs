//! What the fuzz targets do with frames and entries. Each takes a valid sample, and a function that
//! spoils it. Any error is allowed, but what is accepted must come back the same when written again.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use pronto_files::journal::entry::Facts;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::Connection;
use super::message::{Answer, Ask, Hello, Order, Report, Request};
use crate::consensus::{Ballot, Members, Position};
use crate::entry::{Body, Calls, Entry, Tag, Tagged};
use crate::machine::transfer::Heading;
use crate::storage::record::Summary;
use crate::value;

/// Changes bytes in place.
pub type Spoil<'a> = &'a dyn Fn(&mut Vec<u8>);

const PLACE: Position = Position(3, 1, 9);

fn tag() -> Tag {
    [7, 2, 1, 4].into()
}

fn sample_entry(choice: u8) -> Entry {
    let mut calls = Calls::default();
    for operation in 0..2 {
        calls.push(Tagged {
            tag: tag(),
            operation,
            args: b"\x05\xa2hi",
            facts: Facts { time: 1, seed: 2 },
        });
    }
    let body = match choice % 3 {
        0 => Body::Blank,
        1 => Body::Members(Members::only(1, "one".to_owned()).into()),
        _ => Body::Calls(calls),
    };
    let id = PLACE.into();
    Entry { id, body }
}

/// Parses a spoilt entry, and says whether a follower would log it.
pub fn entry(choice: u8, spoil: Spoil<'_>) -> bool {
    let mut bytes = sample_entry(choice).to_bytes();
    spoil(&mut bytes);
    let Some(entry) = Entry::parse(PLACE.2, &bytes) else {
        return false;
    };
    assert_eq!(
        Entry::parse(PLACE.2, &entry.to_bytes()).as_ref(),
        Some(&entry)
    );
    let Body::Calls(calls) = &entry.body else {
        return true;
    };
    let Some(parsed) = calls.parse() else {
        return false;
    };
    let mut again = Calls::default();
    parsed.iter().for_each(|&call| again.push(call));
    assert_eq!(again.parse().map(|calls| calls.len()), Some(parsed.len()));
    true
}

/// Reads a stream of spoilt messages of one kind, and returns how many were accepted. An even
/// `choice` spoils the message inside sound frames, and an odd one spoils the stream.
pub fn frames(choice: u8, spoil: Spoil<'_>) -> usize {
    let (ballot, last) = (Ballot(3, 1, true), Some(PLACE));
    let is_framed = choice.is_multiple_of(2);
    match choice / 2 % 6 {
        0 => {
            let hello = Hello::Client {
                schema: None,
                wants_leader: true,
            };
            stream(&hello, is_framed, spoil)
        }
        1 => stream(&Answer::Done(2, Ok(vec![1])), is_framed, spoil),
        2 => stream(&Request(tag(), Ask::Call(1, vec![5])), is_framed, spoil),
        3 => stream(&Report::Outvoted(ballot), is_framed, spoil),
        4 => {
            let entries = vec![sample_entry(2).to_bytes()];
            let order = Order::Append {
                ballot,
                after: last,
                committed: last,
                entries,
            };
            stream(&order, is_framed, spoil)
        }
        _ => {
            let summary = Summary {
                last,
                members: Members::only(1, "one".to_owned()),
                ..Summary::default()
            };
            let heading = Heading { summary, size: 8 };
            stream(&Order::Snapshot { ballot, heading }, is_framed, spoil)
        }
    }
}

fn stream<M: DeserializeOwned + Serialize>(sample: &M, is_framed: bool, spoil: Spoil<'_>) -> usize {
    let mut body = value::encode(sample);
    if is_framed {
        spoil(&mut body);
    }
    let header = [body.len() as u32, crc32fast::hash(&body)].map(u32::to_le_bytes);
    let frame = [header.as_flattened(), &body].concat();
    let mut bytes = [preamble(), frame.repeat(2)].concat();
    if !is_framed {
        spoil(&mut bytes);
    }
    let [whole, in_pieces] = [usize::MAX, 7].map(|piece| receive::<M>(bytes.clone(), piece));
    assert_eq!(whole, in_pieces, "it matters how the bytes arrive");
    for bytes in &whole {
        assert_eq!(&value::encode(&value::decode::<M>(bytes).unwrap()), bytes);
    }
    whole.len()
}

/// What a connection sends before its first message.
fn preamble() -> Vec<u8> {
    let (near, mut far) = tokio::io::duplex(64);
    let mut bytes = Vec::new();
    at_once(Connection::new(near).flush()).unwrap();
    at_once(far.read_to_end(&mut bytes)).unwrap();
    bytes
}

fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("it waits on a stream that has ended"),
    }
}

/// Each message up to the first error, encoded again.
fn receive<M: DeserializeOwned + Serialize>(bytes: Vec<u8>, piece: usize) -> Vec<Vec<u8>> {
    let input = Trickle {
        bytes,
        at: 0,
        piece,
    };
    let mut connection = Connection::new(tokio::io::join(input, tokio::io::sink()));
    let mut messages = Vec::new();
    at_once(async {
        let mut next = connection.greeting::<M>().await;
        while let Ok(message) = next {
            messages.push(value::encode(&message));
            next = connection.receive().await;
        }
    });
    messages
}

/// Bytes that arrive a piece at a time.
struct Trickle {
    bytes: Vec<u8>,
    at: usize,
    piece: usize,
}

impl AsyncRead for Trickle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let rest = &self.bytes[self.at..];
        let len = rest.len().min(self.piece).min(into.remaining());
        into.put_slice(&rest[..len]);
        self.at += len;
        Poll::Ready(Ok(()))
    }
}

#[test]
fn each_sample_is_accepted_until_it_is_spoilt() {
    let cut = |bytes: &mut Vec<u8>| _ = bytes.pop();
    for choice in 0..12 {
        assert_eq!((frames(choice, &|_| ()), entry(choice, &|_| ())), (2, true));
        assert_eq!(
            (frames(choice, &cut), entry(choice, &cut)),
            (usize::from(choice % 2), false)
        );
    }
}

/// The calls were once looked for where the digest lay.
#[test]
fn a_leader_part_with_a_digest_is_refused() {
    let add_digest = |bytes: &mut Vec<u8>| {
        use pronto_files::journal::entry::Call;
        let leader = value::encode(&(PLACE.0, PLACE.1));
        let mut part = Call::plain(0, &leader);
        let rest = bytes.split_off(size_of_val(&part.head()) + leader.len());
        part.outcome.digest = Some(7);
        bytes.clear();
        part.append_to(bytes);
        bytes.extend(rest);
    };
    for choice in 0..3 {
        let mut bytes = sample_entry(choice).to_bytes();
        add_digest(&mut bytes);
        assert_eq!(Entry::parse(PLACE.2, &bytes), None);
    }
}
