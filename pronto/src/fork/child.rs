//! Runs work in a forked child, which sees memory as it was at the fork while the parent goes on.
//!
//! The child touches no file. It sends bytes through a pipe, and then one plain value. It has every
//! signal blocked and no other descriptor, so it runs no handler of the program's, and keeps none of
//! its sockets or locks. Other threads do not exist in it, and a lock that one of them held stays
//! locked: the parent gives up on a child that stands still.

#![allow(unsafe_code)]

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::time::{Duration, Instant};

/// The most bytes that come in one piece.
const PIECE: usize = 256 << 10;
/// A child that has sent nothing and used no CPU time for this long waits for a lock.
const STANDSTILL: Duration = Duration::from_secs(2);
/// One that is busy may be silent for this long, and ten times as long as it has run before.
const SILENCE: Duration = Duration::from_secs(60);

/// A value that means the same in a process and in the one that it was forked from.
///
/// # Safety
///
/// It points only to the program's code and constants.
pub unsafe trait Heritable: Copy {}

// SAFETY: it has no pointer.
unsafe impl Heritable for bool {}

/// A child that will end with an `R`. It is killed if it is dropped before that.
pub struct Child<R> {
    pid: libc::pid_t,
    pipe: PipeReader,
    born: Instant,
    piece: Vec<u8>,
    result: PhantomData<R>,
}

/// What comes from a child.
pub enum Message<'a, R> {
    /// The next bytes that it wrote.
    Bytes(&'a [u8]),
    /// What its work returned.
    Done(R),
}

/// The child's end of the pipe. Each piece follows its length, and a length of 0 ends them.
struct Outlet(PipeWriter);

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        if !piece.is_empty() {
            self.0.write_all(&piece.len().to_ne_bytes())?;
            self.0.write_all(piece)?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Outlet {
    fn finish<R: Heritable>(mut self, result: R) -> io::Result<()> {
        self.0.write_all(&0usize.to_ne_bytes())?;
        let start = ptr::from_ref(&result).cast::<u8>();
        transfer(size_of::<R>(), |done, left| {
            // SAFETY: the range lies within `result`. The kernel may read padding.
            Ok(unsafe { libc::write(self.0.as_raw_fd(), start.add(done).cast(), left) })
        })
    }
}

impl<R: Heritable> Child<R> {
    /// Forks, and runs `work` in the child. The thread that calls this must outlive the child.
    pub fn spawn(work: impl FnOnce(&mut dyn Write) -> R) -> io::Result<Self> {
        // What another thread prints must not pass for the child's.
        pronto_files::storage::plug_standard_descriptors()?;
        let (pipe, outlet) = io::pipe()?;
        if pipe.as_raw_fd().min(outlet.as_raw_fd()) <= libc::STDERR_FILENO {
            return Err(io::Error::other("stdio was closed just now"));
        }
        // SAFETY: these calls get valid pointers or none, and the old mask is filled in before it
        // is used. The child runs only `work` and never returns, so nothing is dropped twice. What
        // another thread was changing is behind a lock or out of `work`'s reach, as in the parent.
        let forked = unsafe {
            #[cfg(target_os = "linux")]
            libc::fcntl(
                pipe.as_raw_fd(),
                libc::F_SETPIPE_SZ,
                4 * PIECE as libc::c_int,
            );
            let (mut all, mut old) = (MaybeUninit::uninit(), MaybeUninit::uninit());
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
            let pid = libc::fork();
            if pid == 0 {
                isolate(outlet.as_raw_fd());
                let mut outlet = Outlet(outlet);
                let run = AssertUnwindSafe(|| {
                    let result = work(&mut outlet);
                    outlet.finish(result)
                });
                libc::_exit(i32::from(!matches!(catch_unwind(run), Ok(Ok(())))));
            }
            let forked = (pid > 0)
                .then_some(pid)
                .ok_or_else(io::Error::last_os_error);
            libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), ptr::null_mut());
            forked
        };
        Ok(Self {
            pid: forked?,
            pipe,
            born: Instant::now(),
            piece: Vec::new(),
            result: PhantomData,
        })
    }

    /// Waits for the next message. Fails if the child has died or stands still.
    pub fn receive(&mut self) -> io::Result<Message<'_, R>> {
        let mut len = [0; size_of::<usize>()];
        self.read_exact(&mut len)?;
        let len = usize::from_ne_bytes(len);
        if len > PIECE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        if len > 0 {
            let mut piece = std::mem::take(&mut self.piece);
            piece.resize(piece.len().max(len), 0);
            self.read_exact(&mut piece[..len])?;
            self.piece = piece;
            return Ok(Message::Bytes(&self.piece[..len]));
        }
        let mut result = MaybeUninit::<R>::uninit();
        let start = result.as_mut_ptr().cast::<u8>();
        transfer(size_of::<R>(), |done, left| {
            self.wait_for_bytes()?;
            // SAFETY: the range lies within `result`.
            Ok(unsafe { libc::read(self.pipe.as_raw_fd(), start.add(done).cast(), left) })
        })?;
        // SAFETY: these are all the bytes of an `R` of the child's, which is as good here.
        Ok(Message::Done(unsafe { result.assume_init() }))
    }

    fn wait_for_bytes(&self) -> io::Result<()> {
        let mut ready = libc::pollfd {
            fd: self.pipe.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // Turns are counted and not timed, so that a program that was suspended blames nobody.
        let (mut used, mut turns, mut most) = (None, 0, None);
        loop {
            // SAFETY: it is given one valid record.
            match unsafe { libc::poll(&mut ready, 1, STANDSTILL.as_millis() as libc::c_int / 2) } {
                0 => turns += 1,
                1.. => return Ok(()),
                _ => match io::Error::last_os_error() {
                    error if error.kind() == io::ErrorKind::Interrupted => continue,
                    error => return Err(error),
                },
            }
            let most = *most.get_or_insert_with(|| SILENCE + self.born.elapsed() * 10);
            let is_still = turns % 2 == 1 && {
                let before = std::mem::replace(&mut used, cpu_time(self.pid));
                before.is_some() && before == used
            };
            if is_still || STANDSTILL / 2 * turns > most {
                let message = "the forked child stands still";
                return Err(io::Error::new(io::ErrorKind::TimedOut, message));
            }
        }
    }
}

impl<R: Heritable> Read for Child<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait_for_bytes()?;
        self.pipe.read(buffer)
    }
}

impl<R> Drop for Child<R> {
    fn drop(&mut self) {
        // SAFETY: the calls take no pointer but a null one. The program's own `wait` may have reaped
        // the child and freed its number, so it is killed only while it is known to be ours.
        unsafe {
            if libc::waitpid(self.pid, ptr::null_mut(), libc::WNOHANG) == 0 {
                libc::kill(self.pid, libc::SIGKILL);
                while libc::waitpid(self.pid, ptr::null_mut(), 0) < 0
                    && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
                {
                }
            }
        }
    }
}

/// Repeats a `read` or a `write`, given the bytes done and left, until all `len` have passed.
fn transfer(len: usize, mut step: impl FnMut(usize, usize) -> io::Result<isize>) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match step(done, len - done)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            passed @ 1.. => done += passed as usize,
            _ => match io::Error::last_os_error() {
                error if error.kind() == io::ErrorKind::Interrupted => {}
                error => return Err(error),
            },
        }
    }
    Ok(())
}

/// Closes every descriptor but `kept`. On Linux, the child also ends with its parent, is the first
/// to go when memory runs out, and leaves no core file.
///
/// # Safety
///
/// Only a forked child that opens nothing afterwards may call it.
unsafe fn isolate(kept: RawFd) {
    // SAFETY: the strings are valid. A descriptor's owner gets `EBADF` from now on, and no other file.
    unsafe {
        #[cfg(target_os = "linux")]
        {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
            libc::prctl(libc::PR_SET_NAME, c"pronto-child".as_ptr());
            for (setting, value) in [
                (c"/proc/self/oom_score_adj", "1000"),
                (c"/proc/self/coredump_filter", "0"),
            ] {
                let file = libc::open(setting.as_ptr(), libc::O_WRONLY);
                libc::write(file, value.as_ptr().cast(), value.len());
            }
            let close = |first: RawFd, last: RawFd| {
                first > last || libc::syscall(libc::SYS_close_range, first, last, 0) == 0
            };
            if close(0, kept - 1) && close(kept + 1, RawFd::MAX) {
                return;
            }
        }
        let most = libc::sysconf(libc::_SC_OPEN_MAX).clamp(1 << 10, 1 << 20) as RawFd;
        for descriptor in (0..most).filter(|&descriptor| descriptor != kept) {
            libc::close(descriptor);
        }
    }
}

/// The CPU time that a process has used, where the system tells.
pub fn cpu_time(pid: libc::pid_t) -> Option<Duration> {
    #[cfg(target_os = "linux")]
    // SAFETY: both outputs are valid for a write, and zeros are a valid time.
    unsafe {
        let (mut clock, mut time) = (0, std::mem::zeroed::<libc::timespec>());
        if libc::clock_getcpuclockid(pid, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
        {
            return Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
        }
    }
    _ = pid;
    None
}
