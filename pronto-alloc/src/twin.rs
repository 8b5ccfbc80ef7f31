//! A forked copy of this process that the program never hears of.
//!
//! It runs no `atfork` hook and no signal handler, leaves no core, and sends no `SIGCHLD`. A plain
//! `wait` does not see it, so its id stays its own until it is dropped here. If memory runs
//! out, it is the first to be killed.

use std::ffi::c_ulong;
use std::{io, mem, ptr};

/// A running copy, which is killed on drop.
#[derive(Debug)]
pub struct Twin(libc::pid_t);

impl Twin {
    /// Runs `job` in a copy of this process.
    ///
    /// # Safety
    ///
    /// `job` may do only what a signal handler may, and must not unwind.
    pub unsafe fn spawn(job: impl FnOnce()) -> io::Result<Self> {
        const NONE: c_ulong = 0;
        // SAFETY: the sets and strings are valid. With no flags `clone` is a fork, whose child never
        // returns.
        unsafe {
            let (mut all, mut before) = mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
            let spawned = match libc::syscall(libc::SYS_clone, NONE, NONE, NONE, NONE, NONE) {
                0 => {
                    let score = libc::open(c"/proc/self/oom_score_adj".as_ptr(), libc::O_WRONLY);
                    libc::write(score, c"1000".as_ptr().cast(), 4);
                    libc::prctl(libc::PR_SET_DUMPABLE, NONE, NONE, NONE, NONE);
                    job();
                    libc::_exit(0)
                }
                ..0 => Err(io::Error::last_os_error()),
                id => Ok(Self(id as libc::pid_t)),
            };
            libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
            spawned
        }
    }

    /// Waits for it, and says whether it lived to the end of its job.
    pub fn survives(self) -> bool {
        mem::ManuallyDrop::new(self).wait()
    }

    fn wait(&self) -> bool {
        let mut status = 0;
        // SAFETY: `status` is valid for writing.
        while unsafe { libc::waitpid(self.0, &mut status, libc::__WALL) } < 0 {
            if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
                return false;
            }
        }
        status == 0
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        // SAFETY: it has not been waited for, so the id is still its own.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
        self.wait();
    }
}
