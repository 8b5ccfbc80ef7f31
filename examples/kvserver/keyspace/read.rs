//! The commands that change nothing.

use super::super::reply::{Outcome, Reply};
use super::{Hash, Keyspace, List, MAX_STRING, Set, Value, now};

/// A command that changes nothing. Where it has a key, that comes first.
pub enum Read<'a> {
    Get(&'a [u8]),
    MGet(&'a [&'a [u8]]),
    Exists(&'a [&'a [u8]]),
    Type(&'a [u8]),
    DbSize,
    Ttl(&'a [u8]),
    LRange(&'a [u8], i64, i64),
    LLen(&'a [u8]),
    HGet(&'a [u8], &'a [u8]),
    HGetAll(&'a [u8]),
    SIsMember(&'a [u8], &'a [u8]),
    SCard(&'a [u8]),
    SMembers(&'a [u8]),
}

impl Keyspace {
    /// Answers `read`.
    pub fn query(&self, read: Read<'_>) -> Outcome {
        Ok(match read {
            Read::Get(key) => Reply::bulk(self.get::<Vec<u8>>(key)?.cloned()),
            Read::MGet(keys) => self.strings(keys)?,
            Read::Exists(keys) => Reply::count(keys.iter().flat_map(|key| self.live(key)).count()),
            Read::Type(key) => Reply::Status(match self.live(key).map(|entry| &entry.value) {
                None => "none",
                Some(Value::String(_)) => "string",
                Some(Value::List(_)) => "list",
                Some(Value::Hash(_)) => "hash",
                Some(Value::Set(_)) => "set",
            }),
            Read::DbSize => {
                let expired = self.deadlines.range(..(now(), Box::default()));
                Reply::count(self.entries.len() - expired.count())
            }
            Read::Ttl(key) => Reply::Integer(self.live(key).map_or(-2, |entry| {
                let seconds = |deadline: i64| (deadline - now() + 500) / 1000;
                entry.deadline().map_or(-1, seconds)
            })),
            Read::LRange(key, first, last) => {
                let list = self.get::<List>(key)?.into_iter();
                Reply::bulks(list.flat_map(|list| range(list, first, last)).cloned())
            }
            Read::LLen(key) => Reply::count(self.get(key)?.map_or(0, List::len)),
            Read::HGet(key, field) => {
                let hash = self.get::<Hash>(key)?;
                Reply::bulk(hash.and_then(|hash| hash.get(field)).cloned())
            }
            Read::HGetAll(key) => {
                let pairs = self.get::<Hash>(key)?.into_iter().flatten();
                Reply::bulks(pairs.flat_map(<[_; 2]>::from).cloned())
            }
            Read::SIsMember(key, member) => {
                let set = self.get::<Set>(key)?;
                Reply::Integer(set.is_some_and(|set| set.contains(member)).into())
            }
            Read::SCard(key) => Reply::count(self.get(key)?.map_or(0, Set::len)),
            Read::SMembers(key) => {
                Reply::bulks(self.get::<Set>(key)?.into_iter().flatten().cloned())
            }
        })
    }

    /// A key may be named many times, so a short request could ask for any amount of memory.
    fn strings(&self, keys: &[&[u8]]) -> Outcome {
        let string = |key: &&[u8]| self.get::<Vec<u8>>(key).ok().flatten();
        let strings: Vec<_> = keys.iter().map(string).collect();
        let lengths = strings.iter().flatten().map(|string| string.len());
        if lengths.sum::<usize>() > MAX_STRING {
            return Err(Reply::error("ERR reply exceeds maximum allowed size"));
        }
        let replies = strings.into_iter().map(|found| Reply::bulk(found.cloned()));
        Ok(Reply::Array(replies.collect()))
    }
}

/// Both ends are included, and a negative one counts from the back.
fn range(list: &List, first: i64, last: i64) -> impl Iterator<Item = &Vec<u8>> {
    let len = list.len() as i64;
    let place = |index: i64| if index < 0 { index + len } else { index };
    let start = place(first).clamp(0, len);
    let end = place(last).saturating_add(1).clamp(start, len);
    list.range(start as usize..end as usize)
}
