//! The free extents of a heap, in a treap ordered by address.
//!
//! Each node lives in the first bytes of the extent it describes, and knows the longest extent
//! below it, so the lowest extent that fits is found in one descent. Extents never overlap or
//! touch, and start and end at multiples of [`GRAIN`].

use super::scramble;
use crate::Region;

/// The unit of large blocks. It has room for a node.
pub const GRAIN: usize = 128;
/// The size and alignment of a slab.
pub const SLAB: usize = 64 << 10;

type Tree = Option<&'static mut Node>;

#[repr(C)]
struct Node {
    len: usize,
    /// Whether pages of this extent may be resident.
    dirty: bool,
    /// Whether this subtree has room for a slab. Length alone cannot tell, for the alignment.
    fits_slab: bool,
    /// In place of padding, in which an address could linger.
    zeros: [u8; 6],
    longest: usize,
    lower: Tree,
    higher: Tree,
}

impl Node {
    fn region(&self) -> Region {
        Region {
            start: std::ptr::from_ref(self).addr(),
            len: self.len,
        }
    }

    fn priority(&self) -> usize {
        scramble(self.region().start)
    }

    fn holds_slab(&self) -> bool {
        self.region()
            .covers(self.region().start.next_multiple_of(SLAB), SLAB)
    }

    fn refreshed(&'static mut self) -> Tree {
        (self.longest, self.fits_slab) = (self.len, self.holds_slab());
        for child in [&self.lower, &self.higher].into_iter().flatten() {
            self.longest = self.longest.max(child.longest);
            self.fits_slab |= child.fits_slab;
        }
        Some(self)
    }
}

/// Parts a tree into the extents below `address` and the rest.
fn split(tree: Tree, address: usize) -> (Tree, Tree) {
    let Some(node) = tree else {
        return (None, None);
    };
    if node.region().start < address {
        let (middle, rest) = split(node.higher.take(), address);
        node.higher = middle;
        (node.refreshed(), rest)
    } else {
        let (below, middle) = split(node.lower.take(), address);
        node.lower = middle;
        (below, node.refreshed())
    }
}

fn join(low: Tree, high: Tree) -> Tree {
    match (low, high) {
        (None, tree) | (tree, None) => tree,
        (Some(low), Some(high)) if low.priority() > high.priority() => {
            low.higher = join(low.higher.take(), Some(high));
            low.refreshed()
        }
        (low, Some(high)) => {
            high.lower = join(low, high.lower.take());
            high.refreshed()
        }
    }
}

fn insert(tree: Tree, new: &'static mut Node) -> Tree {
    let start = new.region().start;
    match tree {
        Some(node) if node.priority() > new.priority() => {
            let side = if start < node.region().start {
                &mut node.lower
            } else {
                &mut node.higher
            };
            *side = insert(side.take(), new);
            node.refreshed()
        }
        tree => {
            (new.lower, new.higher) = split(tree, start);
            new.refreshed()
        }
    }
}

fn remove(tree: Tree, start: usize, dirty: &mut bool) -> Tree {
    let node = tree?;
    if node.region().start == start {
        *dirty = node.dirty;
        return join(node.lower.take(), node.higher.take());
    }
    let side = if start < node.region().start {
        &mut node.lower
    } else {
        &mut node.higher
    };
    *side = remove(side.take(), start, dirty);
    node.refreshed()
}

fn visit(tree: &mut Tree, min: usize, each: &mut impl FnMut(Region, &mut bool)) {
    if let Some(node) = tree.as_mut().filter(|node| node.longest >= min) {
        visit(&mut node.lower, min, each);
        if node.len >= min {
            each(node.region(), &mut node.dirty);
        }
        visit(&mut node.higher, min, each);
    }
}

/// All zeros is an empty set.
#[repr(C)]
pub struct Extents {
    root: Tree,
}

impl Extents {
    /// The last extent that starts at or below `address`.
    pub fn at_or_below(&self, address: usize) -> Option<Region> {
        let (mut tree, mut found) = (&self.root, None);
        while let Some(node) = tree {
            if node.region().start <= address {
                found = Some(node.region());
                tree = &node.higher;
            } else {
                tree = &node.lower;
            }
        }
        found
    }

    pub fn starting_at(&self, address: usize) -> Option<Region> {
        self.at_or_below(address)
            .filter(|extent| extent.start == address)
    }

    /// The lowest extent of at least `len` bytes.
    pub fn first_fit(&self, len: usize) -> Option<Region> {
        self.first(|tree| tree.longest >= len, |node| node.len >= len)
    }

    /// The lowest extent with room for a slab.
    pub fn first_slab(&self) -> Option<Region> {
        self.first(|tree| tree.fits_slab, Node::holds_slab)
    }

    fn first(
        &self,
        within: impl Fn(&Node) -> bool,
        fits: impl Fn(&Node) -> bool,
    ) -> Option<Region> {
        let mut node = self.root.as_deref().filter(|root| within(root))?;
        loop {
            node = match node.lower.as_deref() {
                Some(lower) if within(lower) => lower,
                _ if fits(node) => return Some(node.region()),
                _ => node.higher.as_deref()?,
            };
        }
    }

    /// Takes `part` out of `extent`, which is in the set and covers it.
    pub fn carve(&mut self, extent: Region, part: Region) {
        let dirty = self.remove(extent);
        for (start, end) in [(extent.start, part.start), (part.end(), extent.end())] {
            if start < end {
                // SAFETY: this was part of a free extent.
                unsafe {
                    self.insert(
                        Region {
                            start,
                            len: end - start,
                        },
                        dirty,
                    )
                };
            }
        }
    }

    /// Adds free memory, merging it with its neighbours.
    ///
    /// # Safety
    /// The region is unused memory of this heap, not in the set, aligned to the grain at both ends.
    pub unsafe fn add(&mut self, mut region: Region, mut dirty: bool) {
        if let Some(next) = self.starting_at(region.end()) {
            dirty |= self.remove(next);
            region.len += next.len;
        }
        if let Some(last) = self
            .at_or_below(region.start)
            .filter(|last| last.end() == region.start)
        {
            dirty |= self.remove(last);
            region = Region {
                start: last.start,
                len: last.len + region.len,
            };
        }
        // SAFETY: the caller's region and two extents that have left the set.
        unsafe { self.insert(region, dirty) };
    }

    /// Calls `each` with the extents of at least `min` bytes and their dirty flags, lowest first.
    pub fn visit(&mut self, min: usize, mut each: impl FnMut(Region, &mut bool)) {
        visit(&mut self.root, min, &mut each);
    }

    /// Returns whether the extent was dirty.
    fn remove(&mut self, extent: Region) -> bool {
        let mut dirty = false;
        self.root = remove(self.root.take(), extent.start, &mut dirty);
        dirty
    }

    /// # Safety
    /// As for [`Self::add`].
    unsafe fn insert(&mut self, Region { start, len }: Region, dirty: bool) {
        let place = start as *mut Node;
        // SAFETY: free memory is the set's alone until `remove` drops this reference.
        let node = unsafe {
            place.write(Node {
                len,
                dirty,
                fits_slab: false,
                zeros: [0; 6],
                longest: len,
                lower: None,
                higher: None,
            });
            &mut *place
        };
        self.root = insert(self.root.take(), node);
    }
}
