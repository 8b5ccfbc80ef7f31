//! Where blocks come from, where they go, and when a heap ends.

use std::hint::black_box;
use std::sync::Barrier;
use std::{mem, thread};

use pronto_alloc::{Heap, installed, outside};

use crate::support::{MB, Picture, heap, inside, is_mapped};

fn serves(heap: &Heap) -> bool {
    heap.contains(&*black_box(Box::new(0_u8)))
}

#[test]
fn scopes_and_outside_nest() {
    assert!(installed());
    let (a, b) = (heap(), heap());
    assert!(!serves(&a));
    inside(&a, || {
        assert!(serves(&a));
        let outer = outside();
        drop(outside());
        assert!(!serves(&a));
        assert!(inside(&b, || serves(&b)));
        assert!(!serves(&a) && !serves(&b));
        drop(outer);
        assert!(serves(&a));
    });
    assert!(!serves(&a));
}

#[test]
fn realloc_never_moves_a_block_into_a_heap_and_moves_escaped_ones_out() {
    let (a, b) = (heap(), heap());
    let mut programs = vec![1_u8; 10];
    let [mut kept, mut escaped, mut strayed] = inside(&a, || [(); 3].map(|()| vec![2_u8; 10]));
    inside(&a, || {
        [&mut programs, &mut kept].map(|bytes| bytes.reserve(MB))
    });
    escaped.reserve(MB);
    inside(&b, || strayed.reserve(MB));
    assert!(a.contains(kept.as_ptr()));
    for bytes in [&programs, &escaped, &strayed] {
        assert!(!a.contains(bytes.as_ptr()) && !b.contains(bytes.as_ptr()));
    }
    assert_eq!(
        [programs, kept, escaped, strayed],
        [[1; 10], [2; 10], [2; 10], [2; 10]]
    );
}

#[test]
fn a_large_block_grows_and_shrinks_in_place() {
    inside(&heap(), || {
        let mut bytes = Vec::<u8>::with_capacity(8192);
        let start = bytes.as_ptr();
        for log in 14..=31 {
            bytes.reserve_exact(1 << log);
            assert_eq!(bytes.as_ptr(), start);
        }
        bytes.shrink_to(8192);
        assert_eq!(bytes.as_ptr(), start);
    });
}

#[test]
fn a_request_that_nobody_can_meet_is_not_a_spill() {
    let heap = heap();
    for size in [1 << 50, isize::MAX as usize] {
        let mut bytes = Vec::<u8>::new();
        assert!(inside(&heap, || black_box(&mut bytes).try_reserve(size)).is_err());
    }
    assert!(!heap.spilled());
}

#[test]
fn a_dropped_heap_stays_until_its_last_block_is_freed() {
    let heap = heap();
    let (small, large) = inside(&heap, || (String::from("escaped"), vec![7_u8; 3 * MB]));
    let address = small.as_ptr().addr();
    drop(heap);
    assert_eq!(small, "escaped");
    drop(small);
    assert!(is_mapped(address) && large == vec![7; 3 * MB]);
    thread::spawn(|| drop(large)).join().unwrap();
    assert!(!is_mapped(address));
}

#[test]
fn a_scope_that_outlives_its_heap_does_no_harm() {
    for allocate_first in [false, true] {
        let heap = heap();
        let _reset = outside();
        mem::forget(heap.enter());
        assert!(!allocate_first || serves(&heap));
        drop(heap);
        assert_eq!(*black_box(Box::new(5)), 5);
    }
}

#[test]
fn short_lived_threads_leave_nothing_behind() {
    let heap = heap();
    let work = || {
        inside(&heap, || {
            drop(black_box([16, 100, 1000].map(|size| vec![1_u8; size])))
        })
    };
    work();
    let before = (heap.stats(), Picture::of(&heap).len());
    for _ in 0..200 {
        thread::scope(|scope| scope.spawn(work).join().unwrap());
    }
    assert_eq!((heap.stats(), Picture::of(&heap).len()), before);
}

#[test]
fn more_threads_than_arenas_can_be_inside_at_once() {
    let (heap, all_inside) = (heap(), Barrier::new(100));
    let work = || {
        let _scope = heap.enter();
        let block = Box::new(1_u8);
        all_inside.wait();
        assert!(heap.contains(&*block) && serves(&heap));
    };
    thread::scope(|scope| (0..100).for_each(|_| _ = scope.spawn(work)));
    assert_eq!(heap.stats().used, 0);
}
