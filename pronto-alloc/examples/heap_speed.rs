//! Compares a heap with the system allocator, and a capture's pause with a bare `mprotect`.
//!
//! `cargo run --release -p pronto-alloc --example heap_speed -- [GIGABYTES]`

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use pronto_alloc::{Allocator, Heap};

#[global_allocator]
// SAFETY: no heap is restored here.
static ALLOCATOR: Allocator = unsafe { Allocator::new(std::alloc::System) };

/// Where a workload allocates. Each step is one scope, as each call on an object is.
#[derive(Clone, Copy)]
struct Target<'a>(Option<&'a Heap>);

impl Target<'_> {
    fn run<S: Default>(self, steps: u64, step: impl Fn(&mut S, u64)) {
        let mut state = S::default();
        for number in 0..steps {
            let _scope = self.0.map(Heap::enter);
            step(
                black_box(&mut state),
                number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 8,
            );
        }
        let _scope = self.0.map(Heap::enter);
        drop(state);
    }
}

fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn median(mut times: [Duration; 5]) -> Duration {
    times.sort();
    times[2]
}

fn compare(name: &str, steps: u64, work: impl Fn(Target<'_>, u64)) -> io::Result<()> {
    let heap = Heap::new(0)?;
    let turns =
        [(); 5].map(|()| [None, Some(&heap)].map(|heap| time(|| work(Target(heap), steps))));
    let [system, ours] =
        [0, 1].map(|side| median(turns.map(|turn| turn[side])).as_nanos() as f64 / steps as f64);
    println!("{name:34} system {system:8.1} ns   heap {ours:8.1} ns");
    Ok(())
}

fn update(target: Target<'_>, steps: u64) {
    target.run(steps, |map: &mut HashMap<_, _>, key| {
        _ = map.insert(key % 100_000, vec![1_u8; 20 + key as usize % 200])
    });
}

fn workloads() -> io::Result<()> {
    compare("empty scope", 5_000_000, |target, steps| {
        target.run(steps, |(), _| {})
    })?;
    compare("one Box, made and freed", 5_000_000, |target, steps| {
        target.run(steps, |(), key| drop(black_box(Box::new(key))));
    })?;
    compare(
        "one 10 KB Vec, made and freed",
        1_000_000,
        |target, steps| {
            target.run(steps, |(), _| {
                drop(black_box(Vec::<u8>::with_capacity(10_000)))
            });
        },
    )?;
    for size in [100, 1024] {
        compare(
            &format!("BTreeMap insert, {size} B"),
            200_000,
            |target, steps| {
                target.run(steps, |map: &mut BTreeMap<_, _>, key| {
                    _ = map.insert(format!("{key:032}"), vec![1_u8; size])
                });
            },
        )?;
    }
    compare("HashMap overwrite, 20-220 B", 1_000_000, update)?;
    compare(
        "the same on each of two threads",
        1_000_000,
        |target, steps| {
            thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| update(target, steps))));
        },
    )?;
    compare("Vec push, 256 B inline", 1_000_000, |target, steps| {
        target.run(steps, |list: &mut Vec<_>, key| list.push([key; 32]));
    })?;
    compare("Vec push, String", 2_000_000, |target, steps| {
        target.run(steps, |list: &mut Vec<_>, _| {
            list.push(String::from("twelve bytes"))
        });
    })
}

fn pause(gigabytes: usize) -> io::Result<()> {
    let heap = Heap::new(0)?;
    let scope = heap.enter();
    let mut bytes = vec![1_u8; gigabytes << 30];
    drop(scope);
    let start = bytes.as_ptr().addr().next_multiple_of(2 << 20);
    let len = bytes.len() - (2 << 20);
    // SAFETY: the range is inside `bytes`, which is not written while it is read-only.
    let protect = |access| assert_eq!(unsafe { libc::mprotect(start as *mut _, len, access) }, 0);
    let turns = [(); 5].map(|()| {
        let bare = time(|| protect(libc::PROT_READ));
        protect(libc::PROT_READ | libc::PROT_WRITE);
        let mut capture = None;
        [
            bare,
            time(|| capture = Some(heap.capture().expect("no thread is inside"))),
        ]
    });
    let [bare, ours] = [0, 1].map(|side| median(turns.map(|turn| turn[side])));
    println!("pause for {gigabytes} GiB: bare mprotect {bare:.1?}, capture {ours:.1?}");

    let mut capture = heap.capture().map_err(io::Error::other)?;
    let reader =
        thread::spawn(move || while capture.next_piece().expect("it is read at once").is_some() {});
    let pages = bytes.len() / 4096;
    let writing = time(|| (0..pages).for_each(|page| bytes[page * 7919 % pages * 4096] = 2));
    println!("writing to every page beside a reader that only copies: {writing:.1?}");
    reader
        .join()
        .map_err(|_| io::Error::other("the reader failed"))
}

fn main() -> io::Result<()> {
    match env::args().nth(1) {
        Some(gigabytes) => pause(gigabytes.parse().map_err(io::Error::other)?),
        None => workloads().and_then(|()| pause(1)),
    }
}
