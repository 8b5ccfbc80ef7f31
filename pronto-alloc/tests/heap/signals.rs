//! The fault handler among the program's own crashes and handlers.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{mem, ptr};

use pronto_alloc::Crash;

use crate::support::{Picture, alone, heap, in_child, inside, set_mask};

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
    set_action(handler, 0, None)
}

fn set_action(handler: usize, flags: c_int, blocked: Option<c_int>) -> libc::sigaction {
    // SAFETY: zeros are a valid action, and the tests pass only handlers of the right type.
    unsafe {
        let (mut new, mut old): (libc::sigaction, _) = mem::zeroed();
        (new.sa_sigaction, new.sa_flags) = (handler, libc::SA_SIGINFO | flags);
        blocked.map(|signal| libc::sigaddset(&mut new.sa_mask, signal));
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
        print_crashes();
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
fn captures_go_on_however_often_the_handler_is_replaced() {
    alone(|| {
        for flags in [0, libc::SA_NODEFER, libc::SA_RESTART] {
            for more in [0, libc::SA_ONSTACK] {
                set_action(exit_with_42 as *const () as usize, flags | more, None);
                write_during_a_capture();
            }
        }
    });
}

/// What a handler saw: the blocked signals, with the top bit for being on the alternate stack.
static SEEN: AtomicU64 = AtomicU64::new(0);

fn surroundings() -> u64 {
    // SAFETY: both calls only fill in what they are given, and a set starts with this word.
    unsafe {
        let (mut mask, mut stack): (libc::sigset_t, libc::stack_t) = mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        libc::sigaltstack(ptr::null(), &mut stack);
        *(&raw const mask).cast::<u64>() | u64::from(stack.ss_flags == libc::SS_ONSTACK) << 63
    }
}

/// Leaves as `longjmp` does: for the place that [`trap`] noted, and not through the kernel.
extern "C" fn jump_out(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    SEEN.store(surroundings(), SeqCst);
    // SAFETY: `trap` expects any register to change that it has not saved.
    unsafe {
        let saved = (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
        std::arch::asm!(
            "mov rsp, {}",
            "jmp {}",
            in(reg) saved[libc::REG_RSP as usize],
            in(reg) saved[libc::REG_RAX as usize],
            options(noreturn),
        );
    }
}

/// Faults, and returns what the handler saw and the mask that it left.
fn trap() -> [u64; 2] {
    // SAFETY: the handler comes back to the label with this stack pointer.
    unsafe {
        std::arch::asm!(
            "push rbx", "push rbp", "lea rax, [rip + 2f]", "mov byte ptr [0], 1", "2:", "pop rbp", "pop rbx",
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("C"),
        );
    }
    [SEEN.load(SeqCst), surroundings()]
}

#[test]
fn an_earlier_handler_that_jumps_out_has_its_own_mask_and_stack() {
    alone(|| {
        for flags in [libc::SA_NODEFER, libc::SA_NODEFER | libc::SA_ONSTACK, 0] {
            let [alone, chained] = [false, true].map(|is_chained| {
                set_action(jump_out as *const () as usize, flags, Some(libc::SIGUSR1));
                if is_chained {
                    write_during_a_capture();
                }
                set_mask(&[libc::SIGUSR2]);
                let traps = if flags == 0 { 1 } else { 2 };
                let seen: Vec<_> = (0..traps).map(|_| trap()).collect();
                set_mask(&[]);
                seen
            });
            assert_eq!(chained, alone, "with flags {flags:#x}");
        }
    });
}

#[test]
fn an_earlier_handler_for_one_signal_gets_one_and_leaves_ours_in_place() {
    let child = in_child(|| {
        let flags = libc::SA_NODEFER | libc::SA_RESETHAND;
        set_action(jump_out as *const () as usize, flags, None);
        let heap = heap();
        let mut byte = inside(&heap, || Box::new(1_u8));
        let _capture = heap.capture().unwrap();
        trap();
        **black_box(&mut byte) = 2;
        eprintln!("wrote");
        trap();
    });
    assert_eq!(
        (child.status.signal(), &child.stderr[..]),
        (Some(libc::SIGSEGV), &b"wrote\n"[..])
    );
}

fn print_crashes() {
    fn print(news: Crash) {
        let letter = if news == Crash::Imminent { b"!" } else { b"." };
        // SAFETY: the buffer has one byte.
        unsafe { libc::write(2, letter.as_ptr().cast(), 1) };
    }
    // SAFETY: `write` is safe in a handler.
    unsafe { pronto_alloc::on_crash(print) }.unwrap();
}

#[test]
fn a_listener_hears_of_crashes_and_of_faults_that_the_program_mends() {
    extern "C" fn do_nothing(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}
    let child = in_child(|| {
        set_handler(do_nothing as *const () as usize);
        print_crashes();
        write_during_a_capture();
        // SAFETY: the signal has a handler.
        unsafe { libc::raise(libc::SIGSEGV) };
        std::process::abort();
    });
    assert_eq!(
        (child.status.signal(), &child.stderr[..]),
        (Some(libc::SIGABRT), &b"!.!"[..])
    );
}
