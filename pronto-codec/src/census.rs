//! Finds stored fields that a type discarded where the deserializer cannot see it: inside serde's
//! buffer for flattened, tagged and untagged types.
//!
//! Each entry with a string key is added to a ledger as it is read, and subtracted as the decoded
//! value is serialised again. A name that is left over was dropped, unless another name gained
//! exactly its values, which is what `serde(alias)` does. Order and integer width play no part.
//! Names share a fixed number of accounts, so memory is bounded whatever the size of the value.

use std::collections::BTreeMap;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::digest::mix;
use super::encode::encode;
use super::rollback::Rollback;
use super::sink::Sink;
use super::wire::{Blob, Head};
use super::{Droppable, Error, Result};

const FEWEST_ACCOUNTS: u64 = 1 << 10;
const MOST_ACCOUNTS: u64 = 1 << 13;
/// How many names are remembered for the error message.
const MOST_NAMES: usize = 1 << 12;
/// How much of a string or of bytes is hashed or remembered.
const PREFIX: usize = 128;

/// The scalars seen so far, keys aside. Sums wrap.
#[derive(Clone, Copy, Default)]
struct Tally {
    count: u64,
    hashes: u64,
}

/// What was stored under some names, less what came back. Sums wrap.
#[derive(Clone, Copy, Default)]
struct Account {
    entries: i64,
    values: u64,
    names: u64,
    /// Whether the deserializer lost sight of any of these entries.
    hidden: bool,
}

/// The key of the entry being read.
#[derive(Clone, Copy, Default)]
enum Key {
    #[default]
    Unnamed,
    Droppable,
    Named(u64),
}

/// An open container.
#[derive(Clone, Copy, Default)]
struct Frame {
    /// Values until it closes, keys included. It counts down from an even number in a map.
    left: u64,
    is_map: bool,
    key: Key,
    before: Tally,
}

/// More values than any input holds.
const UNCOUNTED: u64 = 1 << 62;

pub(super) struct Census {
    accounts: Vec<Account>,
    hidden_names: BTreeMap<u64, String>,
    droppable: Vec<u64>,
    /// 1 while reading what was stored, -1 while reading what came back.
    sign: i64,
    tally: Tally,
    frame: Frame,
    outer: Vec<Frame>,
    /// How many droppable entries enclose the current token.
    muted: usize,
}

impl Census {
    /// A census for a value stored in `len` bytes.
    pub(super) fn new(len: u64, droppable: &[Droppable]) -> Self {
        // In a heap, the padding of these would look like stray pointers to an image's scan.
        let _outside = pronto_alloc::outside();
        let accounts = len.saturating_mul(16).clamp(FEWEST_ACCOUNTS, MOST_ACCOUNTS);
        Self {
            accounts: vec![Account::default(); accounts.next_power_of_two() as usize],
            hidden_names: BTreeMap::new(),
            droppable: droppable
                .iter()
                .map(|it| hash(it.field.as_bytes()))
                .collect(),
            sign: 1,
            tally: Tally::default(),
            frame: Frame {
                left: UNCOUNTED,
                ..Frame::default()
            },
            outer: Vec::with_capacity(8),
            muted: 0,
        }
    }

    /// Fails if `decoded` lacks hidden entries that were counted, unless a rollback lists them.
    pub(super) fn check<T: Serialize>(
        mut self,
        decoded: &T,
        rollback: Option<&Rollback>,
    ) -> Result<()> {
        self.sign = -1;
        encode(decoded, self)?.settle(rollback)
    }

    fn settle(self, rollback: Option<&Rollback>) -> Result<()> {
        let gains = self.accounts.iter().filter(|account| account.entries < 0);
        let mut gains: Vec<_> = gains
            .map(|it| (-it.entries, it.values.wrapping_neg()))
            .collect();
        let mut lost = Vec::new();
        for loss in self
            .accounts
            .iter()
            .filter(|it| it.hidden && it.entries > 0)
        {
            match gains
                .iter()
                .position(|&gain| gain == (loss.entries, loss.values))
            {
                Some(alias) => drop(gains.swap_remove(alias)),
                None => lost.push(loss),
            }
        }
        if lost.is_empty() {
            return Ok(());
        }
        let is_lost = |name: u64| {
            lost.iter()
                .any(|loss| name.wrapping_mul(loss.entries as u64) == loss.names)
        };
        let names = self.hidden_names.iter().filter(|(hash, _)| is_lost(**hash));
        if let Some(rollback) = rollback.filter(|_| names.clone().count() == lost.len()) {
            return names
                .into_iter()
                .try_for_each(|(_, name)| rollback.drop_hidden(name));
        }
        let names: Vec<_> = names
            .take(8)
            .map(|(_, name)| format!("`{}`", name.escape_debug()))
            .collect();
        let what = match names.len() {
            0 => "some stored fields".to_owned(),
            1 => format!("the stored field {}", names[0]),
            _ => format!("the stored fields {}", names.join(", ")),
        };
        Err(Error::would_drop(format_args!(
            "{what} of a flattened, tagged or untagged type"
        )))
    }

    #[inline]
    pub(super) fn count_blob(&mut self, kind: Blob, bytes: &[u8], hidden: bool) {
        if kind == Blob::Str && self.frame.is_map && self.frame.left.is_multiple_of(2) {
            self.name(bytes, hidden);
        } else if bytes.is_empty() {
            self.end_value();
        } else {
            self.scalar(hash(bytes));
        }
    }

    fn name(&mut self, name: &[u8], hidden: bool) {
        let hash = hash(name);
        self.frame.left -= 1;
        self.frame.before = self.tally;
        // The struct's name is not stored, so the field's name alone must decide.
        if hidden && self.droppable.contains(&hash) {
            self.frame.key = Key::Droppable;
            self.muted += 1;
            return;
        }
        self.frame.key = Key::Named(hash);
        if hidden {
            self.account(hash).hidden = true;
            if self.hidden_names.len() < MOST_NAMES {
                let text = || String::from_utf8_lossy(prefix(name)).into_owned();
                self.hidden_names.entry(hash).or_insert_with(text);
            }
        }
    }

    #[inline]
    fn account(&mut self, name: u64) -> &mut Account {
        let index = name as usize & (self.accounts.len() - 1);
        &mut self.accounts[index]
    }

    /// Zero hashes to zero, so that a field that defaults to it leaves its parent's hash alone.
    #[inline]
    fn scalar(&mut self, bits: u64) {
        self.tally.count += 1;
        self.tally.hashes = self.tally.hashes.wrapping_add(mix(bits));
        self.end_value();
    }

    fn open(&mut self, count: Option<u32>, is_map: bool) {
        let left = count.map_or(UNCOUNTED, |count| u64::from(count) << u8::from(is_map));
        if left == 0 {
            return self.end_value();
        }
        self.outer.push(self.frame);
        self.frame = Frame {
            left,
            is_map,
            ..Frame::default()
        };
    }

    /// Returns to the enclosing container, if there is one.
    #[inline]
    fn close(&mut self) -> bool {
        self.outer.pop().map(|outer| self.frame = outer).is_some()
    }

    /// Ends a value, and with it every counted container that it fills.
    #[inline]
    fn end_value(&mut self) {
        loop {
            match std::mem::take(&mut self.frame.key) {
                Key::Unnamed => {}
                Key::Named(name) => self.post(name),
                Key::Droppable => {
                    self.muted -= 1;
                    self.tally = self.frame.before;
                }
            }
            self.frame.left -= 1;
            if self.frame.left > 0 || !self.close() {
                return;
            }
        }
    }

    /// Books the entry that just ended, unless it holds nothing.
    #[inline]
    fn post(&mut self, name: u64) {
        if self.muted > 0 || self.tally.count == self.frame.before.count {
            return;
        }
        let values = self.tally.hashes.wrapping_sub(self.frame.before.hashes);
        let sign = self.sign;
        let account = self.account(name);
        account.entries += sign;
        account.values = account
            .values
            .wrapping_add(values.wrapping_mul(sign as u64));
        account.names = account.names.wrapping_add(name.wrapping_mul(sign as u64));
    }
}

#[inline]
fn prefix(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len().min(PREFIX)]
}

#[inline]
fn hash(bytes: &[u8]) -> u64 {
    xxh3_64(prefix(bytes)).wrapping_add(bytes.len() as u64)
}

impl Sink for Census {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn head(&mut self, head: Head) {
        match head {
            Head::Some | Head::Blob(..) => {}
            Head::None | Head::Unit => self.end_value(),
            Head::Bool(value) => self.scalar(value.into()),
            Head::Uint(value) => self.scalar(value),
            Head::Int(value) => self.scalar(value as u64),
            Head::F32(value) => self.scalar(f64::from(value).to_bits()),
            Head::F64(value) => self.scalar(value.to_bits()),
            Head::Seq(count) => self.open(count, false),
            Head::Map(count) => self.open(count, true),
            Head::End => {
                if self.close() {
                    self.end_value();
                }
            }
        }
    }

    fn blob(&mut self, kind: Blob, bytes: &[u8]) -> Result<()> {
        self.count_blob(kind, bytes, false);
        Ok(())
    }

    fn make_room(&mut self, _: usize) -> Result<()> {
        Ok(())
    }
}
