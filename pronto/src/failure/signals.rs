//! Catches the signals that announce a failure, and hands them back to the program after the flush.
//!
//! A handler cannot wait for the flush: the thread it interrupted may hold the log's lock. So ours
//! only notes the signal. Afterwards the program's own disposition is put back and the signal is
//! sent again, which keeps its flags, its mask and the default action exact. Ours is not needed
//! from then on, as the alarm stays raised.
//!
//! A handler that the program installs later displaces ours, and may or may not call it. So
//! [`install`] puts another *layer* on top. Each layer is a function of its own with its own
//! predecessor, so a chain never loops, and only the layer that the kernel calls holds a signal.
//! `signal-hook-registry` cannot serve here: it does not tell whether the program has actions of
//! its own, which decides whether the default action is due.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::io::{self, PipeReader};
use std::os::fd::IntoRawFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::{mem, process, ptr};

use libc::{sigaction, siginfo_t};
use parking_lot::Mutex;

type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

const LAYERS: [Handler; 8] = [
    handle::<0>,
    handle::<1>,
    handle::<2>,
    handle::<3>,
    handle::<4>,
    handle::<5>,
    handle::<6>,
    handle::<7>,
];

/// Raised by the first signal, for good.
pub static ALARM: AtomicBool = AtomicBool::new(false);
/// The process that has the flushing thread. A forked child has the handlers without it.
static OWNER: AtomicU32 = AtomicU32::new(0);
/// The pipe that wakes that thread. It is never closed.
static PIPE: AtomicI32 = AtomicI32::new(-1);
/// Whether a byte is on its way, so that a write to the pipe never blocks or fails.
static IS_WOKEN: AtomicBool = AtomicBool::new(false);
/// Held, outside handlers, while dispositions change.
static CHANGING: Mutex<()> = Mutex::new(());

static SIGNALS: [Signal; if cfg!(target_os = "linux") { 2 } else { 1 }] = [
    Signal::new(libc::SIGTERM),
    #[cfg(target_os = "linux")]
    Signal::new(libc::SIGPWR),
];

struct Signal {
    number: c_int,
    /// It has arrived, and the program has not had it yet.
    is_held: AtomicBool,
    /// What each layer displaced.
    displaced: [OnceLock<sigaction>; LAYERS.len()],
}

impl Signal {
    const fn new(number: c_int) -> Self {
        Self {
            number,
            is_held: AtomicBool::new(false),
            displaced: [const { OnceLock::new() }; LAYERS.len()],
        }
    }

    /// Returns the disposition, and replaces it if there is a `new` one.
    fn exchange(&self, new: Option<&sigaction>) -> sigaction {
        let mut old = blank();
        // SAFETY: both pointers are valid or null, and `new` is one of our layers or was installed
        // before. With a signal that can be caught, nothing else can make the call fail.
        unsafe {
            sigaction(
                self.number,
                new.map_or(ptr::null(), ptr::from_ref),
                &mut old,
            )
        };
        old
    }

    /// The layer that the kernel would call, if it is one of ours.
    fn top(&self) -> Option<usize> {
        let current = self.exchange(None).sa_sigaction;
        LAYERS.iter().position(|&layer| layer as usize == current)
    }

    fn install(&self) -> io::Result<()> {
        if self.top().is_some() {
            return Ok(());
        }
        let mut layers = LAYERS.iter().zip(&self.displaced);
        let (&layer, displaced) = layers
            .find(|(_, displaced)| displaced.get().is_none())
            .ok_or_else(|| io::Error::other("the program keeps replacing the signal handler"))?;
        let mut ours = blank();
        ours.sa_sigaction = layer as usize;
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
        _ = displaced.set(self.exchange(Some(&ours)));
        Ok(())
    }

    /// Gives the signal back to the program, and sends it again.
    fn release(&self) {
        if let Some(displaced) = self.top().and_then(|top| self.displaced[top].get()) {
            self.exchange(Some(displaced));
        }
        // SAFETY: neither call has a precondition.
        unsafe { libc::kill(libc::getpid(), self.number) };
    }
}

fn blank() -> sigaction {
    // SAFETY: all zeros is the default action, with no flags and an empty mask.
    unsafe { mem::zeroed() }
}

/// It uses only atomics and calls that are safe in a handler. None can fail, so `errno` is kept.
extern "C" fn handle<const LAYER: usize>(
    number: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    let Some(signal) = SIGNALS.iter().find(|signal| signal.number == number) else {
        return;
    };
    let (is_top, is_owner) = (
        signal.top() == Some(LAYER),
        OWNER.load(SeqCst) == process::id(),
    );
    if is_owner {
        ALARM.store(true, SeqCst);
        signal.is_held.fetch_or(is_top, SeqCst);
        if !IS_WOKEN.swap(true, SeqCst) {
            // SAFETY: the descriptor is open for good, and the buffer has one byte.
            unsafe { libc::write(PIPE.load(SeqCst), [0u8].as_ptr().cast(), 1) };
        }
    }
    match signal.displaced[LAYER].get() {
        // SAFETY: the kernel gave these to the handler that has passed them on to this one.
        Some(displaced) if !is_top => unsafe { call(displaced, number, info, context) },
        Some(_) if !is_owner => signal.release(),
        _ => {}
    }
}

/// Calls the handler of `action`, if it has one. A later handler has taken the default's place.
///
/// # Safety
///
/// `action` was installed for signal `number`, and the rest is what the kernel passed for it.
unsafe fn call(action: &sigaction, number: c_int, info: *mut siginfo_t, context: *mut c_void) {
    if [libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction) {
        return;
    }
    let address = action.sa_sigaction as *const ();
    // SAFETY: the address is that of a handler, and the flag tells which signature it has.
    unsafe {
        if action.sa_flags & libc::SA_SIGINFO == 0 {
            mem::transmute::<*const (), extern "C" fn(c_int)>(address)(number);
        } else {
            mem::transmute::<*const (), Handler>(address)(number, info, context);
        }
    }
}

/// Installs the handlers. Once in each process, `start` gets the pipe that they write to.
pub fn listen(start: impl FnOnce(PipeReader) -> io::Result<()>) -> io::Result<()> {
    let changing = CHANGING.lock();
    if OWNER.load(SeqCst) != process::id() {
        let (reader, writer) = io::pipe()?;
        start(reader)?;
        PIPE.store(writer.into_raw_fd(), SeqCst);
        OWNER.store(process::id(), SeqCst);
    }
    drop(changing);
    install()
}

/// Puts a layer on top wherever there is none, unless the alarm has made that needless.
pub fn install() -> io::Result<()> {
    let _changing = CHANGING.lock();
    if ALARM.load(SeqCst) {
        return Ok(());
    }
    SIGNALS.iter().try_for_each(Signal::install)
}

/// Answers a byte from the pipe: runs `flush`, then lets the program have the signals held so far.
pub fn hold_during(flush: impl FnOnce()) {
    IS_WOKEN.store(false, SeqCst);
    flush();
    let _changing = CHANGING.lock();
    let held = SIGNALS
        .iter()
        .filter(|signal| signal.is_held.swap(false, SeqCst));
    held.for_each(Signal::release);
}
