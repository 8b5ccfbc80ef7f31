//! A Raft entry. On the disk and on the wire it is one batch of the ordinary log format.
//!
//! Its first part names its leader. Then comes nothing, or a membership, or calls, each behind a
//! part that names its session. A call's arguments are the bytes that its client encoded.

use std::fmt;
use std::sync::Arc;

use openraft::RaftLogId;
use openraft::entry::{FromAppData, RaftEntry, RaftPayload};
use pronto::replica::types::Method;
use pronto_files::journal::Outcome;
use pronto_files::journal::entry::{BATCH, Call, Facts};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::consensus::{LogId, Members, Membership, NodeId, Position};
use crate::value;

const LEADER: u16 = 0;
const MEMBERS: u16 = 1;
const SESSION: u16 = 2;

/// The methods in front of the type's own in each segment's table. No Rust method has such a name.
pub const OWN_METHODS: [Method; 3] = [
    own("raft:leader", &["term_and_node"]),
    own("raft:members", &["members"]),
    own("raft:session", &["tag"]),
];

const fn own(name: &'static str, params: &'static [&'static str]) -> Method {
    Method {
        name,
        fingerprint: 1,
        params,
        concurrent: false,
    }
}

/// Tells a call from every other, however often it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 4]", into = "[u64; 4]")]
pub struct Tag {
    /// Random, and new for each client.
    pub session: u64,
    /// Counts up within the session.
    pub serial: u64,
    /// The client waits for no call below this one.
    pub floor: u64,
    /// This many entries had been applied before the call was first sent.
    pub since: u64,
}

impl From<[u64; 4]> for Tag {
    fn from([session, serial, floor, since]: [u64; 4]) -> Self {
        Self {
            session,
            serial,
            floor,
            since,
        }
    }
}

impl From<Tag> for [u64; 4] {
    fn from(tag: Tag) -> Self {
        [tag.session, tag.serial, tag.floor, tag.since]
    }
}

/// One call of an entry.
#[derive(Clone, Copy, Debug)]
pub struct Tagged<'a> {
    pub tag: Tag,
    /// Its operation's place in the order of their names.
    pub operation: u16,
    pub args: &'a [u8],
    pub facts: Facts,
}

/// The calls of an entry, encoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Calls(Arc<Vec<u8>>);

impl Calls {
    pub fn push(&mut self, call: Tagged<'_>) {
        let bytes = Arc::make_mut(&mut self.0);
        append_own(SESSION, &call.tag, bytes);
        let method = call.operation + OWN_METHODS.len() as u16;
        Call {
            method,
            args: call.args,
            facts: Some(call.facts),
            outcome: Outcome::UNCHECKED,
        }
        .append_to(bytes);
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// `None` if they are malformed.
    pub fn parse(&self) -> Option<Vec<Tagged<'_>>> {
        let (mut parts, mut calls) = (batch(&self.0).parts(), Vec::new());
        while let Some(part) = parts.next() {
            let (tag, call) = (parse_own(SESSION, part?)?, parts.next()??);
            calls.push(Tagged {
                tag,
                operation: call.method.checked_sub(OWN_METHODS.len() as u16)?,
                args: call.args,
                facts: call.facts?,
            });
        }
        Some(calls)
    }
}

/// The log entry whose parts are `bytes`.
pub fn batch(bytes: &[u8]) -> Call<'_> {
    Call::plain(BATCH, bytes)
}

fn append_own(method: u16, value: &impl Serialize, bytes: &mut Vec<u8>) {
    Call::plain(method, &value::encode(value)).append_to(bytes);
}

fn parse_own<T: DeserializeOwned + Serialize>(method: u16, part: Call<'_>) -> Option<T> {
    (part == Call::plain(method, part.args)).then(|| value::decode(part.args).ok())?
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Blank,
    Members(Membership),
    Calls(Calls),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: LogId,
    pub body: Body,
}

impl Entry {
    /// About what it takes in memory.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match &self.body {
                Body::Calls(calls) => calls.size(),
                Body::Blank | Body::Members(_) => 0,
            }
    }

    /// Everything but its index, which its place gives.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.size());
        let Position(term, leader, _) = self.id.into();
        append_own(LEADER, &(term, leader), &mut bytes);
        match &self.body {
            Body::Blank => {}
            Body::Members(members) => append_own(MEMBERS, &Members::from(members), &mut bytes),
            Body::Calls(calls) => bytes.extend_from_slice(&calls.0),
        }
        bytes
    }

    /// Its calls are left to [`Calls::parse`].
    pub fn parse(index: u64, bytes: &[u8]) -> Option<Self> {
        let mut parts = batch(bytes).parts();
        let first = parts.next()??;
        let (term, leader) = parse_own(LEADER, first)?;
        let body = match parts.next() {
            None => Body::Blank,
            Some(Some(part)) if part.method == MEMBERS => {
                Body::Members(parse_own::<Members>(MEMBERS, part)?.into())
            }
            Some(_) => {
                let rest = &bytes[size_of_val(&first.head()) + first.args.len()..];
                Body::Calls(Calls(Arc::new(rest.to_vec())))
            }
        };
        Some(Self {
            id: Position(term, leader, index).into(),
            body,
        })
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(formatter)
    }
}

impl RaftPayload<NodeId, String> for Entry {
    fn is_blank(&self) -> bool {
        self.body == Body::Blank
    }

    fn get_membership(&self) -> Option<&Membership> {
        match &self.body {
            Body::Members(members) => Some(members),
            Body::Blank | Body::Calls(_) => None,
        }
    }
}

impl RaftLogId<NodeId> for Entry {
    fn get_log_id(&self) -> &LogId {
        &self.id
    }

    fn set_log_id(&mut self, id: &LogId) {
        self.id = *id;
    }
}

impl RaftEntry<NodeId, String> for Entry {
    fn new_blank(id: LogId) -> Self {
        Self {
            id,
            body: Body::Blank,
        }
    }

    fn new_membership(id: LogId, members: Membership) -> Self {
        Self {
            id,
            body: Body::Members(members),
        }
    }
}

impl FromAppData<Calls> for Entry {
    fn from_app_data(calls: Calls) -> Self {
        Self {
            id: LogId::default(),
            body: Body::Calls(calls),
        }
    }
}
