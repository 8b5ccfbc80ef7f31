//! Starting, reading and ending a capture.
//!
//! It starts with every lane held, so the allocator's state in it is consistent whatever other
//! threads are freeing. The heap stays mapped, and discards nothing, until it is dropped.

use std::sync::Arc;
use std::{fmt, slice};

use super::control::Control;
use super::frozen::{Frozen, Saved};
use super::pages::Pages;
use super::{fault, lock, os, outside};
use crate::{CaptureError, Piece, Region, Shape};

/// A heap's bytes as they were at [`Heap::capture`](super::Heap::capture).
///
/// Read it promptly, on a thread that writers do not wait for. Writers copy what they are about to
/// change, up to five sixteenths of the heap; then they wait for the reader, and after a second they
/// call the capture off. Dropping it at any point makes the heap writable again.
pub struct Capture {
    heap: &'static Control,
    /// Shared with the fault handler, so not a `Box`, which claims to be unique.
    frozen: Arc<Frozen>,
    gaps: Vec<Region>,
    chunks_left: usize,
    sweep: usize,
    /// The chunk being read, and the address reached in it.
    reading: Option<(Saved, usize)>,
}

impl Capture {
    pub(super) fn start(heap: &'static Control) -> Result<Self, CaptureError> {
        let _outside = outside();
        fault::install()?;
        // Declared before the locks, so that on failure it is dropped after them.
        let capture;
        let life = lock(&heap.life);
        let lanes = heap.hold_all(&life).ok_or(CaptureError::Busy)?;
        let mut pages = lanes[0].pages();
        if pages.mappings.capturing {
            return Err(CaptureError::Busy);
        }
        let shape = Shape {
            regions: pages.mappings.space.regions().to_vec(),
            used: heap.used() as u64,
        };
        let gaps = pages.gaps();
        let frozen = Arc::new(Frozen::new(shape, &gaps).map_err(CaptureError::System)?);
        pages.mappings.capturing = true;
        capture = Self {
            heap,
            chunks_left: frozen.needed(),
            frozen,
            gaps,
            sweep: 0,
            reading: None,
        };
        // SAFETY: dropping the capture clears the watch, and the handler is installed.
        unsafe {
            heap.watch.set(&capture.frozen);
            for &region in &capture.shape().regions {
                os::protect(region).map_err(CaptureError::System)?;
            }
        }
        Ok(capture)
    }

    /// The heap's shape when the capture started.
    pub fn shape(&self) -> &Shape {
        &self.frozen.shape
    }

    /// The next piece, in no particular order, or `None` after the last. Pieces do not overlap,
    /// and leave out only free memory.
    pub fn next_piece(&mut self) -> Result<Option<Piece<'_>>, CaptureError> {
        loop {
            if let Some((saved, address)) = self.reading.take() {
                if let Some(part) = self.first_part(address, saved.chunk.end()) {
                    self.reading = Some((saved, part.end()));
                    let copy = saved.copy + (part.start - saved.chunk.start);
                    // SAFETY: the buffer holds the whole chunk, and is ours until a later call.
                    let bytes = unsafe { slice::from_raw_parts(copy as *const u8, part.len) };
                    return Ok(Some(Piece {
                        address: part.start,
                        bytes,
                    }));
                }
                self.frozen.done_with(saved);
            }
            if self.chunks_left == 0 {
                self.frozen.thaw();
                return Ok(None);
            }
            let saved = self.frozen.next(&mut self.sweep)?;
            self.chunks_left -= 1;
            self.reading = Some((saved, saved.chunk.start));
        }
    }

    /// The first stretch of `start..end` that is in no gap.
    fn first_part(&self, mut start: usize, end: usize) -> Option<Region> {
        let mut ahead = self.gaps[self.gaps.partition_point(|gap| gap.end() <= start)..]
            .iter()
            .peekable();
        if let Some(gap) = ahead.next_if(|gap| gap.start <= start) {
            start = gap.end();
        }
        let end = ahead.next().map_or(end, |gap| gap.start.min(end));
        (start < end).then(|| Region {
            start,
            len: end - start,
        })
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.heap.watch.clear(&self.frozen);
        let life = lock(&self.heap.life);
        // SAFETY: the capture has kept the heap mapped so far, and `life` does now.
        let mut pages = unsafe { Pages::lock(self.heap) };
        pages.mappings.capturing = false;
        pages.trim_if_due();
        drop(pages);
        self.heap.settle(life);
    }
}

impl fmt::Debug for Capture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Capture")
            .field("shape", self.shape())
            .finish_non_exhaustive()
    }
}
