//! Which heap each thread allocates from, and the lane it holds there.
//!
//! The thread-local has no destructor and is never initialised at run time, so the allocator can
//! use it at any point of a thread's life. A thread gives up its lane whenever its route changes.
//! Guards only remember the route before them, so leaking or reordering them is memory-safe.

use std::alloc::Layout;
use std::cell::{Cell, UnsafeCell};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;
use std::{fmt, hint, ptr};

use super::control::Control;
use super::lane::Held;
use super::{Heap, hazards, space};

struct Route {
    heap: Cell<Option<&'static Control>>,
    /// A lane of `heap`.
    held: UnsafeCell<ManuallyDrop<Option<Held>>>,
    last_lane: Cell<usize>,
}

thread_local! {
    static ROUTE: Route = const {
        Route {
            heap: Cell::new(None),
            held: UnsafeCell::new(ManuallyDrop::new(None)),
            last_lane: Cell::new(0),
        }
    };
}

/// Unlike `with`, `try_with` is inlined.
#[inline(always)]
fn with_route<R>(call: impl FnOnce(&Route) -> R) -> R {
    ROUTE.try_with(call).expect("the route has no destructor")
}

#[inline]
fn switch(heap: Option<&'static Control>) -> Option<&'static Control> {
    // The optimiser does not know that allocations depend on the route.
    compiler_fence(SeqCst);
    let before = with_route(|route| {
        // SAFETY: the only other reference is in `with_lane`, which never gets here while it has it.
        unsafe { **route.held.get() = None };
        route.heap.replace(heap)
    });
    compiler_fence(SeqCst);
    before
}

/// Runs `call` on a lane of `heap`, to which this thread is routed. Gives up if that heap is gone.
#[inline]
fn with_lane<R>(heap: &'static Control, call: impl FnOnce(&mut Held) -> R) -> Option<R> {
    let slot = with_route(|route| route.held.get());
    // SAFETY: the slot is this thread's, and calls on a lane neither allocate nor change the route.
    match unsafe { &mut **slot } {
        Some(held) => Some(call(held)),
        None => with_new_lane(heap, call),
    }
}

#[inline(never)]
fn with_new_lane<R>(heap: &'static Control, call: impl FnOnce(&mut Held) -> R) -> Option<R> {
    with_route(|route| {
        let mut lane = route.last_lane.get();
        let Some(held) = heap.attach(&mut lane) else {
            return heap.visit(call);
        };
        route.last_lane.set(lane);
        // SAFETY: as in `with_lane`.
        Some(call(unsafe { (**route.held.get()).insert(held) }))
    })
}

/// Sends this thread's allocations to the inner allocator until the guard is dropped. It nests.
#[inline]
pub fn outside() -> Outside {
    Outside {
        before: switch(None),
        _thread: PhantomData,
    }
}

/// The guard of [`outside`].
#[must_use = "routing resumes when this is dropped"]
pub struct Outside {
    before: Option<&'static Control>,
    _thread: PhantomData<*const ()>,
}

impl Drop for Outside {
    #[inline]
    fn drop(&mut self) {
        switch(self.before);
    }
}

impl fmt::Debug for Outside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outside").finish_non_exhaustive()
    }
}

/// The guard of [`Heap::enter`].
#[derive(Debug)]
#[must_use = "the thread leaves the heap when this is dropped"]
pub struct Scope<'a> {
    _restore: Outside,
    _heap: PhantomData<&'a Heap>,
}

impl Scope<'_> {
    #[inline]
    pub(super) fn new(heap: &'static Control) -> Self {
        hazards::expect_faults();
        Self {
            _restore: Outside {
                before: switch(Some(heap)),
                _thread: PhantomData,
            },
            _heap: PhantomData,
        }
    }
}

/// Whether the program's global allocator is, or wraps, an [`Allocator`](crate::Allocator).
pub fn installed() -> bool {
    // Whatever is routed to a control with no heap spills.
    static PROBE: Control = Control::new();
    if !PROBE.spilled.load(Relaxed) {
        let before = switch(Some(&PROBE));
        drop(hint::black_box(Box::new(0_u8)));
        switch(before);
    }
    PROBE.spilled.load(Relaxed)
}

/// The heap that this thread allocates from.
#[derive(Clone, Copy)]
pub(crate) struct Routed(&'static Control);

impl Routed {
    #[inline]
    pub fn current() -> Option<Self> {
        with_route(|route| route.heap.get()).map(Self)
    }

    pub fn alloc(self, layout: Layout) -> *mut u8 {
        with_lane(self.0, move |held| held.alloc(layout)).unwrap_or(ptr::null_mut())
    }

    pub fn alloc_zeroed(self, layout: Layout) -> *mut u8 {
        with_lane(self.0, move |held| held.alloc_zeroed(layout)).unwrap_or(ptr::null_mut())
    }

    pub fn note_spill(self) {
        self.0.spilled.store(true, Relaxed);
    }
}

/// The heap that a block is in.
#[derive(Clone, Copy)]
pub(crate) struct Home(&'static Control);

impl Home {
    #[inline]
    pub fn of(block: *mut u8) -> Option<Self> {
        space::owner(block.addr()).map(Self)
    }

    #[inline]
    pub fn is_current(self) -> bool {
        Routed::current().is_some_and(|routed| ptr::eq(routed.0, self.0))
    }

    /// # Safety
    /// `block` came from this heap with this layout, and is no longer used.
    pub unsafe fn free(self, block: *mut u8, layout: Layout) {
        if self.is_current() {
            // SAFETY: the caller's promise.
            with_lane(self.0, move |held| unsafe {
                held.free(block.addr(), layout)
            });
        } else {
            // SAFETY: the caller's promise.
            self.0
                .visit(move |held| unsafe { held.free(block.addr(), layout) });
        }
    }

    /// # Safety
    /// This is the current heap, `block` is live in it with the layout `old`, and `new` has the
    /// same alignment.
    pub unsafe fn resize(self, block: *mut u8, old: Layout, new: Layout) -> bool {
        // SAFETY: the caller's promise.
        with_lane(self.0, move |held| unsafe {
            held.resize(block.addr(), old, new)
        }) == Some(true)
    }
}
