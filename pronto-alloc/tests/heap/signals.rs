//! The fault handler among the program's own crashes and handlers.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::OnceLock;
use std::{mem, ptr};

use pronto_alloc::CaptureError;

use crate::support::{Picture, alone, heap, in_child, inside};

/// Takes a fault that is ours.
fn write_during_a_capture() {
    let heap = heap();
    let mut byte = inside(&heap, || Box::new(1_u8));
    let capture = heap.capture().unwrap();
    **black_box(&mut byte) = 2;
    assert_eq!(
        Picture::read(capture)
            .unwrap()
            .byte((&raw const *byte).addr()),
        1
    );
}

fn crash() {
    // SAFETY: none is needed of a process that is meant to die here.
    unsafe { std::arch::asm!("mov byte ptr [{}], 1", in(reg) 0_usize) };
}

fn set_handler(handler: usize) -> libc::sigaction {
    // SAFETY: zeros are a valid action, and the tests pass only handlers of the right type.
    unsafe {
        let (mut new, mut old): (libc::sigaction, _) = mem::zeroed();
        (new.sa_sigaction, new.sa_flags) = (handler, libc::SA_SIGINFO);
        assert_eq!(libc::sigaction(libc::SIGSEGV, &new, &mut old), 0);
        old
    }
}

extern "C" fn exit_with_42(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: this is safe in a handler.
    unsafe { libc::_exit(42) }
}

#[test]
fn a_null_pointer_still_crashes() {
    let child = in_child(|| {
        write_during_a_capture();
        crash();
    });
    assert_eq!(child.status.signal(), Some(libc::SIGSEGV));
}

#[test]
fn a_sent_signal_is_fatal_with_no_handler_before_ours() {
    let child = in_child(|| {
        set_handler(libc::SIG_DFL);
        write_during_a_capture();
        // SAFETY: the process is meant to die here.
        unsafe { libc::raise(libc::SIGSEGV) };
    });
    assert_eq!(child.status.signal(), Some(libc::SIGSEGV));
}

#[test]
fn a_stack_overflow_keeps_its_message() {
    fn descend(depth: u64) -> u64 {
        if black_box(depth) == u64::MAX {
            0
        } else {
            black_box(descend(depth + 1)) + 1
        }
    }
    let child = in_child(|| {
        write_during_a_capture();
        descend(0);
    });
    assert_eq!(child.status.signal(), Some(libc::SIGABRT));
    assert!(String::from_utf8_lossy(&child.stderr).contains("has overflowed its stack"));
}

#[test]
fn a_jump_into_a_heap_still_crashes() {
    let child = in_child(|| {
        let heap = heap();
        let code = inside(&heap, || Box::new(0xc3_u8));
        let _capture = heap.capture().unwrap();
        // SAFETY: none is needed of a process that is meant to die here.
        unsafe { std::arch::asm!("call {}", in(reg) &raw const *code) };
    });
    assert_eq!(child.status.signal(), Some(libc::SIGSEGV));
}

#[test]
fn a_handler_from_before_ours_gets_only_real_crashes() {
    let child = in_child(|| {
        set_handler(exit_with_42 as *const () as usize);
        write_during_a_capture();
        eprintln!("captured");
        crash();
    });
    assert_eq!(
        (child.status.code(), &child.stderr[..]),
        (Some(42), &b"captured\n"[..])
    );
}

#[test]
fn a_later_handler_that_chains_to_ours_makes_no_loop() {
    static BEFORE: OnceLock<usize> = OnceLock::new();
    type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    extern "C" fn report_and_chain(
        signal: c_int,
        info: *mut libc::siginfo_t,
        context: *mut c_void,
    ) {
        // SAFETY: the write is safe in a handler, and the one before has this type.
        unsafe {
            libc::write(2, c"reported\n".as_ptr().cast(), 9);
            mem::transmute::<usize, Handler>(*BEFORE.get().unwrap())(signal, info, context);
        }
    }
    let child = in_child(|| {
        write_during_a_capture();
        BEFORE
            .set(set_handler(report_and_chain as *const () as usize).sa_sigaction)
            .unwrap();
        write_during_a_capture();
        crash();
    });
    assert_eq!(
        (child.status.signal(), &child.stderr[..]),
        (Some(libc::SIGSEGV), &b"reported\n"[..])
    );
}

#[test]
fn captures_are_refused_once_the_handler_has_been_replaced_too_often() {
    alone(|| {
        for _ in 0..4 {
            write_during_a_capture();
            set_handler(exit_with_42 as *const () as usize);
        }
        assert!(matches!(
            heap().capture(),
            Err(CaptureError::HandlerReplaced)
        ));
    });
}

#[test]
fn a_thread_that_blocks_all_signals_can_write_during_a_capture() {
    alone(|| {
        // SAFETY: the set is valid, and the old mask is optional.
        unsafe {
            let mut all = mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_BLOCK, &all, ptr::null_mut());
        }
        write_during_a_capture();
    });
}
