//! Plain data that crosses the crate's boundary on every target.

use std::{error, fmt, io};

/// Regions and pieces start and end at multiples of this many bytes.
pub const PAGE: usize = 4096;

/// A heap's size at about one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// Bytes in live blocks, each rounded up to its size class.
    pub used: u64,
    /// Bytes of address space, resident or not.
    pub mapped: u64,
    /// Whether the heap has asked for huge pages and the system offers them.
    pub huge_pages: bool,
}

/// A range of addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Region {
    /// The first address.
    pub start: usize,
    /// The length in bytes.
    pub len: usize,
}

impl Region {
    /// The address after the last.
    pub fn end(self) -> usize {
        self.start + self.len
    }

    /// Whether `len` bytes at `start` lie inside.
    pub fn covers(self, start: usize, len: usize) -> bool {
        start
            .checked_sub(self.start)
            .and_then(|offset| offset.checked_add(len))
            .is_some_and(|end| end <= self.len)
    }

    /// Its parts of `len` bytes. The last may be shorter.
    pub fn cut(self, len: usize) -> impl Iterator<Item = Self> {
        (self.start..self.end())
            .step_by(len)
            .map(move |start| Self {
                start,
                len: len.min(self.end() - start),
            })
    }

    /// Whether one of the `sorted` regions covers it.
    pub fn is_within(self, sorted: &[Self]) -> bool {
        let next = sorted.get(sorted.partition_point(|other| other.end() <= self.start));
        next.is_some_and(|other| other.covers(self.start, self.len))
    }
}

/// What it takes, beside its bytes, to restore a heap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// The heap's mappings, oldest first.
    pub regions: Vec<Region>,
    /// Bytes in live blocks.
    pub used: u64,
}

/// Whole pages of a heap, as they were when the capture started.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    /// Where the bytes belong.
    pub address: usize,
    /// A copy of them.
    pub bytes: &'a [u8],
}

/// News of a signal that a memory error raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// It has arrived, and may be the last that the process does.
    Imminent,
    /// The program's handler has dealt with it, and returned.
    Averted,
}

/// Why a capture did not start or finish. The heap itself is unharmed.
#[derive(Debug)]
#[non_exhaustive]
pub enum CaptureError {
    /// A thread is inside the heap, or another capture is running.
    Busy,
    /// Some of the heap's allocations went to the inner allocator.
    Spilled,
    /// The program runs under Valgrind.
    Valgrind,
    /// The process could not be forked, or its copy was killed.
    Fork(io::Error),
    /// A writer waited too long for the capture to be read, and called it off.
    Stalled,
    /// The process reached its limit on mappings, so the capture was called off.
    MappingLimit,
    /// The system refused a mapping or its protection.
    System(io::Error),
}

impl fmt::Display for CaptureError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Busy => f.write_str("the heap is in use, or is being captured already"),
            Self::Spilled => {
                f.write_str("the heap could not grow, so part of the state is outside it")
            }
            Self::Valgrind => f.write_str("a heap cannot be captured under Valgrind"),
            Self::Fork(error) => write!(f, "the heap could not be read from a fork: {error}"),
            Self::Stalled => f.write_str("the capture was called off because it held up a writer"),
            Self::MappingLimit => {
                f.write_str("the process has too many mappings; raise vm.max_map_count")
            }
            Self::System(error) => write!(f, "the heap could not be write-protected: {error}"),
        }
    }
}

impl error::Error for CaptureError {}
