//! Random allocations against a model: blocks are aligned, in the heap, disjoint, and keep their bytes.

use std::alloc::{self, Layout};
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::{slice, thread};

use fastrand::Rng;
use pronto_alloc::{Heap, outside};

use crate::support::{MB, Picture, heap, is_mapped, seeds};

#[derive(Clone, Copy)]
struct Block {
    address: usize,
    layout: Layout,
    fill: u8,
}

fn random_size(rng: &mut Rng) -> usize {
    match rng.u32(..1000) {
        0 => rng.usize(1..=5 * MB),
        1..20 => rng.usize(1..=200_000),
        20..150 => rng.usize(1..=9000),
        // Crowd a few classes, so that slabs fill up and empty.
        150..500 => 3000,
        _ => rng.usize(1..=200),
    }
}

impl Block {
    fn new(rng: &mut Rng) -> Self {
        let align = 1
            << if rng.u32(..20) == 0 {
                rng.u32(..18)
            } else {
                rng.u32(..4)
            };
        let layout = Layout::from_size_align(random_size(rng), align).unwrap();
        let zeroed = rng.bool();
        // SAFETY: the size is not zero.
        let address = unsafe {
            if zeroed {
                alloc::alloc_zeroed(layout)
            } else {
                alloc::alloc(layout)
            }
        } as usize;
        let block = Self {
            address,
            layout,
            fill: 0,
        };
        block.check(if zeroed { layout.size() } else { 0 });
        block.refill(rng)
    }

    fn refill(self, rng: &mut Rng) -> Self {
        let fill = rng.u8(1..);
        // SAFETY: the block is live.
        unsafe { (self.address as *mut u8).write_bytes(fill, self.layout.size()) };
        Self { fill, ..self }
    }

    fn check(self, len: usize) {
        assert!(self.address != 0 && self.address.is_multiple_of(self.layout.align()));
        // SAFETY: the block is live, and these bytes were written.
        let bytes = unsafe { slice::from_raw_parts(self.address as *const u8, len) };
        assert!(
            len == 0 || (bytes[0] == self.fill && bytes[1..] == bytes[..len - 1]),
            "a block changed"
        );
    }

    fn resize(self, rng: &mut Rng) -> Self {
        let size = if rng.bool() {
            random_size(rng)
        } else {
            self.layout.size() + rng.usize(..5000)
        };
        // SAFETY: the block is live and the size is not zero.
        let address =
            unsafe { alloc::realloc(self.address as *mut u8, self.layout, size) } as usize;
        let block = Self {
            address,
            layout: Layout::from_size_align(size, self.layout.align()).unwrap(),
            ..self
        };
        block.check(size.min(self.layout.size()));
        block.refill(rng)
    }

    fn free(self) {
        self.check(self.layout.size());
        // SAFETY: the block is live.
        unsafe { alloc::dealloc(self.address as *mut u8, self.layout) };
    }
}

/// The live blocks that no thread is working on, by address.
#[derive(Default)]
struct Model(Mutex<BTreeMap<usize, Block>>);

impl Model {
    fn add(&self, heap: &Heap, block: Block) {
        let _outside = outside();
        let end = block.address + block.layout.size();
        assert!(heap.contains(block.address as *const u8) && heap.contains((end - 1) as *const u8));
        let mut blocks = self.0.lock().unwrap();
        let below = blocks.range(..end).next_back();
        assert!(
            below.is_none_or(|(start, other)| start + other.layout.size() <= block.address),
            "blocks overlap"
        );
        blocks.insert(block.address, block);
    }

    fn take(&self, rng: &mut Rng) -> Option<Block> {
        let _outside = outside();
        let mut blocks = self.0.lock().unwrap();
        let from = rng.usize(*blocks.first_key_value()?.0..=*blocks.last_key_value()?.0);
        let address = *blocks.range(from..).next()?.0;
        blocks.remove(&address)
    }

    /// Grows, then shrinks.
    fn churn(&self, heap: &Heap, rng: &mut Rng, steps: u32) {
        for step in 0..steps {
            let scope = heap.enter();
            if rng.u32(..100) < if step < steps / 2 { 70 } else { 30 } {
                let batch = [(); 3].map(|()| Block::new(rng));
                batch.into_iter().for_each(|block| self.add(heap, block));
                continue;
            }
            let [a, b, c, d] = [(); 4].map(|()| self.take(rng));
            [a, b].into_iter().flatten().for_each(Block::free);
            c.into_iter()
                .for_each(|block| self.add(heap, block.resize(rng)));
            drop(scope);
            d.into_iter().for_each(Block::free);
        }
    }

    fn blocks(&self) -> Vec<Block> {
        self.0.lock().unwrap().values().copied().collect()
    }

    fn finish(self, heap: Heap) {
        let blocks = self.blocks();
        assert!(heap.stats().used >= blocks.iter().map(|block| block.layout.size() as u64).sum());
        blocks.iter().copied().for_each(Block::free);
        assert_eq!(heap.stats().used, 0);
        drop(heap);
        assert!(blocks.iter().all(|block| !is_mapped(block.address)));
    }
}

#[test]
fn one_thread_matches_the_model() {
    for seed in seeds() {
        let (heap, model) = (heap(), Model::default());
        model.churn(&heap, &mut Rng::with_seed(seed), 20_000);
        model.finish(heap);
    }
}

#[test]
fn threads_that_free_each_others_blocks_match_the_model() {
    for seed in seeds() {
        let (heap, model, mut rng) = (heap(), Model::default(), Rng::with_seed(seed));
        thread::scope(|scope| {
            for mut rng in [(); 6].map(|()| rng.fork()) {
                let (heap, model) = (&heap, &model);
                scope.spawn(move || model.churn(heap, &mut rng, 4000));
            }
        });
        model.finish(heap);
    }
}

#[test]
fn a_heap_captured_under_churn_restores_and_carries_on() {
    for seed in seeds() {
        let (mut heap, mut model, mut rng) = (heap(), Model::default(), Rng::with_seed(seed));
        for _ in 0..3 {
            model.churn(&heap, &mut rng, 3000);
            let (then, used) = (
                Model(Mutex::new(model.0.lock().unwrap().clone())),
                heap.stats().used,
            );
            let capture = heap.capture().unwrap();
            let reader = thread::spawn(|| Picture::read(capture).unwrap());
            model.churn(&heap, &mut rng, 1500);
            let picture = reader.join().unwrap();
            model.finish(heap);
            (heap, model) = (picture.restore(), then);
            assert_eq!(heap.stats().used, used);
        }
        model.finish(heap);
    }
}

#[test]
fn a_capture_is_consistent_while_another_thread_frees() {
    let heap = heap();
    let blocks = crate::support::inside(&heap, || {
        (0..50_000)
            .map(|n| vec![1_u8; 1 + n % 600])
            .collect::<Vec<_>>()
    });
    let pictures: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| drop(blocks));
        (0..4).map(|_| Picture::of(&heap)).collect()
    });
    drop(heap);
    // The blocks that were live then have no owner now, so only one of these can be put back.
    let (heap, model) = (pictures[1].restore(), Model::default());
    let unowned = heap.stats().used;
    model.churn(&heap, &mut Rng::with_seed(1), 5000);
    model.blocks().into_iter().for_each(Block::free);
    assert_eq!(heap.stats().used, unowned);
}
