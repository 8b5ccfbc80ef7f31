//! Walks over a value: some read it, and some restore it after recovery.
//!
//! A walk enters a part only if its type has work for that walk, so its cost does not grow with data
//! that has none. The stack grows on demand, since state may be nested to any depth. Nothing is
//! cached between walks: they may run inside an object's heap, which a cache would outlive.

#![allow(unsafe_code)]

use std::any::TypeId;
use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Persistent;
use super::shape::{Field, Job};
use super::survey::{place, types_with_work};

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

/// Gives every `serde(skip)` field the value that deserializing would give it.
pub fn reset_skipped<T: Persistent>(value: &mut T) {
    Restorer::new::<T>(Job::ResetSkipped).visit(value);
}

/// Clears the poison of std's locks. Skipped fields on the way to one are reset.
pub fn clear_poison<T: Persistent>(value: &mut T) {
    Restorer::new::<T>(Job::ClearPoison).visit(value);
}

/// Names a field that owns memory for which `inside` is false.
///
/// Of a tree or list whose elements own nothing, only the first node is checked.
pub fn stray_pointer<T: Persistent>(
    value: &T,
    inside: &dyn Fn(*const u8) -> bool,
) -> Option<String> {
    let mut inspector = Inspector::new::<T>(Job::FindStrayPointer, inside);
    inspector.visit(value);
    inspector.stray
}

/// A hash of how often each variant of an untagged enum is in use, whatever their order.
pub fn variant_tally<T: Persistent + ?Sized>(value: &T) -> u64 {
    let mut inspector = Inspector::new::<T>(Job::TallyVariants, &|_| true);
    inspector.visit(value);
    inspector.tally
}

/// A walk that changes a value.
pub struct Restorer {
    job: Job,
    wanted: BTreeSet<TypeId>,
}

impl Restorer {
    fn new<T: Persistent>(job: Job) -> Self {
        let wanted = types_with_work::<T>(job);
        Self { job, wanted }
    }

    /// Whether the value came from an image, and so may hold stale pointers and lock words.
    pub fn after_image(&self) -> bool {
        self.job == Job::Mend
    }

    pub(super) fn wants<T: ?Sized + 'static>(&self) -> bool {
        self.wanted.contains(&TypeId::of::<T>())
    }

    /// Restores one part.
    pub fn visit<T: Persistent + ?Sized>(&self, part: &mut T) {
        self.field(part, T::restore);
    }

    /// Restores a field of a derived type.
    pub fn field<T: ?Sized + 'static>(&self, part: &mut T, restore: fn(&mut T, &Self)) {
        if self.wants::<T>() {
            with_stack(|| restore(part, self));
        }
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

/// A walk that reads a value.
pub struct Inspector<'a> {
    wanted: BTreeSet<TypeId>,
    inside: &'a dyn Fn(*const u8) -> bool,
    field: Option<Field>,
    stray: Option<String>,
    tally: u64,
}

impl<'a> Inspector<'a> {
    fn new<T: Persistent + ?Sized>(job: Job, inside: &'a dyn Fn(*const u8) -> bool) -> Self {
        Self {
            wanted: types_with_work::<T>(job),
            inside,
            field: None,
            stray: None,
            tally: 0,
        }
    }

    fn wants<T: ?Sized + 'static>(&self) -> bool {
        self.stray.is_none() && self.wanted.contains(&TypeId::of::<T>())
    }

    /// Inspects one part.
    pub fn visit<T: Persistent + ?Sized>(&mut self, part: &T) {
        if self.wants::<T>() {
            with_stack(|| part.inspect(self));
        }
    }

    /// Inspects a field of a derived type.
    pub fn field<T: ?Sized + 'static>(
        &mut self,
        owner: &'static str,
        name: &'static str,
        part: &T,
        inspect: fn(&T, &mut Self),
    ) {
        if self.wants::<T>() {
            let outer = self.field.replace(Field { owner, name });
            with_stack(|| inspect(part, self));
            self.field = outer;
        }
    }

    /// Inspects elements that live in their container's allocations. If their type has no work,
    /// only the place of the first is checked.
    pub(super) fn owned<'v, T: Persistent + ?Sized>(
        &mut self,
        parts: impl IntoIterator<Item = &'v T>,
    ) {
        let limit = if self.wants::<T>() { usize::MAX } else { 1 };
        for part in parts.into_iter().take(limit) {
            self.allocation(part, size_of_val(part));
            self.visit(part);
        }
    }

    /// Inspects elements that lie side by side.
    pub(super) fn slice<T: Persistent>(&mut self, parts: &[T]) {
        if self.wants::<T>() {
            with_stack(|| parts.iter().for_each(|part| part.inspect(self)));
        }
    }

    /// Checks where an allocation lies. One of no bytes has a dangling address, which is harmless.
    pub(super) fn allocation<T: ?Sized>(&mut self, start: *const T, bytes: usize) {
        if bytes > 0 && self.stray.is_none() && !(self.inside)(start.cast()) {
            self.stray = Some(format!(
                "{} points outside the object's heap",
                place(self.field)
            ));
        }
    }

    /// Counts a use of variant number `variant` of the enum `owner`.
    pub fn untagged(&mut self, owner: &'static str, variant: u64) {
        self.tally = self
            .tally
            .wrapping_add(xxh3_64_with_seed(owner.as_bytes(), variant));
    }
}
