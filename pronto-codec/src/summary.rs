//! A short hash of a value's encoding that is blind to the order of items.
//!
//! The log holds these, so the formula is part of the format: `docs/internals/format.md` gives it.

use serde::Serialize;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::Result;
use super::digest::mix;
use super::encode::encode;
use super::sink::Sink;
use super::wire::{Blob, Head};

/// The hash of `value`, which any build gives for any value that is encoded alike but for order.
#[inline]
pub fn summary<T: Serialize + ?Sized>(value: &T) -> Result<u32> {
    let sums = Sums {
        level: Level::new(Kind::Items, None),
        outer: SmallVec::new(),
    };
    Ok((encode(value, sums)?.level.sum >> 32) as u32)
}

#[inline]
fn byte_sum(bytes: &[u8]) -> ByteSum {
    // In lanes of 16 bits, which the compiler turns into vector instructions.
    let (mut plain, mut scattered) = (0u16, 0u16);
    for &byte in bytes {
        let word = u16::from(byte).wrapping_mul(0x9e37);
        plain = plain.wrapping_add(word);
        scattered = scattered.wrapping_add(word.wrapping_mul(word >> 7));
    }
    ByteSum {
        len: bytes.len() as u64,
        plain,
        scattered,
    }
}

/// A hash of the bytes written to it that is blind to their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ByteSum {
    len: u64,
    plain: u16,
    scattered: u16,
}

impl std::io::Write for ByteSum {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let more = byte_sum(bytes);
        self.len += more.len;
        self.plain = self.plain.wrapping_add(more.plain);
        self.scattered = self.scattered.wrapping_add(more.scattered);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Mark = 1,
    Unsigned,
    Negative,
    Float,
    Text,
    Bytes,
    Items,
    Entries,
}

impl Kind {
    #[inline]
    fn with(self, word: u64) -> u64 {
        mix(mix(self as u64).wrapping_add(word))
    }
}

/// A container whose items are being added up.
struct Level {
    kind: Kind,
    /// The values that are still to come, if they were counted.
    left: Option<u64>,
    sum: u64,
    /// The hash of the key whose value comes next.
    key: Option<u64>,
}

impl Level {
    #[inline]
    fn new(kind: Kind, left: Option<u64>) -> Self {
        Self {
            kind,
            left,
            sum: 0,
            key: None,
        }
    }
}

struct Sums {
    level: Level,
    outer: SmallVec<[Level; 4]>,
}

impl Sums {
    #[inline]
    fn add(&mut self, hash: u64) {
        match self.outer.is_empty() {
            true => self.level.sum = hash,
            false => self.add_item(hash),
        }
    }

    fn add_item(&mut self, mut hash: u64) {
        loop {
            let level = &mut self.level;
            match level.key.take() {
                None if level.kind == Kind::Entries => level.key = Some(hash),
                None => level.sum = level.sum.wrapping_add(hash),
                Some(key) => level.sum = level.sum.wrapping_add(mix(mix(key).wrapping_add(hash))),
            }
            level.left = level.left.map(|left| left.saturating_sub(1));
            if level.left != Some(0) {
                return;
            }
            hash = self.close();
        }
    }

    fn open(&mut self, kind: Kind, values: Option<u64>) {
        if values == Some(0) {
            return self.add(kind.with(0));
        }
        let outer = std::mem::replace(&mut self.level, Level::new(kind, values));
        self.outer.push(outer);
    }

    fn close(&mut self) -> u64 {
        let outer = self.outer.pop().unwrap_or(Level::new(Kind::Items, None));
        let inner = std::mem::replace(&mut self.level, outer);
        inner.kind.with(inner.sum)
    }
}

impl Sink for Sums {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn head(&mut self, head: Head) {
        let hash = match head {
            Head::None => Kind::Mark.with(0),
            Head::Unit => Kind::Mark.with(1),
            Head::Bool(value) => Kind::Mark.with(2 + u64::from(value)),
            Head::Uint(value) => Kind::Unsigned.with(value),
            Head::Int(value @ 0..) => Kind::Unsigned.with(value as u64),
            Head::Int(value) => Kind::Negative.with(value as u64),
            Head::F32(value) => float(value.into()),
            Head::F64(value) => float(value),
            Head::Some => return self.open(Kind::Mark, Some(1)),
            Head::Seq(count) => return self.open(Kind::Items, count.map(u64::from)),
            Head::Map(count) => return self.open(Kind::Entries, count.map(|it| 2 * u64::from(it))),
            Head::End => self.close(),
            Head::Blob(..) => return,
        };
        self.add(hash);
    }

    #[inline]
    fn blob(&mut self, kind: Blob, bytes: &[u8]) -> Result<()> {
        self.add(match kind {
            Blob::Packed => {
                let sum = byte_sum(bytes);
                let lanes = u64::from(sum.scattered) << 16 | u64::from(sum.plain);
                Kind::Bytes.with(sum.len << 32 | lanes)
            }
            _ => Kind::Text.with(xxh3_64(bytes)),
        });
        Ok(())
    }

    #[inline]
    fn make_room(&mut self, _: usize) -> Result<()> {
        Ok(())
    }
}

/// Rust does not fix which NaN an operation gives.
#[inline]
fn float(value: f64) -> u64 {
    Kind::Float.with(if value.is_nan() { !0 } else { value.to_bits() })
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashSet};

    use super::*;

    fn of(value: impl Serialize) -> u32 {
        summary(&value).unwrap()
    }

    #[test]
    fn order_and_width_play_no_part() {
        let nested = |a: u32, b| vec![vec![a, b], vec![], vec![b]];
        let mut shuffled = nested(2, 1);
        shuffled[2] = vec![2];
        shuffled.reverse();
        assert_eq!(of(nested(1, 2)), of(shuffled));
        assert_eq!(of(vec![1u8, 2, 200]), of(vec![200u8, 1, 2]));
        let set = || (0..100).map(|n| n.to_string()).collect::<HashSet<_>>();
        assert_eq!(of(set()), of(Vec::from_iter(set())));
        assert_eq!([of(7u8), of(1.5f32)], [of(7i64), of(1.5f64)]);
        assert_eq!(of(f64::NAN), of(-f64::NAN));
    }

    #[test]
    fn all_else_does() {
        let map = |a, b| BTreeMap::from([("a", a), ("b", b)]);
        let all = [
            of(0),
            of(1),
            of(-1),
            of(0.0),
            of(()),
            of(None::<u8>),
            of(Some(None::<u8>)),
            of(false),
            of("12"),
            of("21"),
            of(vec![1u8, 3]),
            of(vec![2u8, 2]),
            of(vec![0u8]),
            of(vec![0u8, 0]),
            of(vec![1, 3]),
            of(vec![2, 2]),
            of(vec![vec![1], vec![2, 3]]),
            of(vec![vec![1, 2], vec![3]]),
            of(map(1, 2)),
            of(map(2, 1)),
        ];
        assert_eq!(HashSet::from(all).len(), all.len());
    }

    #[test]
    fn the_formula_is_fixed() {
        let value = (BTreeMap::from([("a", -1)]), vec![9u8], 0.5, Some(()), true);
        assert_eq!([of(825), of(value)], [688542202, 204062639]);
    }
}
