//! The gates and locks that this thread holds, by address.
//!
//! The list only turns hangs into errors. Memory safety never rests on it, so a leaked guard or a
//! thread that is shutting down can at worst make it inexact.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;

const INLINE: usize = 8;

struct Inline {
    len: Cell<usize>,
    slots: [Cell<Resource>; INLINE],
}

thread_local! {
    static HELD: Inline = const {
        Inline { len: Cell::new(0), slots: [const { Cell::new(Resource(0)) }; INLINE] }
    };
    static OVERFLOW: RefCell<Vec<Resource>> = const { RefCell::new(Vec::new()) };
}

/// Something that a thread can hold and wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resource(usize);

impl Resource {
    /// The resource that lives at `place`.
    #[inline]
    pub fn at<T>(place: &T) -> Self {
        Self(std::ptr::from_ref(place).addr())
    }
}

/// Keeps a resource on this thread's list.
pub struct Hold(Resource, PhantomData<*const ()>);

impl Hold {
    /// Adds `resource` to the list.
    #[inline]
    pub fn new(resource: Resource) -> Self {
        add(resource);
        Self(resource, PhantomData)
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        remove(self.0);
    }
}

/// Adds `resource` to the list, for a guard that has no room for a [`Hold`].
#[inline(always)]
pub fn add(resource: Resource) {
    with_inline(|held| match held.slots.get(held.len.get()) {
        Some(slot) => {
            slot.set(resource);
            held.len.set(held.len.get() + 1);
        }
        None => with_overflow(move |more| more.push(resource)),
    });
}

/// Undoes one [`add`].
#[inline(always)]
pub fn remove(resource: Resource) {
    with_inline(|held| {
        let last = held.len.get().wrapping_sub(1);
        match held.slots.get(last) {
            Some(slot) if slot.get() == resource => held.len.set(last),
            _ => held.remove(resource),
        }
    });
}

impl Inline {
    #[cold]
    fn remove(&self, resource: Resource) {
        let slots = &self.slots[..self.len.get()];
        match slots.iter().rfind(|slot| slot.get() == resource) {
            Some(slot) => {
                slot.set(slots[slots.len() - 1].get());
                self.len.set(slots.len() - 1);
            }
            None => with_overflow(|more| {
                let place = more.iter().rposition(|&held| held == resource);
                place.map(|at| more.swap_remove(at));
            }),
        }
    }
}

/// Unlike `with`, `try_with` is inlined. It cannot fail, as the list has no destructor.
#[inline(always)]
fn with_inline(edit: impl FnOnce(&Inline)) {
    _ = HELD.try_with(edit);
}

#[cold]
fn with_overflow(edit: impl FnOnce(&mut Vec<Resource>)) {
    let _outside = pronto_alloc::outside();
    _ = OVERFLOW.try_with(|more| edit(&mut more.borrow_mut()));
}

/// Everything this thread holds.
pub fn all() -> Vec<Resource> {
    let mut all: Vec<_> =
        HELD.with(|held| held.slots[..held.len.get()].iter().map(Cell::get).collect());
    with_overflow(|more| all.extend_from_slice(more));
    all
}
