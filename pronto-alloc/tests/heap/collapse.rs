//! Mending the huge pages that a fork splits.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, ptr, thread};

use pronto_alloc::PAGE;

use crate::support::{MB, Picture, alone, heap, inside, memory};

/// A count from a file of the kernel's, or zero if it keeps none.
fn count(file: &str, name: &str) -> usize {
    let text = fs::read_to_string(file).unwrap_or_default();
    let mut words = text.split_whitespace().skip_while(|word| *word != name);
    words.nth(1).map_or(0, |word| word.parse().unwrap())
}

fn in_huge_pages() -> usize {
    count("/proc/self/smaps_rollup", "AnonHugePages:") * 1024
}

/// Writes to each huge page while a child shares it.
fn split(bytes: &mut [u8]) {
    // SAFETY: the child only waits to be killed.
    unsafe {
        let child = libc::fork();
        assert!(child >= 0);
        if child == 0 {
            loop {
                libc::pause();
            }
        }
        bytes.chunks_mut(MB).for_each(|part| part[0] = 1);
        libc::kill(child, libc::SIGKILL);
        libc::waitpid(child, ptr::null_mut(), 0);
    }
}

#[test]
fn split_pages_are_mended_until_the_caller_says_stop() {
    alone(|| {
        let heap = heap();
        let mut bytes = inside(&heap, || vec![1_u8; 32 * MB]);
        let whole = in_huge_pages();
        split(&mut bytes);
        let broken = in_huge_pages();
        let shortages = || count("/proc/vmstat", "thp_collapse_alloc_failed");
        let before = shortages();
        let mut turns = 0..3;
        heap.collapse(|| turns.next().is_some());
        assert!(in_huge_pages() <= broken + 6 * MB);
        heap.collapse(|| true);
        // SAFETY: an empty range only asks whether the kernel knows `MADV_COLLAPSE`.
        let is_known = unsafe { libc::madvise(ptr::null_mut(), 0, 25) } == 0;
        if is_known && shortages() == before {
            assert!(in_huge_pages() >= whole, "{broken} of {whole} were left");
        }
        assert!(bytes == vec![1; 32 * MB]);
    });
}

#[test]
fn mending_fills_nothing_that_was_empty() {
    alone(|| {
        let heap = heap();
        let (freed, mut sparse) = inside(&heap, || (vec![1_u8; 32 * MB], vec![0_u8; 32 * MB]));
        drop(freed);
        // SAFETY: this only sets a flag of the process.
        let shun =
            |on: u64| unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, 0_u64, 0_u64, 0_u64) };
        shun(1);
        sparse.chunks_mut(MB).for_each(|part| part[0] = 1);
        shun(0);
        let before = memory("RssAnon");
        heap.collapse(|| true);
        // The kernel's own thread may fill a few meanwhile.
        assert!(memory("RssAnon") < before + 20 * MB);
    });
}

#[test]
fn mending_goes_on_beside_growth_discards_and_captures() {
    alone(|| {
        let (heap, done) = (heap(), AtomicBool::new(false));
        let mut bytes = inside(&heap, || vec![1_u8; 8 * MB]);
        let start = bytes.as_ptr().addr();
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 1..5 {
                    split(&mut bytes[1..]);
                    drop(inside(&heap, || vec![7_u8; usize::from(round) * 8 * MB]));
                    let capture = heap.capture().unwrap();
                    bytes[..2 * MB]
                        .chunks_mut(PAGE)
                        .for_each(|page| page[0] += 1);
                    let picture = Picture::read(capture).unwrap();
                    for offset in (0..2 * MB).step_by(PAGE) {
                        let seen = (picture.byte(start + offset), bytes[offset]);
                        assert_eq!(seen, (round, round + 1));
                    }
                }
            });
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    heap.collapse(|| true);
                    thread::yield_now();
                }
            });
            let result = writer.join();
            done.store(true, Relaxed);
            result.unwrap();
        });
    });
}
