//! The commands that may change the keyspace. The names in these types are in the log.

use std::num::NonZero;

use serde::{Deserialize, Serialize};

use super::super::reply::{Outcome, Reply, integer};
use super::{Entry, Hash, Keyspace, Kind, List, MAX_STRING, Set, Time, Value, now};

/// The keys that one sweep removes: few enough that no client notices the pause.
const SWEEP: usize = 1000;

/// A command that may change the keyspace. Where it has one key, that comes first.
#[derive(Serialize, Deserialize)]
pub enum Write<'a> {
    Set(&'a [u8], &'a [u8], Option<SetOptions>),
    MSet(Vec<[&'a [u8]; 2]>),
    Del(Vec<&'a [u8]>),
    IncrBy(&'a [u8], i64),
    Append(&'a [u8], &'a [u8]),
    /// With the milliseconds to live.
    Expire(&'a [u8], i64, Vec<ExpireIf>),
    Push(&'a [u8], End, Vec<&'a [u8]>),
    Pop(&'a [u8], End, Option<usize>),
    HSet(&'a [u8], Vec<[&'a [u8]; 2]>),
    HDel(&'a [u8], Vec<&'a [u8]>),
    SAdd(&'a [u8], Vec<&'a [u8]>),
    SRem(&'a [u8], Vec<&'a [u8]>),
    /// Frees keys that have expired.
    Sweep,
}

/// What follows the value in a `SET`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SetOptions {
    pub condition: Option<Condition>,
    pub lifetime: Option<Lifetime>,
    pub get: bool,
}

/// `NX` or `XX` in a `SET`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Condition {
    Absent,
    Present,
}

/// How long a key that is set lives, in milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Lifetime {
    Kept,
    For(i64),
    Until(Time),
}

/// `NX`, `XX`, `GT` or `LT` in an `EXPIRE`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ExpireIf {
    Lasting,
    Expiring,
    Later,
    Sooner,
}

/// An end of a list.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum End {
    Left,
    Right,
}

impl Keyspace {
    /// Carries out `write`.
    pub fn apply(&mut self, write: Write<'_>) -> Reply {
        let outcome = match write {
            Write::Set(key, value, None) => Ok(self.put(key, value, None)),
            Write::Set(key, value, Some(options)) => self.set(key, value, options),
            Write::MSet(pairs) => {
                for [key, value] in pairs {
                    self.put(key, value, None);
                }
                Ok(Reply::OK)
            }
            Write::Del(keys) => Ok(tally(keys, |key| self.remove(key))),
            Write::IncrBy(key, amount) => self.increase(key, amount),
            Write::Append(key, tail) => self.edit(key, |string| append(string, tail)).flatten(),
            Write::Expire(key, millis, conditions) => self.expire(key, millis, &conditions),
            Write::Push(key, end, items) => self.edit(key, |list| push(list, end, items)),
            Write::Pop(key, end, count) => self.edit(key, |list| pop(list, end, count)),
            Write::HSet(key, pairs) => self.edit(key, |hash: &mut Hash| {
                tally(pairs, |[field, value]| {
                    hash.insert(field.into(), value.into()).is_none()
                })
            }),
            Write::HDel(key, fields) => self.edit(key, |hash: &mut Hash| {
                tally(fields, |field| hash.remove(field).is_some())
            }),
            Write::SAdd(key, members) => self.edit(key, |set: &mut Set| {
                tally(members, |member| set.insert(member.into()))
            }),
            Write::SRem(key, members) => self.edit(key, |set: &mut Set| {
                tally(members, |member| set.remove(member))
            }),
            Write::Sweep => {
                self.sweep(SWEEP);
                Ok(Reply::OK)
            }
        };
        outcome.unwrap_or_else(|error| error)
    }

    /// Changes the value at `key`, which starts empty if there is none. It keeps its deadline.
    fn edit<K: Kind, R>(&mut self, key: &[u8], change: impl FnOnce(&mut K) -> R) -> Outcome<R> {
        let entry = match self.entries.get_mut(key) {
            Some(entry) if entry.is_live() => entry,
            _ => {
                self.remove(key);
                let (value, deadline) = (K::default().into_value(), None);
                let entry = self.entries.entry(key.into());
                entry.or_insert(Entry { value, deadline })
            }
        };
        let result = change(K::of_mut(&mut entry.value)?);
        let is_spent = match &entry.value {
            Value::String(_) => false,
            Value::List(list) => list.is_empty(),
            Value::Hash(hash) => hash.is_empty(),
            Value::Set(set) => set.is_empty(),
        };
        if is_spent {
            self.remove(key);
        }
        Ok(result)
    }

    fn put(&mut self, key: &[u8], value: &[u8], deadline: Option<Time>) -> Reply {
        let entry = Entry {
            value: Value::String(value.into()),
            deadline: deadline.and_then(NonZero::new),
        };
        let old = self.entries.insert(key.into(), entry);
        self.reschedule(key, old.and_then(|old| old.deadline()), deadline);
        Reply::OK
    }

    fn set(&mut self, key: &[u8], value: &[u8], options: SetOptions) -> Outcome {
        let old = self.live(key);
        let deadline = match options.lifetime {
            None => None,
            Some(Lifetime::Kept) => old.and_then(Entry::deadline),
            Some(Lifetime::For(millis)) => Some(after(millis, "set")?),
            Some(Lifetime::Until(time)) => Some(time),
        };
        let is_allowed = (options.condition).is_none_or(|condition| match condition {
            Condition::Absent => old.is_none(),
            Condition::Present => old.is_some(),
        });
        let reply = match (options.get, is_allowed) {
            (true, _) => Reply::bulk(self.get::<Vec<u8>>(key)?.cloned()),
            (false, true) => Reply::OK,
            (false, false) => Reply::Nil,
        };
        if is_allowed {
            self.put(key, value, deadline);
        }
        Ok(reply)
    }

    fn increase(&mut self, key: &[u8], amount: i64) -> Outcome {
        let old = self.get::<Vec<u8>>(key)?;
        let old = old.map_or(Some(0), |text| integer(text));
        let new = old.ok_or(Reply::NOT_AN_INTEGER)?.checked_add(amount);
        let new = new.ok_or(Reply::error("ERR increment or decrement would overflow"))?;
        self.edit(key, |text: &mut Vec<u8>| {
            itoa::Buffer::new().format(new).as_bytes().clone_into(text);
            Reply::Integer(new)
        })
    }

    fn expire(&mut self, key: &[u8], millis: i64, conditions: &[ExpireIf]) -> Outcome {
        let new = after(millis, "expire")?;
        let Some(entry) = self.entries.get_mut(key).filter(|entry| entry.is_live()) else {
            return Ok(Reply::Integer(0));
        };
        let old = entry.deadline();
        let is_allowed = conditions.iter().all(|condition| match condition {
            ExpireIf::Lasting => old.is_none(),
            ExpireIf::Expiring => old.is_some(),
            ExpireIf::Later => old.is_some_and(|old| new > old),
            ExpireIf::Sooner => old.is_none_or(|old| new < old),
        });
        if is_allowed && millis <= 0 {
            self.remove(key);
        } else if is_allowed {
            entry.deadline = NonZero::new(new);
            self.reschedule(key, old, Some(new));
        }
        Ok(Reply::Integer(is_allowed.into()))
    }
}

impl Lifetime {
    /// The error for a time that `command` cannot take.
    pub fn invalid(command: &str) -> Reply {
        Reply::error_of(&[
            b"invalid expire time in '",
            command.as_bytes(),
            b"' command",
        ])
    }
}

fn after(millis: i64, command: &str) -> Outcome<Time> {
    let deadline = now().checked_add(millis);
    deadline.ok_or_else(|| Lifetime::invalid(command))
}

/// Visits every item, and answers for how many `visit` was true.
fn tally<T>(items: Vec<T>, visit: impl FnMut(T) -> bool) -> Reply {
    Reply::Integer(items.into_iter().map(visit).map(i64::from).sum())
}

fn append(string: &mut Vec<u8>, tail: &[u8]) -> Outcome {
    if string.len() + tail.len() > MAX_STRING {
        let text = "ERR string exceeds maximum allowed size (proto-max-bulk-len)";
        return Err(Reply::error(text));
    }
    string.extend_from_slice(tail);
    Ok(Reply::count(string.len()))
}

fn push(list: &mut List, end: End, items: Vec<&[u8]>) -> Reply {
    for item in items {
        match end {
            End::Left => list.push_front(item.into()),
            End::Right => list.push_back(item.into()),
        }
    }
    Reply::count(list.len())
}

fn pop(list: &mut List, end: End, count: Option<usize>) -> Reply {
    let is_absent = list.is_empty();
    let mut items = std::iter::from_fn(|| match end {
        End::Left => list.pop_front(),
        End::Right => list.pop_back(),
    });
    match count {
        None => Reply::bulk(items.next()),
        Some(_) if is_absent => Reply::NilArray,
        Some(count) => Reply::bulks(items.take(count)),
    }
}
