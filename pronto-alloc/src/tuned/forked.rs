//! A capture that needs no fault: a forked copy of the process sends the heap down a pipe.
//!
//! The kernel does the copying on write, so writers never wait for the reader. The price is a
//! longer pause, and no bound on the copies but the size of what has yet to be sent.

use std::ffi::{c_int, c_uint, c_void};
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::AsRawFd;
use std::vec;

use super::os::{self, HUGE_PAGE};
use crate::{Region, Shape, Twin};

pub struct Forked {
    _sender: Twin,
    pipe: PipeReader,
    /// What is still to come, in its order.
    chunks: vec::IntoIter<Region>,
    buffer: Vec<u8>,
}

impl Forked {
    /// Starts sending `shape` without the sorted `gaps`.
    ///
    /// # Safety
    /// The regions of `shape` are mapped.
    pub unsafe fn start(shape: &Shape, gaps: &[Region]) -> io::Result<Self> {
        let chunks = shape.regions.iter().flat_map(|whole| whole.cut(HUGE_PAGE));
        let chunks = Vec::from_iter(chunks.filter(|chunk| !chunk.is_within(gaps)));
        let longest = chunks.iter().map(|chunk| chunk.len).max().unwrap_or(0);
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(longest)?;
        let (pipe, inlet) = private_pipe()?;
        // SAFETY: `send` makes only system calls, and the copy has no other use for its heap.
        let sender = unsafe { Twin::spawn(|| send(&chunks, inlet.as_raw_fd())) }?;
        Ok(Self {
            _sender: sender,
            pipe,
            chunks: chunks.into_iter(),
            buffer,
        })
    }

    /// The next chunk, and the address of a copy that lasts until the next call.
    pub fn next(&mut self) -> io::Result<Option<(Region, usize)>> {
        let Some(&chunk) = self.chunks.as_slice().first() else {
            return Ok(None);
        };
        self.buffer.resize(chunk.len, 0);
        self.pipe.read_exact(&mut self.buffer)?;
        self.chunks.next();
        Ok(Some((chunk, self.buffer.as_ptr().expose_provenance())))
    }
}

/// A pipe that nothing can be printed into, even if the standard streams are closed.
fn private_pipe() -> io::Result<(PipeReader, PipeWriter)> {
    let (outlet, inlet) = io::pipe()?;
    if outlet.as_raw_fd().min(inlet.as_raw_fd()) <= libc::STDERR_FILENO {
        return private_pipe();
    }
    // SAFETY: the descriptor is open. A pipe that stays small is only slower.
    unsafe { libc::fcntl(inlet.as_raw_fd(), libc::F_SETPIPE_SZ, 1 << 20) };
    Ok((outlet, inlet))
}

/// It ends early once nobody reads, so it never outlives the program for long.
///
/// # Safety
/// This is the forked copy, and the chunks are mapped.
unsafe fn send(chunks: &[Region], pipe: c_int) {
    // SAFETY: the caller's promise: nothing here uses a descriptor or a chunk again.
    unsafe {
        close_all_but(pipe);
        for &chunk in chunks {
            let mut at = chunk.start;
            while at < chunk.end() {
                match libc::write(pipe, at as *const c_void, chunk.end() - at) {
                    ..=0 => return,
                    sent => at += sent as usize,
                }
            }
            // From now on the program changes this chunk without copying it.
            let _ = os::discard(chunk);
        }
    }
}

/// The copy must not keep the program's locks and sockets, or the pipe's other end.
///
/// # Safety
/// No other descriptor is used again.
unsafe fn close_all_but(kept: c_int) {
    // SAFETY: the caller's promise.
    unsafe {
        let close = |first: c_int, last: c_int| {
            libc::syscall(libc::SYS_close_range, first, last, 0 as c_uint) == 0
        };
        if !(close(0, kept - 1) && close(kept + 1, c_int::MAX)) {
            // Kernels before 5.9.
            let limit = libc::sysconf(libc::_SC_OPEN_MAX).min(1 << 20) as c_int;
            (0..limit)
                .filter(|&open| open != kept)
                .for_each(|open| _ = libc::close(open));
        }
    }
}
