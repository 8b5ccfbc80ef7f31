//! What would make a write to a protected heap fatal, and keeping threads clear of it.
//!
//! A fault in a thread that has `SIGSEGV` blocked kills the process. So a heap is protected only if
//! no thread blocks it at that moment, and while one is, every way to a heap unblocks it.

use std::arch::asm;
use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Read};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

/// How many heaps are protected. The locks that keep threads out of a heap order the changes.
static PROTECTED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// One, until this thread has unblocked faults for the first time.
    static IS_NEW: Cell<usize> = const { Cell::new(1) };
}

/// Counts a heap as protected until it is dropped.
pub struct Protecting(());

impl Protecting {
    pub fn new() -> Self {
        PROTECTED.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Protecting {
    fn drop(&mut self) {
        PROTECTED.fetch_sub(1, Relaxed);
    }
}

/// Readies this thread to write to a heap that it does not enter, as a reader does to a lock's
/// word. Call it after taking the lock that keeps a capture from starting.
#[inline(always)]
pub fn expect_faults() {
    // The first time is for crashes, which a handler must see too.
    if PROTECTED.load(Relaxed) | IS_NEW.try_with(Cell::get).unwrap_or(0) != 0 {
        unblock_faults();
    }
}

#[cold]
#[inline(never)]
fn unblock_faults() {
    IS_NEW.set(0);
    // SAFETY: a zeroed set is a valid empty one, and the old mask is optional.
    unsafe {
        let mut signals = mem::zeroed();
        libc::sigaddset(&mut signals, libc::SIGSEGV);
        libc::sigaddset(&mut signals, libc::SIGBUS);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, ptr::null_mut());
    }
}

/// Whether any thread could fault on a heap now, and be let through.
pub fn faults_are_harmless() -> bool {
    !has_data_limit() && matches!(any_thread_blocks_faults(), Ok(false))
}

/// `ulimit -d` counts only writable memory. So others could use up a protected heap's share, and
/// the heap could then not be made writable again.
fn has_data_limit() -> bool {
    // SAFETY: zeros are a valid limit, and it is valid for writing.
    unsafe {
        let mut limit: libc::rlimit = mem::zeroed();
        libc::getrlimit(libc::RLIMIT_DATA, &mut limit) != 0 || limit.rlim_cur != libc::RLIM_INFINITY
    }
}

fn any_thread_blocks_faults() -> io::Result<bool> {
    const FAULT: u64 = 1 << (libc::SIGSEGV - 1);
    // The C library lets no program block signal 32. A mask that has it belongs to a thread that is
    // starting, ending, in our handler or the kernel's own, and none of those writes to a heap.
    const RESERVED: u64 = 1 << 31;
    let mut status = Vec::with_capacity(4096);
    for thread in fs::read_dir("/proc/self/task")? {
        status.clear();
        let file = File::open(thread?.path().join("status"));
        match file.and_then(|file| file.take(u64::MAX).read_to_end(&mut status)) {
            Ok(_) => {}
            // It has ended.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => {
                continue;
            }
            Err(error) => return Err(error),
        }
        let blocked = blocked_signals(&status).ok_or(io::ErrorKind::InvalidData)?;
        if blocked & (FAULT | RESERVED) == FAULT {
            return Ok(true);
        }
    }
    Ok(false)
}

fn blocked_signals(status: &[u8]) -> Option<u64> {
    let mut lines = status.split(|&byte| byte == b'\n');
    let mask = lines.find_map(|line| line.strip_prefix(b"SigBlk:"))?;
    u64::from_str_radix(str::from_utf8(mask).ok()?.trim(), 16).ok()
}

/// Valgrind resumes a faulting instruction with stale registers. It would also report on a forked
/// copy as on a second program, and on each padding byte that the copy sends.
pub fn is_under_valgrind() -> bool {
    const RUNNING_ON_VALGRIND: usize = 0x1001;
    let request = [RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0];
    let mut answer = 0_usize;
    // SAFETY: to a processor these change only the flags. Valgrind takes them for a request, which
    // it reads through `rax` and answers in `rdx`.
    unsafe {
        asm!(
            "rol rdi, 3",
            "rol rdi, 13",
            "rol rdi, 61",
            "rol rdi, 51",
            "xchg rbx, rbx",
            in("rax") request.as_ptr(),
            inout("rdx") answer,
            options(nostack, readonly),
        );
    }
    answer != 0
}
