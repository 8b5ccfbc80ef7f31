//! What this process knows about a heap: its locks, its mappings and its stage of life.
//!
//! Controls are reused but never freed. So a reference to one is always valid, even in a fault
//! handler or after a scope was leaked, and what needs proof is only that the heap is mapped.
//!
//! Locks are taken in this order: `life`, lanes, `mappings`, the claims on addresses.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::arena::Arena;
use super::extents::Extents;
use super::frozen::Watch;
use super::regions::Space;

pub const LANES: usize = 64;

/// The lock of one arena, and the blocks that wait for it.
#[repr(align(64))]
pub struct Lane {
    busy: AtomicBool,
    /// Set when a slab was emptied: the heap is shrinking, and cached blocks would pin others.
    pub shrinking: AtomicBool,
    pub returned: AtomicUsize,
    /// Bytes allocated less bytes freed through this lane, wrapping. Only the sum means anything.
    pub used: AtomicUsize,
}

impl Lane {
    pub const fn new() -> Self {
        Self {
            busy: AtomicBool::new(false),
            shrinking: AtomicBool::new(false),
            returned: AtomicUsize::new(0),
            used: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        !self.busy.load(Relaxed) && !self.busy.swap(true, Acquire)
    }

    #[inline]
    pub fn unlock(&self) {
        self.busy.store(false, Release);
    }
}

/// The large blocks, as the heap itself records them. All zeros is an empty one.
#[repr(C)]
pub struct Ledger {
    pub extents: Extents,
    /// Bytes handed out as large blocks and slabs.
    pub taken: usize,
    /// Roughly, the bytes freed since the last trim and not taken again.
    pub idle: usize,
}

/// What this process has mapped.
pub struct Mappings {
    pub space: Space,
    pub capturing: bool,
    /// How many huge pages are being mended. Trims wait, or one could be filled again.
    pub collapsing: usize,
}

/// The start of a heap's first region. All zeros is an empty heap.
#[repr(C)]
pub struct Header {
    pub ledger: Ledger,
    pub arenas: [Arena; LANES],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    /// No usable heap.
    Vacant,
    Open,
    /// The `Heap` is gone, and blocks or a capture keep the memory mapped.
    Lingering,
}

pub struct Control {
    /// Whether `life` is `Open`, for scopes, which do not take that lock.
    pub open: AtomicBool,
    pub home: AtomicUsize,
    pub spilled: AtomicBool,
    pub huge_pages: AtomicBool,
    pub mapped: AtomicUsize,
    pub lanes: [Lane; LANES],
    pub life: Mutex<Life>,
    pub mappings: Mutex<Mappings>,
    pub watch: Watch,
}

impl Control {
    pub const fn new() -> Self {
        Self {
            open: AtomicBool::new(false),
            home: AtomicUsize::new(0),
            spilled: AtomicBool::new(false),
            huge_pages: AtomicBool::new(false),
            mapped: AtomicUsize::new(0),
            lanes: [const { Lane::new() }; LANES],
            life: Mutex::new(Life::Vacant),
            mappings: Mutex::new(Mappings {
                space: Space::EMPTY,
                capturing: false,
                collapsing: 0,
            }),
            watch: Watch::new(),
        }
    }

    #[inline]
    pub fn header(&self) -> *mut Header {
        self.home.load(Relaxed) as *mut Header
    }

    /// Exact while all lanes are held.
    pub fn used(&self) -> usize {
        let sum = self.lanes.iter().fold(0, |sum: usize, lane| {
            sum.wrapping_add(lane.used.load(Relaxed))
        });
        // A racing reader may see a free without its allocation.
        sum.cast_signed().max(0).cast_unsigned()
    }
}
