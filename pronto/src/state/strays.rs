//! Finds memory that a value owns outside its heap, spare room included.
//!
//! Hash tables and trees show no address while they are empty, so theirs is read from the
//! container's own words. That also checks a table before anything in it is read.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ptr;
use std::sync::LazyLock;

use super::shape::Job;
use super::survey::place;
use super::{Inspector, Persistent};

/// What a search for stray pointers came to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Strays {
    /// Every pointer was seen, and is inside.
    None,
    /// The text names a field that has one.
    Found(String),
    /// The budget ran out first.
    Unknown,
}

/// Names a field that owns memory for which `inside` is false.
///
/// Memory is checked before it is read, except for the nodes of a list and those below a tree's root.
pub fn stray_pointer<T: Persistent>(
    value: &T,
    inside: &dyn Fn(*const u8) -> bool,
) -> Option<String> {
    search(usize::MAX, value, inside).finding
}

/// As [`stray_pointer`], but looks at no more than `elements`, the first of each container.
pub fn strays_among<T: Persistent>(
    elements: usize,
    value: &T,
    inside: &dyn Fn(*const u8) -> bool,
) -> Strays {
    let inspector = search(elements, value, inside);
    match inspector.finding {
        Some(stray) => Strays::Found(stray),
        None if inspector.is_partial => Strays::Unknown,
        None => Strays::None,
    }
}

fn search<'a, T: Persistent>(
    elements: usize,
    value: &T,
    inside: &'a dyn Fn(*const u8) -> bool,
) -> Inspector<'a> {
    let mut inspector = Inspector::new::<T>(Job::FindStrayPointer);
    (inspector.inside, inspector.budget) = (Some(inside), elements);
    inspector.visit(value);
    inspector
}

/// # Safety
///
/// `container` has such a word, and it is initialised.
unsafe fn word<C>(container: &C, index: usize) -> *const u8 {
    // SAFETY: the caller's promise. Any word is a valid raw pointer.
    unsafe { (ptr::from_ref(container).cast::<*const u8>().add(index)).read_unaligned() }
}

/// Which word of a B-tree is its root, which is null if it has none.
static ROOT: LazyLock<usize> = LazyLock::new(|| {
    let tree = BTreeMap::from([(0_u8, 0_u8)]);
    // SAFETY: a tree with a root is three words: that, its height of 0 and its length of 1.
    let root = (0..3).find(|&index| unsafe { word(&tree, index) }.addr() > 1);
    root.expect("a tree with an entry has a root")
});

impl Inspector<'_> {
    /// Notes a stray pointer if this walk looks for them and `is_sound` fails. Says whether to go on.
    #[inline]
    fn require(&mut self, is_sound: impl FnOnce(&dyn Fn(*const u8) -> bool) -> bool) -> bool {
        if self.finding.is_none() && self.inside.is_some_and(|inside| !is_sound(inside)) {
            self.note_stray();
        }
        self.finding.is_none()
    }

    #[cold]
    fn note_stray(&mut self) {
        let place = place(self.field);
        self.finding = Some(format!("{place} points outside the object's heap"));
    }

    /// Checks where an allocation lies. One of no bytes has a dangling address, which is harmless.
    #[inline]
    pub(crate) fn allocation<T: ?Sized>(&mut self, start: *const T, bytes: usize) {
        self.require(|inside| bytes == 0 || inside(start.cast()));
    }

    /// Checks a node by an element of no bytes, which may lie just past its end.
    pub(super) fn node_around<T>(&mut self, element: &T) {
        let at = ptr::from_ref(element).cast::<u8>();
        self.require(|inside| inside(at) || inside(at.wrapping_sub(1)));
    }

    /// Checks a container that has one pointer to each of its `blocks`. Says whether to go on.
    ///
    /// # Safety
    ///
    /// Unless `blocks` is 0, `container` has no padding and no uninitialised field.
    #[inline]
    pub(super) unsafe fn blocks<C>(&mut self, container: &C, blocks: usize) -> bool {
        let indices = 0..size_of::<C>() / size_of::<usize>();
        // SAFETY: the caller's promise. With no blocks, no word is read.
        let words = indices.map(|index| unsafe { word(container, index) });
        self.require(|inside| words.filter(|&at| inside(at)).take(blocks).count() == blocks)
    }

    /// Checks the root of a B-tree, which outlasts its last entry. Says whether to go on.
    ///
    /// # Safety
    ///
    /// `tree` is a `BTreeMap` of std's, or a struct that has one as its only field.
    #[inline]
    pub(super) unsafe fn root<C>(&mut self, tree: &C) -> bool {
        self.require(|inside| {
            assert_eq!(size_of::<C>(), size_of::<[usize; 3]>());
            // SAFETY: a tree's own fields do not depend on its keys and values. With no root, this
            // word is the null that says so.
            let root = unsafe { word(tree, *ROOT) };
            root.is_null() || inside(root)
        })
    }
}
