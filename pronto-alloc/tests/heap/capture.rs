//! A capture shows the heap as it was, whatever writers do meanwhile.

use std::sync::Barrier;
use std::thread;

use pronto_alloc::{CaptureError, PAGE};

use crate::support::{MB, Picture, alone, heap, inside, is_mapped, seeds};

#[test]
fn racing_writers_never_show_in_a_capture_and_lose_no_write() {
    const WRITERS: usize = 4;
    for seed in seeds() {
        let heap = heap();
        let mut bytes = inside(&heap, || vec![0_u8; 32 * MB]);
        let start = bytes.as_ptr().addr();
        for round in 0..6 {
            let capture = heap.capture().unwrap();
            // Interleaved pages in a random order, so that writers meet on the same chunks.
            let mut shares: [Vec<_>; WRITERS] = Default::default();
            bytes
                .chunks_mut(PAGE)
                .enumerate()
                .for_each(|(n, page)| shares[n % WRITERS].push(page));
            let picture = thread::scope(|scope| {
                for (n, mut share) in shares.into_iter().enumerate() {
                    fastrand::Rng::with_seed(seed + n as u64 + u64::from(round))
                        .shuffle(&mut share);
                    scope.spawn(move || share.into_iter().for_each(|page| page[0] += 1));
                }
                Picture::read(capture).unwrap()
            });
            for offset in (0..bytes.len()).step_by(PAGE) {
                assert_eq!(
                    (picture.byte(start + offset), bytes[offset]),
                    (round, round + 1)
                );
            }
        }
    }
}

#[test]
fn faults_that_race_with_the_end_of_a_capture_are_retried() {
    let heap = heap();
    let mut counters = inside(&heap, || vec![0_u64; 3]);
    let turn = Barrier::new(4);
    thread::scope(|scope| {
        for counter in &mut counters {
            let turn = &turn;
            scope.spawn(move || {
                for _ in 0..1000 {
                    turn.wait();
                    *counter += 1;
                }
            });
        }
        for _ in 0..1000 {
            let _capture = heap.capture().unwrap();
            turn.wait();
        }
    });
    assert_eq!(counters, [1000; 3]);
}

#[test]
fn freeing_growing_and_dropping_the_heap_leave_a_capture_whole() {
    let heap = heap();
    let bytes = inside(&heap, || vec![9_u8; 6 * MB]);
    let start = bytes.as_ptr().addr();
    let capture = heap.capture().unwrap();
    drop(bytes);
    drop(inside(&heap, || vec![0_u8; 6 * MB]));
    drop(inside(&heap, || vec![1_u8; 40 * MB]));
    drop(heap);
    let picture = Picture::read(capture).unwrap();
    assert!(
        (start..start + 6 * MB)
            .step_by(PAGE)
            .all(|address| picture.byte(address) == 9)
    );
    assert!(!is_mapped(start));
}

#[test]
fn a_writer_calls_off_a_capture_that_nobody_reads() {
    // Beside other tests, a thread that blocks signals for a moment could make it a fork.
    alone(|| {
        let heap = heap();
        let mut bytes = inside(&heap, || vec![1_u8; 32 * MB]);
        let capture = heap.capture().unwrap();
        bytes.fill(2);
        assert!(matches!(Picture::read(capture), Err(CaptureError::Stalled)));
        assert_eq!(Picture::of(&heap).byte(bytes.as_ptr().addr()), 2);
    });
}

#[test]
fn a_dropped_capture_lets_system_calls_write_again() {
    use std::io::Read;
    let heap = heap();
    let mut bytes = inside(&heap, || vec![1_u8; MB]);
    let capture = heap.capture().unwrap();
    assert!(matches!(heap.capture(), Err(CaptureError::Busy)));
    drop(capture);
    std::fs::File::open("/dev/zero")
        .unwrap()
        .read_exact(&mut bytes)
        .unwrap();
    assert!(bytes == vec![0; MB]);
}

#[test]
fn a_capture_is_refused_while_another_thread_allocates() {
    let heap = heap();
    let _scope = heap.enter();
    let _block = std::hint::black_box(Box::new(1));
    // This thread holds its lane while it waits.
    let refused = thread::scope(|scope| {
        scope
            .spawn(|| matches!(heap.capture(), Err(CaptureError::Busy)))
            .join()
    });
    assert!(refused.unwrap());
}

#[test]
fn a_capture_leaves_out_free_memory() {
    let heap = heap();
    let (freed, kept) = inside(&heap, || (vec![1_u8; 30 * MB], vec![2_u8; MB]));
    drop(freed);
    let picture = Picture::of(&heap);
    assert!(picture.len() < 2 * MB, "{}", picture.len());
    assert_eq!(picture.byte(kept.as_ptr().addr() + MB - 1), 2);
}
