//! The owner's handle on a heap, and the two ways to get one: new, or restored from a capture.

use std::any::Any;
use std::mem::ManuallyDrop;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io, ptr};

use super::control::{Control, Header};
use super::extents::GRAIN;
use super::pages::{self, Pages};
use super::{Capture, Scope, lock, os, outside, space};
use crate::{CaptureError, HeapStats, Piece, Region, Shape};

/// A growable heap at a fixed address.
///
/// After it is dropped, its memory stays mapped until its last block is freed.
pub struct Heap {
    control: &'static Control,
    companion: AssertUnwindSafe<Option<Arc<dyn Any + Send + Sync>>>,
}

impl Heap {
    /// Maps an empty heap at a free address chosen by `hint`. Equal hints try the same addresses
    /// in the same order.
    ///
    /// Printing leaves nothing in a heap, so it does not keep the address taken:
    ///
    /// ```
    /// # // SAFETY: no image is taken.
    /// # #[global_allocator]
    /// # static A: pronto_alloc::Allocator = unsafe { pronto_alloc::Allocator::new(std::alloc::System) };
    /// let heap = pronto_alloc::Heap::new(0).unwrap();
    /// let scope = heap.enter();
    /// println!("the first line of this program");
    /// drop(scope);
    /// assert_eq!(heap.stats().used, 0);
    /// ```
    pub fn new(hint: u64) -> io::Result<Self> {
        const HEADER: usize = size_of::<Header>().next_multiple_of(GRAIN);
        const { assert!(HEADER < space::STEP) };
        let empty = Restore::vacant(Shape::default());
        let control = empty.control;
        let first = lock(&control.mappings)
            .space
            .open(control, hint as usize, space::STEP)?;
        let rest = Region {
            start: first.start + HEADER,
            len: first.len - HEADER,
        };
        // SAFETY: zeros are the header of an empty heap.
        let heap = unsafe { empty.finish() };
        // SAFETY: the rest of the region is new.
        control.visit(|held| unsafe { held.pages().add_fresh(rest) });
        Ok(heap)
    }

    /// As [`Heap::new`], for a heap that will soon be dropped. It takes nothing from the reserved
    /// pool of huge pages, all of which one escaped block would keep.
    pub fn transient(hint: u64) -> io::Result<Self> {
        let heap = Self::new(hint)?;
        lock(&heap.control.mappings).space.shuns_pool = true;
        Ok(heap)
    }

    /// Sends this thread's allocations here until the guard is dropped. Many threads may be inside
    /// at once. Frees are fastest from inside, too.
    #[inline]
    pub fn enter(&self) -> Scope<'_> {
        Scope::new(self.control)
    }

    /// Whether `address` is in this heap's mappings.
    #[inline]
    pub fn contains(&self, address: *const u8) -> bool {
        space::owner(address.addr()).is_some_and(|owner| ptr::eq(owner, self.control))
    }

    /// The heap's size. This takes no lock.
    pub fn stats(&self) -> HeapStats {
        HeapStats {
            used: self.control.used() as u64,
            mapped: self.control.mapped.load(Relaxed) as u64,
            huge_pages: self.control.huge_pages.load(Relaxed),
        }
    }

    /// Clears the next few huge pages that the heap will grow into, so that the threads inside it
    /// need not. Call it now and then from another thread.
    pub fn prefault(&self) {
        // SAFETY: `self` keeps the heap mapped.
        let frontier = unsafe { Pages::lock(self.control) }.frontier();
        frontier.into_iter().for_each(os::prefault);
    }

    /// Mends the transparent huge pages that copy-on-write split, once a forked child has ended.
    ///
    /// It takes one huge page at a time and holds no lock meanwhile, so a writer waits for one copy
    /// of 2 MiB at most. It asks `keep_going` before each. One that is not wholly resident is left
    /// alone, so the heap takes no more memory. Kernels before 6.1 mend nothing.
    pub fn collapse(&self, keep_going: impl FnMut() -> bool) {
        // SAFETY: `self` keeps the heap mapped.
        unsafe { pages::collapse(self.control, keep_going) }
    }

    /// Has the heap keep `companion` until it is dropped.
    pub fn set_companion(&mut self, companion: Arc<dyn Any + Send + Sync>) {
        *self.companion = Some(companion);
    }

    /// What [`Heap::set_companion`] was given.
    pub fn companion(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.companion.clone()
    }

    /// Whether an allocation has gone to the inner allocator because the heap could not grow.
    pub fn spilled(&self) -> bool {
        self.control.spilled.load(Relaxed)
    }

    /// Returns at once with a view of the heap as it is now.
    ///
    /// No thread should be inside the heap during this call. Afterwards all may go on, but a
    /// system call that writes to the heap can fail with `EFAULT` until the capture has been read.
    pub fn capture(&self) -> Result<Capture, CaptureError> {
        if self.spilled() {
            return Err(CaptureError::Spilled);
        }
        Capture::start(self.control)
    }

    /// Unmaps the heap with all its blocks, once no capture is running.
    ///
    /// # Safety
    ///
    /// None of them may be used or freed again.
    pub unsafe fn abandon(self) {
        for lane in &self.control.lanes {
            lane.used.store(0, Relaxed);
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        self.control.close();
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Heap")
            .field("address", &self.control.header())
            .field("stats", &self.stats())
            .finish()
    }
}

/// A heap's mappings, full of zeros, waiting for the pieces of a capture.
pub struct Restore {
    control: &'static Control,
    shape: Shape,
}

impl Restore {
    fn vacant(shape: Shape) -> Self {
        let _outside = outside();
        // Its buffer is made on first use and never freed, so it must not be made in a heap.
        let _ = io::stdout();
        Self {
            control: Control::vacant(),
            shape,
        }
    }

    /// Maps the regions of `shape`. Fails with [`io::ErrorKind::AddrInUse`] if any is taken, and
    /// with [`io::ErrorKind::InvalidInput`] if no heap has such a shape.
    pub fn new(shape: &Shape) -> io::Result<Self> {
        if shape.regions.is_empty() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let restore = Self::vacant(shape.clone());
        for &region in &shape.regions {
            lock(&restore.control.mappings)
                .space
                .open_at(restore.control, region)?;
        }
        Ok(restore)
    }

    /// Puts a piece back. Pages of zeros may be left out.
    ///
    /// # Panics
    ///
    /// If the piece is outside the shape.
    ///
    /// # Safety
    ///
    /// No other thread may be writing the same addresses.
    pub unsafe fn write(&self, Piece { address, bytes }: Piece<'_>) {
        let inside = self
            .shape
            .regions
            .iter()
            .any(|region| region.covers(address, bytes.len()));
        assert!(inside, "the piece at {address:#x} is outside the heap");
        // SAFETY: the range is mapped and nothing refers to it yet.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), address as *mut u8, bytes.len()) };
    }

    /// Opens the heap, with every block that was live at the capture still live.
    ///
    /// # Safety
    ///
    /// It must hold all pieces of one capture that had this shape, made by this executable.
    pub unsafe fn finish(self) -> Heap {
        let mut this = ManuallyDrop::new(self);
        let shape = std::mem::take(&mut this.shape);
        // SAFETY: a capture holds a consistent header, and the count that goes with it.
        unsafe { this.control.open(shape.used as usize) };
        Heap {
            control: this.control,
            companion: AssertUnwindSafe(None),
        }
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        // SAFETY: the heap was never opened, so it has no blocks.
        unsafe { self.control.recycle() };
    }
}

impl fmt::Debug for Restore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restore")
            .field("shape", &self.shape)
            .finish()
    }
}
