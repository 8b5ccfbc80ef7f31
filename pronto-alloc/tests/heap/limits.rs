//! Memory, mappings and addresses. These are counted per process, so each test has its own.

use std::io::ErrorKind;
use std::thread;

use pronto_alloc::{CaptureError, Heap, PAGE, Restore};

use crate::support::{MB, Picture, alone, heap, inside, limit, mappings, memory, occupy};

fn values(count: usize, size: usize) -> Vec<Box<[u8]>> {
    (0..count).map(|_| vec![1; size].into()).collect()
}

#[test]
fn a_thousand_small_heaps_are_cheap_and_leave_nothing() {
    alone(|| {
        let (resident, mapped) = (memory("RssAnon"), mappings());
        let heaps: Vec<_> = (0..1000).map(|hint| Heap::new(hint).unwrap()).collect();
        let states: Vec<_> = heaps
            .iter()
            .map(|heap| inside(heap, || [8, 40, 300].map(|n| values(4, n))))
            .collect();
        let each = (memory("RssAnon") - resident) / 1000;
        assert!(each < 50_000, "{each} bytes each");
        assert!(mappings() <= mapped + 1010);
        drop((states, heaps));
        assert!(mappings() <= mapped + 10);
    });
}

#[test]
fn freed_memory_goes_back_to_the_system() {
    alone(|| {
        let heap = heap();
        for size in [100, 1024, 20_000, 8 * MB] {
            let before = memory("RssAnon");
            let state = inside(&heap, || values(64 * MB / size, size));
            assert!(memory("RssAnon") > before + 48 * MB);
            inside(&heap, || drop(state));
            assert!(memory("RssAnon") < before + 16 * MB, "blocks of {size}");
        }
    });
}

#[test]
fn a_heap_kept_by_an_unowned_block_shrinks_to_a_few_pages() {
    alone(|| {
        let (heap, before) = (heap(), memory("RssAnon"));
        let state = inside(&heap, || values(30_000, 1000));
        inside(&heap, || std::mem::forget(values(1, 10)));
        inside(&heap, || drop(state));
        drop(heap);
        assert!(memory("RssAnon") < before + MB / 2);
    });
}

#[test]
fn a_capture_adds_less_than_half_to_the_memory_in_use() {
    alone(|| {
        let heap = heap();
        let mut bytes = inside(&heap, || vec![1_u8; 128 * MB]);
        let before = memory("VmHWM");
        let mut capture = heap.capture().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                bytes
                    .chunks_mut(PAGE)
                    .rev()
                    .step_by(2)
                    .for_each(|page| page[0] = 2)
            });
            while capture.next_piece().unwrap().is_some() {
                thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        assert!(memory("VmHWM") < before + 64 * MB);
    });
}

#[test]
fn a_taken_address_is_never_overwritten() {
    alone(|| {
        let picture = Picture::of(&Heap::new(5).unwrap());
        let start = picture.shape.regions[0].start;
        let twin = picture.restore();
        assert_eq!(
            Restore::new(&picture.shape).unwrap_err().kind(),
            ErrorKind::AddrInUse
        );
        drop(twin);
        let theirs = occupy(start + PAGE);
        *theirs = 42;
        assert_eq!(
            Restore::new(&picture.shape).unwrap_err().kind(),
            ErrorKind::AddrInUse
        );
        assert!(!Heap::new(5).unwrap().contains(theirs));
        assert_eq!(*std::hint::black_box(theirs), 42);
    });
}

#[test]
fn a_heap_grows_around_a_mapping_in_its_way() {
    alone(|| {
        let heap = heap();
        let theirs = occupy(Picture::of(&heap).shape.regions[0].end() + MB);
        let state = inside(&heap, || Box::new(values(20_000, 1000)));
        assert!(!heap.spilled() && !heap.contains(theirs));
        let picture = Picture::of(&heap);
        assert_eq!(picture.shape.regions.len(), 2);
        let root = (&raw const *state).expose_provenance();
        drop((state, heap));
        let _heap = picture.restore();
        // SAFETY: the state was at this address, and is again.
        assert!(*unsafe { Box::from_raw(root as *mut Vec<Box<[u8]>>) } == values(20_000, 1000));
    });
}

#[test]
fn a_heap_reaches_hundreds_of_gigabytes_among_a_thousand_others() {
    alone(|| {
        // Strict accounting refuses memory that is only mapped.
        let strict = std::fs::read_to_string("/proc/sys/vm/overcommit_memory")
            .unwrap()
            .trim()
            == "2";
        let count = if strict { 4 } else { 1200 };
        let heaps: Vec<_> = (0..1000).map(|hint| Heap::new(hint).unwrap()).collect();
        // Each block's neighbour would otherwise make a huge page resident.
        // SAFETY: this only sets a flag of the process.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_u64, 0_u64, 0_u64, 0_u64) };
        let blocks = inside(&heaps[0], || {
            (0..count)
                .map(|_| Vec::<u8>::with_capacity(256 * MB))
                .collect::<Vec<_>>()
        });
        assert!(blocks.iter().all(|block| heaps[0].contains(block.as_ptr())));
    });
}

#[test]
fn a_heap_that_cannot_grow_spills_and_says_so() {
    alone(|| {
        let heap = heap();
        // The inner allocator keeps this much for later.
        let (spare, _pin) = (values(4000, 1000), values(1, 1000));
        drop(spare);
        limit(libc::RLIMIT_AS as _, memory("VmSize"));
        assert_eq!(Heap::new(1).unwrap_err().kind(), ErrorKind::OutOfMemory);
        let state = inside(&heap, || values(1000, 1000));
        assert!(heap.spilled() && state == values(1000, 1000));
        assert!(matches!(heap.capture(), Err(CaptureError::Spilled)));
    });
}

#[test]
fn at_the_mapping_limit_a_capture_is_called_off_and_writers_go_on() {
    alone(|| {
        let most: usize = std::fs::read_to_string("/proc/sys/vm/max_map_count")
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        let heap = heap();
        let mut bytes = inside(&heap, || vec![1_u8; 32 * MB]);
        let mut capture = heap.capture().unwrap();
        // Some systems allow more mappings than there is memory for.
        let reachable = most < 2 << 20;
        let len = if reachable { (most + 2) * PAGE } else { PAGE };
        // SAFETY: the mapping is new, and is only cut into many and then removed.
        unsafe {
            let filler = libc::mmap(
                std::ptr::null_mut(),
                len,
                0,
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
                -1,
                0,
            );
            for offset in (0..len).step_by(2 * PAGE) {
                libc::mprotect(filler.byte_add(offset), PAGE, libc::PROT_READ);
            }
            bytes
                .chunks_mut(4 * MB)
                .skip(1)
                .for_each(|part| part[0] = 2);
            libc::munmap(filler, len);
        }
        assert_eq!(
            matches!(capture.next_piece(), Err(CaptureError::MappingLimit)),
            reachable
        );
        assert!(bytes.chunks(4 * MB).skip(1).all(|part| part[0] == 2));
    });
}
