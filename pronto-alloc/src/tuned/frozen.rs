//! A write-protected heap, as the fault handler and the capture's reader share it.
//!
//! The heap is cut into chunks of whole huge pages. A chunk is made writable only after it was
//! copied: by the reader, or by a writer into a buffer of a bounded pool. When that cannot be done,
//! the capture is called off and everything is made writable. Writers always get on.
//!
//! What a writer runs here is in a signal handler, on a small stack: atomics and system calls only.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicUsize};
use std::{io, ptr};

use super::os::{self, HUGE_PAGE};
use crate::{CaptureError, Region, Shape};

/// Chunks grow with the heap, so that a capture adds at most about this many mappings.
const MAX_CHUNKS: usize = 8192;
/// A heap of up to this many chunks can be copied whole, so its writers never wait for the reader.
const MIN_BUFFERS: usize = 4;
/// How long a writer waits. The reader may be stuck on a disk, or on a lock that this writer holds.
const PATIENCE_MILLIS: i64 = 1000;

// The states of a chunk.
const PROTECTED: u8 = 0;
const COPYING: u8 = 1;
const COPIED: u8 = 2;

// The states of a buffer, other than the number of the chunk it holds.
const EMPTY: usize = usize::MAX;
const FILLING: usize = usize::MAX - 1;

// Why a capture was called off.
const RUNNING: u8 = 0;
const STALLED: u8 = 1;
const MAPPING_LIMIT: u8 = 2;

struct Chunk {
    region: Region,
    /// Whether it has anything but free memory.
    needed: bool,
    state: AtomicU8,
}

pub struct Frozen {
    shape: Shape,
    /// Lowest first.
    chunks: Vec<Chunk>,
    chunk_len: usize,
    /// The writers' buffers, then the reader's own.
    pool: Region,
    buffers: Vec<AtomicUsize>,
    called_off: AtomicU8,
}

/// A chunk's bytes, in the reader's hands.
#[derive(Clone, Copy)]
pub struct Saved {
    pub chunk: Region,
    pub copy: usize,
    buffer: usize,
}

impl Frozen {
    /// Plans a capture of `shape` without the sorted `gaps`.
    pub fn new(shape: Shape, gaps: &[Region]) -> io::Result<Self> {
        let mut regions = shape.regions.clone();
        regions.sort_unstable_by_key(|region| region.start);
        let mapped: usize = regions.iter().map(|region| region.len).sum();
        let chunk_len = (mapped / MAX_CHUNKS)
            .next_power_of_two()
            .max(HUGE_PAGE)
            .min(mapped);
        let mut chunks = Vec::with_capacity(mapped / chunk_len + regions.len());
        for region in regions.into_iter().flat_map(|whole| whole.cut(chunk_len)) {
            let needed = !region.is_within(gaps);
            let state = AtomicU8::new(if needed { PROTECTED } else { COPIED });
            chunks.push(Chunk {
                region,
                needed,
                state,
            });
        }
        let count = (shape.used as usize / 16 * 5 / chunk_len)
            .max(MIN_BUFFERS)
            .min(chunks.len());
        let buffers = (0..count).map(|_| AtomicUsize::new(EMPTY)).collect();
        let pool = os::map_anywhere((count + 1) * chunk_len)?;
        if chunks.len() > MIN_BUFFERS {
            os::prefer_huge_pages(pool);
        }
        Ok(Self {
            shape,
            chunks,
            chunk_len,
            pool,
            buffers,
            called_off: AtomicU8::new(RUNNING),
        })
    }

    /// Makes the whole heap writable. That only merges mappings, so it works at their limit.
    pub fn thaw(&self) -> bool {
        let mut thawed = true;
        for &region in &self.shape.regions {
            thawed &= os::unprotect(region);
        }
        thawed
    }

    fn call_off(&self, why: u8) {
        let _ = self
            .called_off
            .compare_exchange(RUNNING, why, SeqCst, SeqCst);
        // Only a `ulimit -d` that was set during the capture refuses, and only until there is room.
        while !self.thaw() {
            os::nap();
        }
    }

    fn release(&self, chunk: &Chunk) {
        if !os::unprotect(chunk.region) {
            self.call_off(MAPPING_LIMIT);
        }
    }

    fn buffer(&self, number: usize) -> usize {
        self.pool.start + number * self.chunk_len
    }

    /// Copies a chunk to a buffer that the caller holds, unless someone else got to it first.
    fn save(&self, chunk: &Chunk, buffer: usize) -> bool {
        let won = chunk
            .state
            .compare_exchange(PROTECTED, COPYING, SeqCst, SeqCst)
            .is_ok();
        if won {
            // SAFETY: the capture keeps the heap mapped, and a buffer has room for any chunk.
            unsafe { os::copy_raw(chunk.region, self.buffer(buffer)) };
            chunk.state.store(COPIED, SeqCst);
        }
        won
    }

    fn save_in_pool(&self, number: usize) {
        for buffer in 0..self.buffers.len() {
            let holds = &self.buffers[buffer];
            if holds.load(SeqCst) == EMPTY
                && holds
                    .compare_exchange(EMPTY, FILLING, SeqCst, SeqCst)
                    .is_ok()
            {
                let saved = self.save(&self.chunks[number], buffer);
                return holds.store(if saved { number } else { EMPTY }, SeqCst);
            }
        }
    }

    /// Makes `address` writable for a writer that faulted on it, unless it is not in the capture.
    fn admit(&self, address: usize) -> bool {
        let number = self
            .chunks
            .partition_point(|chunk| chunk.region.end() <= address);
        if number == self.chunks.len() || address < self.chunks[number].region.start {
            return false;
        }
        let chunk = &self.chunks[number];
        let deadline = os::millis() + PATIENCE_MILLIS;
        while self.called_off.load(SeqCst) == RUNNING {
            if chunk.state.load(SeqCst) == PROTECTED {
                self.save_in_pool(number);
            }
            if chunk.state.load(SeqCst) == COPIED {
                self.release(chunk);
                return true;
            }
            if os::millis() > deadline {
                break;
            }
            os::nap();
        }
        self.call_off(STALLED);
        true
    }

    /// How many chunks the reader will get.
    pub fn needed(&self) -> usize {
        self.chunks.iter().filter(|chunk| chunk.needed).count()
    }

    /// The next chunk for the one reader, which must have one still to come. Writers' copies go
    /// first, since writers may be waiting for their buffers; `sweep` is where the rest resumes.
    pub fn next(&self, sweep: &mut usize) -> Result<Saved, CaptureError> {
        loop {
            let saved = self.find_in_pool().or_else(|| self.save_next(sweep));
            // A copy is good only if the heap was still protected when it ended.
            match (self.called_off.load(SeqCst), saved) {
                (RUNNING, Some(saved)) => return Ok(saved),
                (RUNNING, None) => os::nap(),
                (STALLED, _) => return Err(CaptureError::Stalled),
                _ => return Err(CaptureError::MappingLimit),
            }
        }
    }

    fn find_in_pool(&self) -> Option<Saved> {
        self.buffers.iter().enumerate().find_map(|(buffer, holds)| {
            let chunk = self.chunks.get(holds.load(SeqCst))?;
            Some(Saved {
                chunk: chunk.region,
                copy: self.buffer(buffer),
                buffer,
            })
        })
    }

    fn save_next(&self, sweep: &mut usize) -> Option<Saved> {
        let buffer = self.buffers.len();
        while let Some(chunk) = self.chunks.get(*sweep) {
            *sweep += 1;
            if self.save(chunk, buffer) {
                self.release(chunk);
                return Some(Saved {
                    chunk: chunk.region,
                    copy: self.buffer(buffer),
                    buffer,
                });
            }
        }
        None
    }

    /// Hands the buffer of a chunk that has been read back to the writers.
    pub fn done_with(&self, saved: Saved) {
        if let Some(holds) = self.buffers.get(saved.buffer) {
            holds.store(EMPTY, SeqCst);
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        // SAFETY: the pool is ours, and what was lent from it borrowed this value's owner.
        unsafe { os::unmap(self.pool) };
    }
}

/// Where the fault handler finds a heap's running capture.
pub struct Watch {
    frozen: AtomicPtr<Frozen>,
    handlers: AtomicUsize,
}

impl Watch {
    pub const fn new() -> Self {
        Self {
            frozen: AtomicPtr::new(ptr::null_mut()),
            handlers: AtomicUsize::new(0),
        }
    }

    /// # Safety
    /// `frozen` stays where it is until [`Self::clear`] has returned.
    pub unsafe fn set(&self, frozen: &Frozen) {
        self.frozen.store(ptr::from_ref(frozen).cast_mut(), SeqCst);
    }

    /// Ends the capture, makes the heap writable, and waits until no handler uses the capture.
    pub fn clear(&self, frozen: &Frozen) {
        frozen.call_off(STALLED);
        self.frozen.store(ptr::null_mut(), SeqCst);
        while self.handlers.load(SeqCst) > 0 {
            os::nap();
        }
    }

    /// Deals with a write fault in the heap, and says whether the write can be tried again.
    pub fn on_write(&self, address: usize) -> bool {
        self.handlers.fetch_add(1, SeqCst);
        // SAFETY: `clear` waits for the count, which was raised before the pointer was read.
        let retry = match unsafe { self.frozen.load(SeqCst).as_ref() } {
            Some(frozen) => frozen.admit(address),
            // The capture ended between the fault and now.
            None => true,
        };
        self.handlers.fetch_sub(1, SeqCst);
        retry
    }
}
