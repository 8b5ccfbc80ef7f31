//! The bytes of an entry: a head, a commit mark, the arguments, and a trailer with the facts and
//! the digest of the result, where the call has those.
//!
//! The mark is a hash of everything else, of the call's number and of the segment's salt. It is
//! written last, in one store, so an entry is either whole or not an entry.

use std::time::{Duration, SystemTime};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Outcome, Verdict};
use super::{half_at, word_at};

/// The head and the mark.
pub const HEADER: usize = 16;
/// The method number of an entry whose arguments are a run of calls.
pub const BATCH: u16 = u16::MAX;
const FACTS: usize = 16;
const DIGEST: usize = 4;
const HAS_FACTS: u64 = 1 << 48;
const HAS_DIGEST: u64 = 1 << 49;
/// Where the three bits of the verdict start. Those above them are zero.
const VERDICT_AT: u32 = 50;

/// What `now()` and `random()` gave an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facts {
    /// Nanoseconds since the Unix epoch.
    pub time: i64,
    /// The seed of its random numbers.
    pub seed: u64,
}

impl Facts {
    /// The facts of a call that is made now.
    pub fn draw() -> Self {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        let since_epoch = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
        let time = since_epoch.map_or_else(|before| -nanos(before.duration()), nanos);
        Self {
            time,
            seed: crate::entropy::word(),
        }
    }

    /// The call's random number of this index, from 0. The formula is part of the format.
    pub fn random(self, index: u64) -> u64 {
        xxh3_64_with_seed(&index.to_le_bytes(), self.seed)
    }

    /// Their stored form.
    pub fn to_bytes(self) -> [u8; FACTS] {
        (u128::from(self.seed) << 64 | u128::from(self.time as u64)).to_le_bytes()
    }
}

/// One call as it is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call<'a> {
    /// An index into the segment's methods, or [`BATCH`].
    pub method: u16,
    /// The encoded arguments.
    pub args: &'a [u8],
    /// Present if the operation asked for them.
    pub facts: Option<Facts>,
    /// What it returned.
    pub outcome: Outcome,
}

/// The most that an entry with `args` bytes of arguments can take.
#[inline]
pub fn room_for(args: usize) -> usize {
    (HEADER + args + FACTS + DIGEST).next_multiple_of(8)
}

/// The hash of the arguments, which can be taken before the entry has its place in the log.
#[inline]
pub fn hash_args(args: &[u8]) -> u64 {
    xxh3_64(args)
}

/// The length of the arguments and the trailer that follow `head`.
#[inline]
pub fn body_len(head: u64) -> u64 {
    let length = |flag, length| if head & flag == 0 { 0 } else { length as u64 };
    u64::from(head as u32) + length(HAS_FACTS, FACTS) + length(HAS_DIGEST, DIGEST)
}

impl<'a> Call<'a> {
    /// A call with no facts, whose result is not checked.
    pub fn plain(method: u16, args: &'a [u8]) -> Self {
        Self {
            method,
            args,
            facts: None,
            outcome: Outcome::UNCHECKED,
        }
    }

    /// The first word of its entry.
    #[inline]
    pub fn head(&self) -> u64 {
        self.args.len() as u64
            | u64::from(self.method) << 32
            | self.facts.map_or(0, |_| HAS_FACTS)
            | self.outcome.digest.map_or(0, |_| HAS_DIGEST)
            | (self.outcome.verdict as u64) << VERDICT_AT
    }

    /// The bytes that its entry takes, padding included.
    #[inline]
    pub fn size(&self) -> usize {
        (HEADER + body_len(self.head()) as usize).next_multiple_of(8)
    }

    /// Its commit mark as call `number`. Never zero, which is what an unused segment holds.
    #[inline]
    pub fn mark(&self, args_hash: u64, number: u64, salt: u64) -> u64 {
        let Facts { time, seed } = self.facts.unwrap_or(Facts { time: 0, seed: 0 });
        let hashes = args_hash ^ u64::from(self.outcome.digest.unwrap_or(0));
        let words = [salt, number, self.head(), hashes, time as u64, seed];
        xxh3_64(words.map(u64::to_le_bytes).as_flattened()) | 1
    }

    /// The call that `head` describes, if `body` starts with all of it.
    #[inline]
    pub fn parse(head: u64, body: &'a [u8]) -> Option<Self> {
        let (args, rest) = body.split_at_checked(head as u32 as usize)?;
        let facts = match head & HAS_FACTS {
            0 => None,
            _ => Some(Facts {
                time: word_at(rest, 0)? as i64,
                seed: word_at(rest, 8)?,
            }),
        };
        let digest = match head & HAS_DIGEST {
            0 => None,
            _ => Some(half_at(rest, facts.map_or(0, |_| FACTS))?),
        };
        let verdict = Verdict::from_number(head >> VERDICT_AT)?;
        Some(Self {
            method: (head >> 32) as u16,
            args,
            facts,
            outcome: Outcome { verdict, digest },
        })
    }

    /// Hands `put` what follows the arguments, a piece at a time.
    #[inline]
    pub fn trailer(&self, mut put: impl FnMut(&[u8])) {
        if let Some(facts) = self.facts {
            put(&facts.to_bytes());
        }
        if let Some(digest) = self.outcome.digest {
            put(&digest.to_le_bytes());
        }
    }

    /// Adds the call to the arguments of a batch.
    pub fn append_to(&self, batch: &mut Vec<u8>) {
        batch.extend_from_slice(&self.head().to_le_bytes());
        batch.extend_from_slice(self.args);
        self.trailer(|piece| batch.extend_from_slice(piece));
    }

    /// The calls of a batch, or else this one. `None` stands for a malformed rest.
    #[inline]
    pub fn parts(self) -> impl Iterator<Item = Option<Call<'a>>> {
        let (mut single, mut rest) = match self.method {
            BATCH => (None, self.args),
            _ => (Some(self), &[][..]),
        };
        std::iter::from_fn(move || {
            if rest.is_empty() {
                return single.take().map(Some);
            }
            let call = word_at(rest, 0).and_then(|head| Self::parse(head, &rest[8..]));
            rest = call.map_or(&[], |call| &rest[8 + body_len(call.head()) as usize..]);
            Some(call)
        })
    }
}
