//! The handler of the signals that memory errors raise. Writes to a protected heap are ours. All
//! else may be a crash, and goes down the chain.
//!
//! It is installed for `SIGSEGV` at each capture that protects a heap, and for all of them whenever
//! somebody asks to hear of crashes.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::OnceLock;

use libc::{SIGABRT, SIGBUS, SIGILL, SIGSEGV, siginfo_t};

use super::chain::{Chain, Handler, LEVELS};
use super::space;
use crate::Crash;

/// A static, so that each function has one address to be recognised by.
static HANDLERS: [Handler; LEVELS] = [handle::<0>, handle::<1>, handle::<2>, handle::<3>];
static CHAINS: [Chain; 4] = [
    Chain::new(SIGSEGV),
    Chain::new(SIGBUS),
    Chain::new(SIGILL),
    Chain::new(SIGABRT),
];
static LISTENER: OnceLock<fn(Crash)> = OnceLock::new();

/// The `si_code` of an access that a mapping's protection forbids.
const SEGV_ACCERR: c_int = 2;

/// Makes sure that one of our handlers is the first to see a fault.
pub fn install() -> io::Result<()> {
    let [faults, ..] = &CHAINS;
    faults.install(&HANDLERS)
}

/// Has `listener` hear of `SIGSEGV`, `SIGBUS`, `SIGILL` and `SIGABRT` ahead of the program's present
/// handlers. A process has one listener, the first.
///
/// # Safety
///
/// `listener` may do only what a signal handler may.
pub unsafe fn on_crash(listener: fn(Crash)) -> io::Result<()> {
    LISTENER.get_or_init(|| listener);
    CHAINS.iter().try_for_each(|chain| chain.install(&HANDLERS))
}

unsafe extern "C" fn handle<const LEVEL: usize>(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    let Some(chain) = CHAINS.iter().find(|chain| chain.signal == signal) else {
        return;
    };
    // SAFETY: these are the kernel's arguments, passed on at most by other handlers.
    unsafe {
        if signal == SIGSEGV && keeping_errno(|| admit(info, context.cast())) {
            return;
        }
        tell(Crash::Imminent);
        let pass_on = || chain.pass_on(LEVEL, info, context);
        if signal == SIGABRT {
            // `abort` goes on to end the process if a handler returns.
            pass_on();
            return;
        }
        // std aborts after a stack overflow, on a stack that has no room for a second signal.
        let [.., aborts] = &CHAINS;
        if aborts.aside(&HANDLERS, pass_on) {
            tell(Crash::Averted);
        }
    }
}

fn tell(news: Crash) {
    keeping_errno(|| LISTENER.get().map(|listener| listener(news)));
}

fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    // SAFETY: the place is this thread's own.
    unsafe {
        let errno = *libc::__errno_location();
        let result = call();
        *libc::__errno_location() = errno;
        result
    }
}

/// # Safety
/// Each pointer is null or what the kernel gave a handler.
unsafe fn admit(info: *const siginfo_t, context: *const libc::ucontext_t) -> bool {
    // SAFETY: the caller's promise. A fault with this code has an address.
    let (address, instruction) = unsafe {
        if info.is_null() || context.is_null() || (*info).si_code != SEGV_ACCERR {
            return false;
        }
        let instruction = (*context).uc_mcontext.gregs[libc::REG_RIP as usize];
        ((*info).si_addr().addr(), instruction as usize)
    };
    // A heap can always be read, so this is a write unless it is a jump. The fault's error code
    // would tell too, but an emulator need not fill that in.
    space::owner(instruction).is_none()
        && space::owner(address).is_some_and(|heap| heap.watch.on_write(address))
}
