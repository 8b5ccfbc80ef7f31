//! Indexes and ranges: checking them without a panic, and the forms in which they are logged.

use std::ops::{Bound, Range, RangeBounds};

use pronto::Error;
use serde::{Deserialize, Serialize};

/// A position that does not fit a sequence.
#[derive(Clone, Copy)]
pub enum Misfit {
    Index {
        index: usize,
        len: usize,
    },
    Range {
        start: usize,
        end: usize,
        len: usize,
    },
}

/// The result of an operation that changes nothing if its position is wrong.
pub type Checked<T> = Result<T, Misfit>;

impl From<Misfit> for Error {
    fn from(misfit: Misfit) -> Self {
        Self::invalid_input(match misfit {
            Misfit::Index { index, len } => {
                format!("index {index} is out of range for a length of {len}")
            }
            Misfit::Range { start, end, len } => {
                format!("the range {start}..{end} does not fit a length of {len}")
            }
        })
    }
}

/// Checks the index of an item.
#[inline]
pub fn item_at(index: usize, len: usize) -> Checked<usize> {
    (index < len)
        .then_some(index)
        .ok_or(Misfit::Index { index, len })
}

/// Checks the index of a gap before, between or after the items.
#[inline]
pub fn gap(index: usize, len: usize) -> Checked<usize> {
    (index <= len)
        .then_some(index)
        .ok_or(Misfit::Index { index, len })
}

/// A half-open range of indexes that may run to the end.
pub struct Span {
    pub start: usize,
    pub end: Option<usize>,
}

impl Span {
    /// A bound that saturates is out of range either way.
    pub fn of(range: &impl RangeBounds<usize>) -> Self {
        Self {
            start: match range.start_bound() {
                Bound::Included(&first) => first,
                Bound::Excluded(before) => before.saturating_add(1),
                Bound::Unbounded => 0,
            },
            end: match range.end_bound() {
                Bound::Included(last) => Some(last.saturating_add(1)),
                Bound::Excluded(&end) => Some(end),
                Bound::Unbounded => None,
            },
        }
    }

    pub fn within(self, len: usize) -> Checked<Range<usize>> {
        let (start, end) = (self.start, self.end.unwrap_or(len));
        let fits = start <= end && end <= len;
        fits.then_some(start..end)
            .ok_or(Misfit::Range { start, end, len })
    }
}

/// Refuses the ranges of keys that std's ordered collections panic on.
pub fn check_keys<Q: Ord + ?Sized>(range: &impl RangeBounds<Q>) -> pronto::Result<()> {
    use Bound::{Excluded, Included};
    let is_backwards = match (range.start_bound(), range.end_bound()) {
        (Excluded(start), Excluded(end)) => start >= end,
        (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start > end,
        _ => false,
    };
    if is_backwards {
        return Err(Error::invalid_input("the range starts after its end"));
    }
    Ok(())
}

/// Positions to remove, as ascending pairs of a first index and the index after the last.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Runs(Vec<(usize, usize)>);

impl Runs {
    /// The positions whose verdict is `false`.
    pub fn rejected(verdicts: impl Iterator<Item = bool>) -> Self {
        let mut runs = Vec::new();
        for (index, _) in verdicts.enumerate().filter(|(_, is_kept)| !is_kept) {
            match runs.last_mut() {
                Some((_, end)) if *end == index => *end += 1,
                _ => runs.push((index, index + 1)),
            }
        }
        Self(runs)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A predicate for a `retain` that visits each item once, in order.
    pub fn keeper<T>(self) -> impl FnMut(&T) -> bool {
        let removed = self.0.into_iter().flat_map(|(start, end)| start..end);
        let (mut removed, mut index) = (removed.peekable(), 0);
        move |_| {
            let is_kept = removed.next_if_eq(&index).is_none();
            index += 1;
            is_kept
        }
    }
}

/// Moves the item at `order[i]` to `i`, for every `i`, by following each cycle of the permutation.
pub fn reorder<T>(items: &mut [T], mut order: Vec<usize>) {
    for first in 0..order.len() {
        let mut place = first;
        loop {
            let source = std::mem::replace(&mut order[place], place);
            if source == first || source == place {
                break;
            }
            items.swap(place, source);
            place = source;
        }
    }
}
