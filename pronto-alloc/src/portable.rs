//! Targets without heaps. No heap can be made, so the types that need one have no values.

use std::alloc::Layout;
use std::any::Any;
use std::convert::Infallible;
use std::io;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::{CaptureError, Crash, HeapStats, Piece, Shape};

fn unsupported() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "heaps need x86-64 Linux")
}

/// Whether allocations can be routed to heaps: never, on this target.
pub fn installed() -> bool {
    false
}

/// Does nothing on this target.
#[inline(always)]
pub fn expect_faults() {}

/// Fails with [`io::ErrorKind::Unsupported`].
///
/// # Safety
///
/// None here. The signature is that of the tuned path.
pub unsafe fn on_crash(_listener: fn(Crash)) -> io::Result<()> {
    Err(unsupported())
}

/// Does nothing on this target.
pub fn outside() -> Outside {
    Outside(PhantomData)
}

/// The guard of [`outside`].
#[derive(Debug)]
#[must_use]
pub struct Outside(PhantomData<*const ()>);

impl Drop for Outside {
    // Present so that code which drops the guard by hand reads the same on every target.
    fn drop(&mut self) {}
}

/// The guard of [`Heap::enter`].
#[derive(Debug)]
#[must_use]
pub struct Scope<'a> {
    _heap: PhantomData<&'a Heap>,
    _route: Outside,
}

/// A heap, which this target cannot make.
#[derive(Debug)]
pub struct Heap(Infallible);

impl Heap {
    /// Fails with [`io::ErrorKind::Unsupported`].
    pub fn new(_hint: u64) -> io::Result<Self> {
        Err(unsupported())
    }

    /// Fails with [`io::ErrorKind::Unsupported`].
    pub fn transient(_hint: u64) -> io::Result<Self> {
        Err(unsupported())
    }

    /// Routes this thread's allocations here.
    pub fn enter(&self) -> Scope<'_> {
        match self.0 {}
    }

    /// Unmaps the heap with all its blocks.
    ///
    /// # Safety
    ///
    /// None here. The signature is that of the tuned path.
    pub unsafe fn abandon(self) {
        match self.0 {}
    }

    /// Whether an address is in the heap.
    pub fn contains(&self, _address: *const u8) -> bool {
        match self.0 {}
    }

    /// The heap's size.
    pub fn stats(&self) -> HeapStats {
        match self.0 {}
    }

    /// Prepares the memory that the heap will grow into.
    pub fn prefault(&self) {
        match self.0 {}
    }

    /// Mends huge pages that were split.
    pub fn collapse(&self, _keep_going: impl FnMut() -> bool) {
        match self.0 {}
    }

    /// Has the heap keep a value.
    pub fn set_companion(&mut self, _companion: Arc<dyn Any + Send + Sync>) {
        match self.0 {}
    }

    /// That value.
    pub fn companion(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        match self.0 {}
    }

    /// Whether an allocation went elsewhere.
    pub fn spilled(&self) -> bool {
        match self.0 {}
    }

    /// Starts a capture.
    pub fn capture(&self) -> Result<Capture, CaptureError> {
        match self.0 {}
    }
}

/// A heap's bytes at one moment.
#[derive(Debug)]
pub struct Capture(Infallible);

impl Capture {
    /// The heap's shape.
    pub fn shape(&self) -> &Shape {
        match self.0 {}
    }

    /// The next piece.
    pub fn next_piece(&mut self) -> Result<Option<Piece<'_>>, CaptureError> {
        match self.0 {}
    }
}

/// A heap that is being filled.
#[derive(Debug)]
pub struct Restore(Infallible);

impl Restore {
    /// Fails with [`io::ErrorKind::Unsupported`].
    pub fn new(_shape: &Shape) -> io::Result<Self> {
        Err(unsupported())
    }

    /// Puts a piece back.
    ///
    /// # Safety
    ///
    /// No other thread may be writing the same addresses.
    pub unsafe fn write(&self, _piece: Piece<'_>) {
        match self.0 {}
    }

    /// Opens the heap.
    ///
    /// # Safety
    ///
    /// It must hold the pieces of one whole capture.
    pub unsafe fn finish(self) -> Heap {
        match self.0 {}
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Routed(Infallible);

impl Routed {
    #[inline]
    pub fn current() -> Option<Self> {
        None
    }

    pub fn alloc(self, _: Layout) -> *mut u8 {
        match self.0 {}
    }

    pub fn alloc_zeroed(self, _: Layout) -> *mut u8 {
        match self.0 {}
    }

    pub fn note_spill(self) {}
}

#[derive(Clone, Copy)]
pub(crate) struct Home(Infallible);

impl Home {
    #[inline]
    pub fn of(_: *mut u8) -> Option<Self> {
        None
    }

    pub fn is_current(self) -> bool {
        match self.0 {}
    }

    pub unsafe fn free(self, _: *mut u8, _: Layout) {}

    pub unsafe fn resize(self, _: *mut u8, _: Layout, _: Layout) -> bool {
        match self.0 {}
    }
}
