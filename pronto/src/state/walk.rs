//! Walks over a value: some read it, and some restore it after recovery.
//!
//! A walk enters a part only if its type has work for that walk, so its cost does not grow with data
//! that has none. The stack grows on demand, since state may be nested to any depth. Nothing is
//! cached between walks: they may run inside an object's heap, which a cache would outlive.

#![allow(unsafe_code)]

use std::any::TypeId;
use std::cell::Cell;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Persistent;
use super::shape::{Field, Job};
use super::sharing::Paths;
use super::survey::{Itinerary, TypeSet};

fn with_stack(step: impl FnOnce()) {
    stacker::maybe_grow(128 << 10, 4 << 20, step);
}

/// Makes a value loaded from an image valid in this process.
///
/// It rewrites empty hash tables, which point into the old executable, and overwrites skipped
/// fields without dropping them. Run it inside the value's heap, since it allocates.
///
/// # Safety
///
/// [`unfit`](super::unfit) must be `None` for `T`. The value must be valid, or be a bitwise copy,
/// with all it owns and at the same addresses, of one that was valid in a run of this executable.
pub unsafe fn mend<T: Persistent>(value: &mut T) {
    Restorer::new::<T>(Job::Mend).visit(value);
}

/// Gives `serde(skip)` fields their defaults, except those that hand-written deserializing may have
/// filled in. These keep what it gave them, and what operations have made of that since.
pub fn reset_skipped<T: Persistent>(value: &mut T) {
    Restorer::new::<T>(Job::ResetSkipped).visit(value);
}

/// Clears the poison of std's locks. Skipped fields on the way to one are reset.
pub fn clear_poison<T: Persistent>(value: &mut T) {
    Restorer::new::<T>(Job::ClearPoison).visit(value);
}

/// A hash of how often each variant of an untagged enum is in use, whatever their order.
pub fn variant_tally<T: Persistent + ?Sized>(value: &T) -> u64 {
    let mut inspector = Inspector::new::<T>(Job::TallyVariants);
    inspector.visit(value);
    inspector.tally
}

/// A walk that changes a value.
pub struct Restorer {
    job: Job,
    types: Itinerary,
    /// Whether hand-written code deserializes a value around the current one.
    by_hand: Cell<bool>,
}

impl Restorer {
    fn new<T: Persistent>(job: Job) -> Self {
        Self {
            job,
            types: Itinerary::of::<T>(job),
            by_hand: Cell::new(false),
        }
    }

    /// Whether the value came from an image, and so may hold stale pointers and lock words.
    pub fn after_image(&self) -> bool {
        self.job == Job::Mend
    }

    pub(super) fn wants<T: ?Sized + 'static>(&self) -> bool {
        self.types.wanted.contains(&TypeId::of::<T>())
    }

    /// Restores one part.
    pub fn visit<T: Persistent + ?Sized>(&self, part: &mut T) {
        if self.wants::<T>() {
            with_stack(|| part.restore(self));
        }
    }

    /// Restores a field of the derived type `Owner`, which may be deserialized `by_hand`.
    pub fn field<Owner: ?Sized + 'static, T: ?Sized + 'static>(
        &self,
        by_hand: bool,
        part: &mut T,
        restore: fn(&mut T, &Self),
    ) {
        if self.wants::<T>() {
            let outer = self.by_hand.replace(by_hand || self.is_by_hand::<Owner>());
            with_stack(|| restore(part, self));
            self.by_hand.set(outer);
        }
    }

    fn is_by_hand<T: ?Sized + 'static>(&self) -> bool {
        self.by_hand.get() || self.types.by_hand.contains(&TypeId::of::<T>())
    }

    /// Whether the skipped fields of this `Owner` get their defaults. After an image they always do.
    pub fn resets_fields_of<Owner: ?Sized + 'static>(&self) -> bool {
        self.after_image() || !self.is_by_hand::<Owner>()
    }

    /// Restores each element, or does not start the iterator if their type has no work.
    pub(super) fn visit_all<'a, T: Persistent + ?Sized>(
        &self,
        parts: impl IntoIterator<Item = &'a mut T>,
    ) {
        if self.wants::<T>() {
            with_stack(|| parts.into_iter().for_each(|part| part.restore(self)));
        }
    }

    /// Replaces a value. One from an image is never read or dropped.
    pub fn reset<T>(&self, stale: &mut T, fresh: T) {
        if self.after_image() {
            // SAFETY: a `&mut T` is valid for a write, and leaking the old value is safe.
            unsafe { std::ptr::write(stale, fresh) }
        } else {
            *stale = fresh;
        }
    }
}

/// Where a container keeps its elements.
#[derive(Clone, Copy)]
pub(super) enum Storage {
    /// In memory that has been checked.
    Checked,
    /// Each must be checked.
    Nodes,
}

/// A walk that reads a value.
pub struct Inspector<'a> {
    types: Itinerary,
    /// Only the search for stray pointers has it.
    pub(super) inside: Option<&'a dyn Fn(*const u8) -> bool>,
    /// How many more elements of containers it may look at.
    pub(super) budget: usize,
    /// Whether it has left some out.
    pub(super) is_partial: bool,
    depth: usize,
    pub(super) field: Option<Field>,
    /// Whether hand-written code deserializes a value around the current one.
    pub(super) by_hand: bool,
    /// What the walk was looking for. It ends the walk.
    pub(super) finding: Option<String>,
    pub(super) tally: u64,
    /// The types whose values it counts, without entering them.
    pub(super) counted: Vec<TypeId>,
    /// Only the search for sharing has them.
    pub(super) paths: Option<Paths>,
}

impl Inspector<'_> {
    pub(super) fn new<T: Persistent + ?Sized>(job: Job) -> Self {
        Self::along(Itinerary::of::<T>(job))
    }

    /// A walk through the `wanted` types that counts the values of some.
    pub(super) fn among(wanted: TypeSet, counted: Vec<TypeId>) -> Self {
        let by_hand = TypeSet::default();
        Self {
            counted,
            ..Self::along(Itinerary { wanted, by_hand })
        }
    }

    fn along(types: Itinerary) -> Self {
        Self {
            types,
            inside: None,
            budget: usize::MAX,
            is_partial: false,
            depth: 0,
            field: None,
            by_hand: false,
            finding: None,
            tally: 0,
            counted: Vec::new(),
            paths: None,
        }
    }

    /// Goes one level down. A level's frames hold only references, so few need check the stack.
    #[inline]
    fn descend(&mut self, step: impl FnOnce(&mut Self)) {
        self.depth += 1;
        match self.depth % 8 {
            1 => with_stack(|| step(self)),
            _ => step(self),
        }
        self.depth -= 1;
    }

    #[inline]
    pub(crate) fn wants<T: ?Sized + 'static>(&self) -> bool {
        self.finding.is_none() && self.types.wanted.contains(&TypeId::of::<T>())
    }

    /// Inspects one part.
    pub fn visit<T: Persistent + ?Sized>(&mut self, part: &T) {
        if self.wants::<T>() {
            self.descend(|this| part.inspect(this));
        }
    }

    /// Inspects a field of the derived type `Owner`, which may be deserialized `by_hand`.
    #[inline]
    pub fn field<Owner: ?Sized + 'static, T: ?Sized + 'static>(
        &mut self,
        owner: &'static str,
        name: &'static str,
        by_hand: bool,
        part: &T,
        inspect: fn(&T, &mut Self),
    ) {
        if self.wants::<T>() {
            let outer = (self.field.replace(Field { owner, name }), self.by_hand);
            self.by_hand |= by_hand || self.types.by_hand.contains(&TypeId::of::<Owner>());
            self.descend(|this| inspect(part, this));
            (self.field, self.by_hand) = outer;
        }
    }

    /// Inspects the elements of one container, which gets half of the budget that is left.
    pub(super) fn each<E>(
        &mut self,
        elements: impl IntoIterator<Item = E>,
        step: impl Fn(&mut Self, E),
    ) {
        let (mut elements, floor) = (elements.into_iter(), self.budget / 2);
        self.descend(|this| {
            while this.finding.is_none()
                && let Some(element) = elements.next()
            {
                if this.budget <= floor {
                    this.is_partial = true;
                    break;
                }
                this.budget -= 1;
                step(this, element);
            }
        });
    }

    /// Checks where an element lies, and only then what it holds.
    #[inline]
    fn element<T: Persistent + ?Sized>(&mut self, element: &T, is_wanted: bool) {
        self.allocation(element, size_of_val(element));
        if is_wanted && self.finding.is_none() {
            element.inspect(self);
        }
    }

    /// Inspects elements that live in their container's allocations.
    pub(super) fn owned<'v, T: Persistent + ?Sized>(
        &mut self,
        storage: Storage,
        parts: impl IntoIterator<Item = &'v T>,
    ) {
        self.entries(storage, parts.into_iter().map(|part| (part, &())));
    }

    /// As [`Self::owned`], for a map.
    pub(super) fn entries<'v, K: Persistent + ?Sized, V: Persistent>(
        &mut self,
        storage: Storage,
        entries: impl IntoIterator<Item = (&'v K, &'v V)>,
    ) {
        let (keys, values) = (self.wants::<K>(), self.wants::<V>());
        if keys || values || matches!(storage, Storage::Nodes) {
            self.each(entries, |this, (key, value)| {
                this.element(key, keys);
                this.element(value, values);
            });
        }
    }

    /// Inspects elements that lie side by side.
    #[inline]
    pub(super) fn slice<T: Persistent>(&mut self, parts: &[T]) {
        if self.wants::<T>() {
            self.each(parts, |this, part| part.inspect(this));
        }
    }

    /// Counts a use of variant number `variant` of the enum `owner`.
    pub fn untagged(&mut self, owner: &'static str, variant: u64) {
        if !self.counted.is_empty() {
            return;
        }
        self.tally = self
            .tally
            .wrapping_add(xxh3_64_with_seed(owner.as_bytes(), variant));
    }
}
