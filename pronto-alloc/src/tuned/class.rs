//! Size classes: steps of 16 bytes up to 512, then 16 steps per doubling up to 4,096.
//!
//! A class is a function of the layout alone. Rust hands the layout back on every free, so blocks
//! need no headers.

use std::alloc::Layout;

pub const CLASSES: usize = 80;
/// The strictest alignment that slabs offer.
pub const MAX_ALIGN: usize = 128;
const MAX_SIZE: usize = 4096;

static SIZES: [u16; CLASSES] = {
    let mut sizes = [0; CLASSES];
    let mut class = 0;
    while class < CLASSES {
        sizes[class] = match class {
            ..32 => (class + 1) * 16,
            _ => (17 + class % 16) << (3 + class / 16),
        } as u16;
        class += 1;
    }
    sizes
};

/// A whole word, so that a slab's header has no padding in which an address could linger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(usize);

impl Class {
    /// The smallest class that holds `layout`, or none for a large block.
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        let last = layout.size().wrapping_sub(1) | (layout.align() - 1);
        if last >= MAX_SIZE || layout.align() > MAX_ALIGN {
            return None;
        }
        let shift = (last | 256).ilog2() as usize - 4;
        Some(Self((shift - 4) * 16 + (last >> shift)))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES).map(Self)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }

    #[inline]
    pub fn size(self) -> usize {
        SIZES[self.index()].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_small_layout_gets_a_tight_aligned_class() {
        for align in (0..=MAX_ALIGN.ilog2()).map(|log| 1 << log) {
            for size in 1..=MAX_SIZE {
                let layout = Layout::from_size_align(size, align).unwrap();
                let (given, padded) = (
                    Class::of(layout).unwrap().size(),
                    layout.pad_to_align().size(),
                );
                assert!(
                    given >= size && given.is_multiple_of(align),
                    "{layout:?} got {given}"
                );
                assert!(
                    given - padded < (padded / 16).max(16),
                    "{layout:?} got {given}"
                );
            }
        }
    }
}
