//! A heap's stages of life: it opens, lets threads in, closes, and lingers while blocks are left.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, MutexGuard};

use super::control::{Control, LANES, Lane, Life};
use super::lane::Held;
use super::{hazards, lock};

/// The lane for threads that have no other. It is held for one call at a time, under `life`.
const SHARED: usize = LANES - 1;

static SPARE: Mutex<Vec<&'static Control>> = Mutex::new(Vec::new());

impl Control {
    /// A control with no heap. The thread must be outside every heap.
    pub fn vacant() -> &'static Self {
        let spare = lock(&SPARE).pop();
        spare.unwrap_or_else(|| Box::leak(Box::new(Self::new())))
    }

    /// Lets threads in.
    ///
    /// # Safety
    /// The mappings start with a valid header, for a heap with `used` bytes in live blocks.
    pub unsafe fn open(&self, used: usize) {
        let mut life = lock(&self.life);
        self.home
            .store(lock(&self.mappings).space.regions()[0].start, Relaxed);
        self.lanes
            .iter()
            .for_each(|lane| lane.used.store(0, Relaxed));
        self.lanes[SHARED].used.store(used, Relaxed);
        self.spilled.store(false, Relaxed);
        *life = Life::Open;
        self.open.store(true, Release);
    }

    /// A lane for a scope: the one it had last if that is free, else the lowest, so that a heap
    /// has no more arenas in use than it had threads inside at once.
    #[inline]
    pub fn attach(&'static self, last: &mut usize) -> Option<Held> {
        if !self.lanes[*last].try_lock() {
            *last = (0..SHARED).find(|&index| self.lanes[index].try_lock())?;
        }
        if !self.open.load(Acquire) {
            self.lanes[*last].unlock();
            return None;
        }
        // SAFETY: the lane is locked, and the heap was open after that. It is unmapped only by a
        // thread that has closed it and then held every lane.
        Some(unsafe { Held::new(self, *last) })
    }

    /// Runs one call on the shared lane, unless there is no heap.
    #[cold]
    pub fn visit<R>(&'static self, call: impl FnOnce(&mut Held) -> R) -> Option<R> {
        let life = lock(&self.life);
        if *life == Life::Vacant {
            return None;
        }
        hazards::expect_faults();
        // Others hold this lane only to return a block.
        while !self.lanes[SHARED].try_lock() {
            std::thread::yield_now();
        }
        // SAFETY: the lane is locked and `life` says that the heap is mapped.
        let result = call(&mut unsafe { Held::new(self, SHARED) });
        if *life == Life::Lingering && self.used() == 0 {
            self.settle(life);
        }
        Some(result)
    }

    /// Holds every lane, with no block left in transit, unless a scope has one.
    pub fn hold_all(&'static self, life: &MutexGuard<'_, Life>) -> Option<[Held; LANES]> {
        if **life == Life::Vacant {
            return None;
        }
        let locked = self.lanes.iter().take_while(|lane| lane.try_lock()).count();
        if locked < LANES {
            self.lanes[..locked].iter().for_each(Lane::unlock);
            return None;
        }
        // SAFETY: every lane is locked and `life` says that the heap is mapped.
        let mut all = std::array::from_fn(|index| unsafe { Held::new(self, index) });
        all.iter_mut().for_each(Held::quiesce);
        Some(all)
    }

    pub fn close(&'static self) {
        let mut life = lock(&self.life);
        *life = Life::Lingering;
        self.open.store(false, Release);
        self.settle(life);
    }

    /// Unmaps a lingering heap if nothing keeps it, or else shrinks it to what does.
    pub fn settle(&'static self, mut life: MutexGuard<'_, Life>) {
        if *life != Life::Lingering || lock(&self.mappings).capturing {
            return;
        }
        let Some(mut all) = self.hold_all(&life) else {
            return;
        };
        if self.used() > 0 {
            all.iter_mut().for_each(Held::flush);
            all.iter_mut().for_each(Held::quiesce);
            return all[0].pages().trim_all();
        }
        // The heap is closed, so no scope can take a lane again.
        drop(all);
        *life = Life::Vacant;
        drop(life);
        // SAFETY: no block is live, no capture runs, and no lane can be held.
        unsafe { self.recycle() };
    }

    /// Unmaps the heap and keeps the control for another.
    ///
    /// # Safety
    /// The control is vacant and nothing uses its memory again.
    pub unsafe fn recycle(&'static self) {
        // SAFETY: the caller's promise.
        unsafe { lock(&self.mappings).space.release() };
        self.huge_pages.store(false, Relaxed);
        let _outside = super::outside();
        lock(&SPARE).push(self);
    }
}
