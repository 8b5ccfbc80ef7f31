//! Our handler for one signal, on top of whatever the program had there.
//!
//! If the program later puts its own on top, that one may or may not chain to ours, so a
//! *different* function of ours goes on top again. Each remembers only what it replaced, so the
//! chain can never loop.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, OnceLock};
use std::{io, mem, ptr};

use libc::{SA_NODEFER, SA_ONSTACK, SA_RESETHAND, SA_RESTART, SA_SIGINFO, SIG_DFL, SIG_IGN};
use libc::{sigaction, siginfo_t};

use super::lock;

pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

pub const LEVELS: usize = 4;

static INSTALLING: Mutex<()> = Mutex::new(());

struct Level {
    replaced: OnceLock<sigaction>,
    /// Whether what it replaced was for one signal only, and has had it.
    is_spent: AtomicBool,
}

pub struct Chain {
    pub signal: c_int,
    levels: [Level; LEVELS],
}

/// The default action, with no flags and an empty mask.
fn blank() -> sigaction {
    // SAFETY: zeros are just that.
    unsafe { mem::zeroed() }
}

impl Chain {
    pub const fn new(signal: c_int) -> Self {
        let levels = [const {
            Level {
                replaced: OnceLock::new(),
                is_spent: AtomicBool::new(false),
            }
        }; LEVELS];
        Self { signal, levels }
    }

    /// Returns the action in force, after replacing it if `new` is given.
    fn exchange(&self, new: Option<&sigaction>) -> sigaction {
        let mut old = blank();
        // SAFETY: both pointers are valid or null, and callers pass only our handlers or the
        // default. With a signal that can be caught, nothing else can make the call fail.
        unsafe {
            sigaction(
                self.signal,
                new.map_or(ptr::null(), ptr::from_ref),
                &mut old,
            )
        };
        old
    }

    /// Makes sure that one of `handlers` is the first to see the signal.
    pub fn install(&self, handlers: &[Handler; LEVELS]) -> io::Result<()> {
        let _installing = lock(&INSTALLING);
        let current = self.exchange(None);
        let is_current = |&handler: &Handler| handler as usize == current.sa_sigaction;
        // Ours is put in again too: code that restores a handler through `signal` loses its flags.
        let level = handlers
            .iter()
            .position(is_current)
            .or_else(|| self.level_over(current))
            .ok_or_else(|| io::Error::other("the program keeps replacing the signal's handler"))?;
        let replaced = self.levels[level].replaced.get();
        let mut ours = blank();
        ours.sa_sigaction = handlers[level] as usize;
        // The handler below runs on the stack that ours does, so that one chooses it.
        ours.sa_flags =
            SA_SIGINFO | replaced.map_or(0, |it| it.sa_flags & (SA_ONSTACK | SA_RESTART));
        // Another handler that ran inside ours and wrote to a heap would be fatal. Unlike
        // `sigfillset` this takes in the C library's own signals, which `hazards` knows it by.
        // SAFETY: any bits are a valid set.
        unsafe { ptr::write_bytes(&mut ours.sa_mask, u8::MAX, 1) };
        self.exchange(Some(&ours));
        Ok(())
    }

    /// The level that has stood over this very handler before, or else a new one.
    fn level_over(&self, action: sigaction) -> Option<usize> {
        let key = |action: &sigaction| (action.sa_sigaction, action.sa_flags);
        let suits = |level: &Level| key(level.replaced.get_or_init(|| action)) == key(&action);
        let level = self.levels.iter().position(suits)?;
        self.levels[level].is_spent.store(false, SeqCst);
        Some(level)
    }

    /// Runs `call` with the default action in force, if ours stands directly over that.
    pub fn aside<R>(&self, handlers: &[Handler; LEVELS], call: impl FnOnce() -> R) -> R {
        let top = self.exchange(None);
        let level = handlers
            .iter()
            .position(|&it| it as usize == top.sa_sigaction);
        let replaced = level.and_then(|level| self.levels[level].replaced.get());
        let Some(default) = replaced.filter(|it| it.sa_sigaction == SIG_DFL) else {
            return call();
        };
        self.exchange(Some(default));
        let result = call();
        self.exchange(Some(&top));
        result
    }

    /// Does what would have happened without us, and says whether the program seems to go on.
    ///
    /// # Safety
    /// The pointers are null, or what the kernel gave the handler of this `level`.
    pub unsafe fn pass_on(&self, level: usize, info: *mut siginfo_t, context: *mut c_void) -> bool {
        let Level { replaced, is_spent } = &self.levels[level];
        // The kernel's own reset would take our handler away too.
        let is_live =
            |it: &&sigaction| it.sa_flags & SA_RESETHAND == 0 || !is_spent.swap(true, SeqCst);
        // SAFETY: the caller's promise.
        let was_sent = unsafe { info.as_ref() }.is_some_and(|info| info.si_code <= 0);
        let action = replaced.get().filter(is_live);
        match action.filter(|action| ![SIG_DFL, SIG_IGN].contains(&action.sa_sigaction)) {
            Some(action) => {
                let top = self.exchange(None).sa_sigaction;
                // SAFETY: the caller's promise.
                unsafe { self.call(action, info, context) };
                // A handler gives up by stepping aside, so that the fault happens again without it.
                self.exchange(None).sa_sigaction == top
            }
            None if was_sent && action.is_some_and(|it| it.sa_sigaction == SIG_IGN) => true,
            None => {
                self.exchange(Some(&blank()));
                // A fault happens again on return, and is then fatal. A sent signal does not.
                if was_sent {
                    // SAFETY: this has no precondition.
                    unsafe { libc::raise(self.signal) };
                }
                false
            }
        }
    }

    /// Calls a handler under the mask that the kernel would have given it. That is the mask which
    /// the thread keeps if the handler leaves by `longjmp`.
    ///
    /// # Safety
    /// `action` has a handler for this signal, and the rest is as for [`Self::pass_on`].
    unsafe fn call(&self, action: &sigaction, info: *mut siginfo_t, context: *mut c_void) {
        // SAFETY: the sets are valid. The flags tell the handler's type, and it gets the arguments
        // that it was installed for.
        unsafe {
            let (mut theirs, mut ours) = (action.sa_mask, mem::zeroed());
            if action.sa_flags & SA_NODEFER == 0 {
                libc::sigaddset(&mut theirs, self.signal);
            }
            if !context.is_null() {
                // The kernel's set is one word, and its context is shorter than the C library's.
                let interrupted = &raw const (*context.cast::<libc::ucontext_t>()).uc_sigmask;
                *(&raw mut theirs).cast::<u64>() |= *interrupted.cast::<u64>();
            }
            libc::pthread_sigmask(libc::SIG_SETMASK, &theirs, &mut ours);
            let handler = action.sa_sigaction;
            match action.sa_flags & SA_SIGINFO {
                0 => mem::transmute::<usize, unsafe extern "C" fn(c_int)>(handler)(self.signal),
                _ => mem::transmute::<usize, Handler>(handler)(self.signal, info, context),
            }
            libc::pthread_sigmask(libc::SIG_SETMASK, &ours, ptr::null_mut());
        }
    }
}
