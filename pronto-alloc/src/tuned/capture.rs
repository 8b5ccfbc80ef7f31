//! Starting, reading and ending a capture.
//!
//! It starts with every lane held, so the allocator's state in it is consistent whatever other
//! threads are freeing. The heap stays mapped, and discards nothing, until it is dropped.

use std::sync::Arc;
use std::{fmt, slice};

use super::control::Control;
use super::forked::Forked;
use super::frozen::{Frozen, Saved};
use super::hazards::{self, Protecting};
use super::pages::{self, Pages};
use super::{fault, lock, os, outside};
use crate::{CaptureError, Piece, Region, Shape};

/// A heap's bytes as they were at [`Heap::capture`](super::Heap::capture).
///
/// Read it promptly, on a thread that writers do not wait for. Writers copy what they are about to
/// change, up to five sixteenths of the heap; then they wait for the reader, and after a second they
/// call the capture off. Dropping it at any point makes the heap writable again.
///
/// Where a write fault could be fatal, the bytes come from a forked copy of the process instead.
pub struct Capture {
    heap: &'static Control,
    shape: Shape,
    gaps: Vec<Region>,
    /// Absent only while it is being dropped.
    source: Option<Source>,
    /// What is left of the chunk being read, and where the copy of that is.
    reading: (Region, usize),
}

enum Source {
    Protected(Protected),
    Forked(Forked),
}

struct Protected {
    /// Shared with the fault handler, so not a `Box`, which claims to be unique.
    frozen: Arc<Frozen>,
    chunks_left: usize,
    sweep: usize,
    lent: Option<Saved>,
    _count: Protecting,
}

impl Protected {
    fn new(frozen: Frozen) -> Self {
        Self {
            chunks_left: frozen.needed(),
            frozen: Arc::new(frozen),
            sweep: 0,
            lent: None,
            _count: Protecting::new(),
        }
    }

    /// The next chunk, and the address of a copy that lasts until the next call.
    fn next(&mut self) -> Result<Option<(Region, usize)>, CaptureError> {
        if let Some(saved) = self.lent.take() {
            self.frozen.done_with(saved);
        }
        if self.chunks_left == 0 {
            self.frozen.thaw();
            return Ok(None);
        }
        let saved = self.lent.insert(self.frozen.next(&mut self.sweep)?);
        self.chunks_left -= 1;
        Ok(Some((saved.chunk, saved.copy)))
    }
}

impl Capture {
    pub(super) fn start(heap: &'static Control) -> Result<Self, CaptureError> {
        let _outside = outside();
        if hazards::is_under_valgrind() {
            return Err(CaptureError::Valgrind);
        }
        hazards::expect_faults();
        let may_protect = hazards::faults_are_harmless() && fault::install().is_ok();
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
        let source = if may_protect {
            let frozen = Frozen::new(shape.clone(), &gaps).map_err(CaptureError::System)?;
            Source::Protected(Protected::new(frozen))
        } else {
            // SAFETY: the lanes keep the heap mapped.
            Source::Forked(unsafe { Forked::start(&shape, &gaps) }.map_err(CaptureError::Fork)?)
        };
        pages.mappings.capturing = true;
        capture = Self {
            heap,
            shape,
            gaps,
            source: Some(source),
            reading: Default::default(),
        };
        if let Some(Source::Protected(protected)) = &capture.source {
            // SAFETY: dropping the capture clears the watch, and the handler is installed.
            unsafe {
                heap.watch.set(&protected.frozen);
                for &region in &capture.shape.regions {
                    os::protect(region).map_err(CaptureError::System)?;
                }
            }
        }
        Ok(capture)
    }

    /// The heap's shape when the capture started.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The next piece, in no particular order, or `None` after the last. Pieces do not overlap,
    /// and leave out only free memory.
    pub fn next_piece(&mut self) -> Result<Option<Piece<'_>>, CaptureError> {
        loop {
            let (rest, copy) = std::mem::take(&mut self.reading);
            if let Some(part) = self.first_part(rest.start, rest.end()) {
                let copy = copy + (part.start - rest.start);
                let (start, len) = (part.end(), rest.end() - part.end());
                self.reading = (Region { start, len }, copy + part.len);
                // SAFETY: the buffer holds the whole chunk, and is ours until a later call.
                let bytes = unsafe { slice::from_raw_parts(copy as *const u8, part.len) };
                return Ok(Some(Piece {
                    address: part.start,
                    bytes,
                }));
            }
            let next = match &mut self.source {
                Some(Source::Protected(protected)) => protected.next()?,
                Some(Source::Forked(forked)) => forked.next().map_err(CaptureError::Fork)?,
                None => None,
            };
            let Some(next) = next else { return Ok(None) };
            self.reading = next;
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
        match self.source.take() {
            Some(Source::Protected(protected)) => self.heap.watch.clear(&protected.frozen),
            forked => {
                drop(forked);
                // SAFETY: the capture still keeps the heap mapped.
                unsafe { pages::collapse(self.heap, || true) };
            }
        }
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
