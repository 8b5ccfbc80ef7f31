//! Captures in processes where a write fault would be fatal.

use std::hint::black_box;
use std::sync::mpsc::channel;
use std::{fs, thread};

use pronto_alloc::{CaptureError, PAGE};

use crate::support::{MB, Picture, alone, heap, inside, limit, memory, set_mask};

#[test]
fn a_thread_that_blocks_faults_and_never_enters_can_write() {
    alone(|| {
        let heap = heap();
        let (freed, mut bytes) = inside(&heap, || (vec![1_u8; 8 * MB], vec![1_u8; 20 * MB]));
        drop(freed);
        let start = bytes.as_ptr().addr();
        let ((blocked, has_blocked), (go, may_go)) = (channel(), channel());
        let writer = thread::spawn(move || {
            set_mask(&[libc::SIGSEGV]);
            blocked.send(()).unwrap();
            may_go.recv().unwrap();
            bytes.fill(2);
            bytes
        });
        has_blocked.recv().unwrap();
        let capture = heap.capture().unwrap();
        go.send(()).unwrap();
        assert!(writer.join().unwrap() == vec![2; 20 * MB]);
        let picture = Picture::read(capture).unwrap();
        assert!(picture.len() < 21 * MB);
        drop(heap);
        let _heap = picture.restore();
        // SAFETY: the bytes were at this address, and are again.
        let restored = unsafe { std::slice::from_raw_parts(start as *const u8, 20 * MB) };
        assert!(restored == vec![1; 20 * MB]);
    });
}

#[test]
fn a_thread_may_block_faults_during_a_capture_and_then_enter_read_or_free() {
    alone(|| {
        let heap = heap();
        let mut byte = inside(&heap, || Box::new(0_u8));
        for way in 0..3 {
            let spare = inside(&heap, || Box::new(0_u8));
            let capture = heap.capture().unwrap();
            set_mask(&[libc::SIGSEGV]);
            match way {
                0 => inside(&heap, || ()),
                1 => pronto_alloc::expect_faults(),
                _ => drop(black_box(spare)),
            }
            **black_box(&mut byte) += 1;
            let picture = Picture::read(capture).unwrap();
            assert_eq!(picture.byte((&raw const *byte).addr()), way);
        }
    });
}

#[test]
fn under_a_data_limit_writers_get_on_whatever_others_allocate() {
    alone(|| {
        let heap = heap();
        let mut bytes = inside(&heap, || vec![1_u8; 64 * MB]);
        limit(libc::RLIMIT_DATA as _, memory("VmData") + 48 * MB);
        let mut capture = heap.capture().unwrap();
        let mut hoard = Vec::with_capacity(1000);
        loop {
            let mut block = Vec::<u8>::new();
            match block.try_reserve_exact(MB) {
                Ok(()) => hoard.push(block),
                Err(_) => break,
            }
        }
        // A writer that is stuck ends the process.
        // SAFETY: this only sets a timer.
        unsafe { libc::alarm(120) };
        bytes.chunks_mut(PAGE).for_each(|page| page[0] = 2);
        let (range, mut seen) = (bytes.as_ptr_range(), 0);
        while let Some(piece) = capture.next_piece().unwrap() {
            for offset in (0..piece.bytes.len()).step_by(PAGE) {
                let at = offset + range.start.addr() % PAGE;
                let is_ours = range.contains(&((piece.address + at) as *const u8));
                seen += usize::from(is_ours && piece.bytes[at] == 1);
            }
        }
        assert_eq!(seen, 64 * MB / PAGE);
    });
}

/// The processes that this one has started and not waited for.
fn children() -> Vec<libc::pid_t> {
    let ours = std::process::id().to_string();
    let is_child = |id: &libc::pid_t| {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
        stat.rsplit(") ")
            .next()
            .and_then(|rest| rest.split(' ').nth(1))
            == Some(&ours)
    };
    let names = fs::read_dir("/proc")
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    names
        .filter_map(|name| name.to_str()?.parse().ok())
        .filter(is_child)
        .collect()
}

#[test]
fn a_fork_is_hidden_from_the_program_and_its_death_only_fails_the_capture() {
    alone(|| {
        let heap = heap();
        let _bytes = inside(&heap, || vec![1_u8; 16 * MB]);
        limit(libc::RLIMIT_DATA as _, 1 << 40);
        drop(heap.capture().unwrap());
        assert_eq!(children(), []);
        let capture = heap.capture().unwrap();
        // SAFETY: the status is optional, and the process is the capture's.
        unsafe {
            assert_eq!(libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG), -1);
            libc::kill(children()[0], libc::SIGKILL);
        }
        assert!(matches!(Picture::read(capture), Err(CaptureError::Fork(_))));
        assert!(Picture::of(&heap).len() > 16 * MB);
        assert_eq!(children(), []);
    });
}
