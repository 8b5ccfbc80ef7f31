//! The list of one heap's mappings. `space` makes and releases them.

use crate::Region;

/// A heap stays on small pages up to this size.
pub const SMALL_HEAP: usize = 4 << 20;
pub const MAX_REGIONS: usize = 128;

/// One heap's mappings.
#[derive(Clone)]
pub struct Space {
    pub regions: [Region; MAX_REGIONS],
    pub count: usize,
    /// Whether any mapping came from the reserved pool of huge pages.
    pub reserved: bool,
    /// Whether none may.
    pub shuns_pool: bool,
}

impl Space {
    pub const EMPTY: Self = Self {
        regions: [Region { start: 0, len: 0 }; MAX_REGIONS],
        count: 0,
        reserved: false,
        shuns_pool: false,
    };

    pub fn regions(&self) -> &[Region] {
        &self.regions[..self.count]
    }

    pub fn mapped(&self) -> usize {
        self.regions().iter().map(|region| region.len).sum()
    }

    pub fn is_large(&self) -> bool {
        self.mapped() > SMALL_HEAP
    }

    /// The region that grows.
    pub fn last(&self) -> Region {
        self.regions().last().copied().unwrap_or_default()
    }
}
