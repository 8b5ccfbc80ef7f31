//! Where everything lies in a sidecar, and how large it is. All of this is file format.
//!
//! Parts that are written at different times never share a page.

use std::ops::Range;

/// The unit of checksums and of repair, in the data file and in the sidecar.
pub const CHUNK: usize = 512;
/// The most that an interrupted write is assumed to disturb around itself.
pub const PAGE: usize = 4096;
/// The data bytes that one record protects.
pub const STRIPE: usize = 1 << 20;
/// The bytes before the first slot: two pages for each of the two headers.
pub const HEADERS: usize = 4 * PAGE;
/// The part of a table chunk that comes before its seal.
pub const PAYLOAD: usize = CHUNK - size_of::<u64>();

const STRIPE_CHUNKS: usize = STRIPE / CHUNK;
/// The chunks that an unaligned lost page touches.
const PAGE_SPAN: usize = PAGE / CHUNK + 1;

/// The offset of page `index` of the header or slot that `generation` uses. Those of even and odd
/// generations take turns page by page, so a small file needs only a short sidecar.
pub fn alternate_page(generation: u64, index: usize) -> usize {
    (2 * index + (generation % 2) as usize) * PAGE
}

/// A run of covered data that has one record.
#[derive(Clone, Copy, Debug)]
pub struct Stripe {
    pub salt: u64,
    pub percent: u8,
    /// A multiple of [`STRIPE`].
    pub start: u64,
    /// At most [`STRIPE`].
    pub len: usize,
}

impl Stripe {
    pub fn is_full(self) -> bool {
        self.len == STRIPE
    }

    pub fn end(self) -> u64 {
        self.start + self.len as u64
    }

    pub fn data_chunks(self) -> usize {
        self.len.div_ceil(CHUNK)
    }

    /// The covered bytes of the data file that a chunk holds.
    pub fn chunk_range(self, index: usize) -> Range<u64> {
        let start = self.start + (index * CHUNK) as u64;
        start..self.end().min(start + CHUNK as u64)
    }

    pub fn parity_chunks(self) -> usize {
        if self.percent == 0 {
            return 0;
        }
        // The table and its parity take about 32 chunks of the budget.
        let budget = (STRIPE_CHUNKS * usize::from(self.percent)).div_ceil(100);
        let full = budget.next_multiple_of(8).saturating_sub(32).max(16);
        // A short stripe still has to outlive a lost page of parity and one of data together.
        let floor = PAGE_SPAN + PAGE_SPAN.min(self.data_chunks());
        full.min(floor + (full * self.data_chunks()).div_ceil(STRIPE_CHUNKS))
    }

    pub fn table_chunks(self) -> usize {
        let checksums = self.parity_chunks() + self.data_chunks();
        (size_of::<u64>() + checksums * size_of::<u32>()).div_ceil(PAYLOAD)
    }

    pub fn table_parity_chunks(self) -> usize {
        match usize::from(self.percent) {
            0 => 0,
            percent => PAGE_SPAN + (self.table_chunks() * (20 + 4 * percent)).div_ceil(100),
        }
    }

    /// The bytes of the record that hold the table and the table's parity.
    pub fn sealed_len(self) -> usize {
        (self.table_chunks() + self.table_parity_chunks()) * CHUNK
    }

    pub fn record_len(self) -> usize {
        (self.sealed_len() + self.parity_chunks() * CHUNK).next_multiple_of(PAGE)
    }

    /// Where the record lies, as pieces of the record with their offsets in the sidecar. A full
    /// stripe has a place of its own, and a partial one goes to the slot of `generation`.
    pub fn places(self, generation: u64) -> Vec<(Range<usize>, u64)> {
        let len = self.record_len();
        if self.is_full() {
            let position = 2 + self.start / STRIPE as u64;
            return vec![(0..len, HEADERS as u64 + position * len as u64)];
        }
        let place = |page| {
            let offset = HEADERS + alternate_page(generation, page);
            (page * PAGE..(page + 1) * PAGE, offset as u64)
        };
        (0..len / PAGE).map(place).collect()
    }
}
