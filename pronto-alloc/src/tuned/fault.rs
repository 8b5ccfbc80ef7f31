//! The `SIGSEGV` handler: writes to a protected heap are ours, and all else goes down the chain.
//!
//! It is installed at the first capture and checked at each. If the program has put its own on
//! top, that one may or may not chain to ours, so a *different* function of ours goes on top
//! again. Each remembers only what it replaced, so the chain can never loop.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, OnceLock};
use std::{io, mem, ptr};

use libc::{SA_ONSTACK, SA_RESETHAND, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGSEGV, sigaction, siginfo_t};

use super::{lock, space};
use crate::CaptureError;

type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

const LEVELS: usize = 4;
/// A static, so that each function has one address to be recognised by.
static HANDLERS: [Handler; LEVELS] = [handle::<0>, handle::<1>, handle::<2>, handle::<3>];
static REPLACED: [OnceLock<sigaction>; LEVELS] = [const { OnceLock::new() }; LEVELS];
static INSTALLING: Mutex<()> = Mutex::new(());

/// The `si_code` of an access that a mapping's protection forbids.
const SEGV_ACCERR: c_int = 2;
/// The bit of x86's page fault error code that marks a write.
const WRITE: i64 = 1 << 1;

fn action(handler: usize, flags: c_int) -> sigaction {
    // SAFETY: zeros are a valid action, and its mask is valid for writing.
    unsafe {
        let mut action: sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler, flags);
        // Another handler that ran inside ours and wrote to a heap would be fatal.
        libc::sigfillset(&mut action.sa_mask);
        action
    }
}

/// Returns the action in force, after replacing it if `new` is given.
fn exchange(new: Option<&sigaction>) -> io::Result<sigaction> {
    let mut old = action(SIG_DFL, 0);
    // SAFETY: both pointers are valid or null, and callers pass only our handlers or the default.
    match unsafe { sigaction(SIGSEGV, new.map_or(ptr::null(), ptr::from_ref), &mut old) } {
        0 => Ok(old),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Makes sure that one of our handlers is the first to see a fault.
pub fn install() -> Result<(), CaptureError> {
    let _installing = lock(&INSTALLING);
    let current = exchange(None).map_err(CaptureError::System)?;
    let ours = HANDLERS
        .iter()
        .any(|&handler| handler as usize == current.sa_sigaction);
    // Code that saves and restores a handler through `signal` loses its flags.
    if ours && current.sa_flags & (SA_SIGINFO | SA_RESETHAND) == SA_SIGINFO {
        return Ok(());
    }
    let handler = if ours {
        current.sa_sigaction
    } else {
        let level = REPLACED
            .iter()
            .position(|replaced| replaced.set(current).is_ok());
        HANDLERS[level.ok_or(CaptureError::HandlerReplaced)?] as usize
    };
    // A stack overflow can be handled only on the alternate stack.
    exchange(Some(&action(handler, SA_SIGINFO | SA_ONSTACK))).map_err(CaptureError::System)?;
    Ok(())
}

unsafe extern "C" fn handle<const LEVEL: usize>(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: these are the kernel's arguments, passed on at most by other handlers.
    unsafe {
        let errno = *libc::__errno_location();
        let admitted = admit(info, context.cast());
        *libc::__errno_location() = errno;
        if !admitted {
            pass_on(REPLACED[LEVEL].get(), signal, info, context);
        }
    }
}

/// # Safety
/// Each pointer is null or what the kernel gave a handler.
unsafe fn admit(info: *const siginfo_t, context: *const libc::ucontext_t) -> bool {
    // SAFETY: the caller's promise. A fault with this code has an address.
    let address = unsafe {
        if info.is_null() || context.is_null() || (*info).si_code != SEGV_ACCERR {
            return false;
        }
        if (*context).uc_mcontext.gregs[libc::REG_ERR as usize] & WRITE == 0 {
            return false;
        }
        (*info).si_addr().addr()
    };
    space::owner(address).is_some_and(|heap| heap.watch.on_write(address))
}

/// Does what would have happened without us.
///
/// # Safety
/// As for a signal handler.
unsafe fn pass_on(
    replaced: Option<&sigaction>,
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    let (handler, flags) = replaced.map_or((SIG_DFL, 0), |action| {
        (action.sa_sigaction, action.sa_flags)
    });
    // SAFETY: the flags tell the handler's type, and it gets the arguments it was installed for.
    unsafe {
        let sent = !info.is_null() && (*info).si_code <= 0;
        if handler == SIG_IGN && sent {
            return;
        }
        if handler == SIG_DFL || handler == SIG_IGN || flags & SA_RESETHAND != 0 {
            libc::signal(signal, SIG_DFL);
        }
        match handler {
            // A fault happens again on return, and is then fatal. A signal that was sent does not.
            SIG_DFL if sent => _ = libc::raise(signal),
            SIG_DFL | SIG_IGN => {}
            _ if flags & SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(handler)(signal, info, context)
            }
            _ => mem::transmute::<usize, unsafe extern "C" fn(c_int)>(handler)(signal),
        }
    }
}
