//! The system calls behind heaps. None allocates, and all but those that read a file are safe
//! in a signal handler.

use std::arch::asm;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{io, ptr};

use crate::{PAGE, Region};

pub const HUGE_PAGE: usize = 2 << 20;

fn check(result: c_int) -> io::Result<()> {
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

fn map_with(region: Region, flags: c_int) -> io::Result<Region> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: no caller passes `MAP_FIXED`, so no existing mapping is touched.
    let start = unsafe {
        libc::mmap(
            region.start as *mut c_void,
            region.len,
            access,
            flags,
            -1,
            0,
        )
    };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    Ok(Region {
        start: start as usize,
        ..region
    })
}

/// Maps zeros wherever there is room.
pub fn map_anywhere(len: usize) -> io::Result<Region> {
    map_with(Region { start: 0, len }, libc::MAP_NORESERVE)
}

/// The kind of pages behind a mapping.
#[derive(Clone, Copy)]
pub enum Backing {
    Ordinary,
    /// The administrator's pool of huge pages.
    Reserved,
}

/// Maps zeros at exactly `region`, or fails with `AddrInUse` if any of it is mapped.
pub fn map_at(region: Region, backing: Backing) -> io::Result<()> {
    let pool = match backing {
        Backing::Ordinary => 0,
        Backing::Reserved => libc::MAP_HUGETLB | libc::MAP_HUGE_2MB,
    };
    match map_with(region, libc::MAP_FIXED_NOREPLACE | pool) {
        Ok(mapped) if mapped == region => match backing {
            Backing::Ordinary => Ok(()),
            // SAFETY: the mapping was made just now and is unused.
            Backing::Reserved => unsafe { populate_or_unmap(region) },
        },
        Ok(elsewhere) => {
            // Kernels before 4.17 take the address as a hint.
            // SAFETY: the mapping was made just now and is unused.
            unsafe { unmap(elsewhere) };
            Err(io::ErrorKind::AddrInUse.into())
        }
        Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {
            Err(io::ErrorKind::AddrInUse.into())
        }
        Err(error) => Err(error),
    }
}

/// Takes every page of a mapping now, or gives the mapping up.
///
/// A cgroup's limit on the reserved pool may be checked only at the first touch, with `SIGBUS`.
/// Kernels before 5.14 cannot be asked, so there this always fails.
///
/// # Safety
/// The region is ours and nothing uses it yet.
unsafe fn populate_or_unmap(region: Region) -> io::Result<()> {
    let start = region.start as *mut c_void;
    // SAFETY: this advice changes no contents.
    check(unsafe { libc::madvise(start, region.len, libc::MADV_POPULATE_WRITE) })
        // SAFETY: the caller's promise.
        .inspect_err(|_| unsafe { unmap(region) })
}

/// # Safety
/// The region is ours and nothing will use it again.
pub unsafe fn unmap(region: Region) {
    // SAFETY: the caller's promise. A failure only leaks the mapping.
    unsafe { libc::munmap(region.start as *mut c_void, region.len) };
}

/// Gives the pages back to the system; on success they read as zeros.
///
/// # Safety
/// The region is ours and nobody needs its contents.
pub unsafe fn discard(region: Region) -> io::Result<()> {
    // SAFETY: the caller's promise.
    check(unsafe { libc::madvise(region.start as *mut c_void, region.len, libc::MADV_DONTNEED) })
}

/// Makes the pages resident, if the kernel can and they are writable.
pub fn prefault(region: Region) {
    let start = region.start as *mut c_void;
    // SAFETY: this advice changes no contents, and fails where nothing writable is mapped.
    unsafe { libc::madvise(start, region.len, libc::MADV_POPULATE_WRITE) };
}

/// Asks for transparent huge pages, and says whether the kernel took note.
pub fn prefer_huge_pages(region: Region) -> bool {
    // SAFETY: this advice changes no contents.
    unsafe { libc::madvise(region.start as *mut c_void, region.len, libc::MADV_HUGEPAGE) == 0 }
}

/// The kernel's list of this process's pages. `mincore` would be simpler, but systemd's usual filter
/// of system calls kills for it.
pub struct PageMap(File);

impl PageMap {
    pub fn open() -> io::Result<Self> {
        File::open("/proc/self/pagemap").map(Self)
    }

    /// Whether every small page of a huge page's place is in memory, and shared with nobody.
    pub fn is_all_ours(&self, page: Region) -> bool {
        const PRESENT_AND_EXCLUSIVE: u64 = 1 << 63 | 1 << 56;
        let mut entries = [[0; 8]; HUGE_PAGE / PAGE];
        let offset = (page.start / PAGE * 8) as u64;
        let is_ours = |&entry: &[u8; 8]| !u64::from_ne_bytes(entry) & PRESENT_AND_EXCLUSIVE == 0;
        let read = self.0.read_exact_at(entries.as_flattened_mut(), offset);
        read.is_ok() && entries.iter().all(is_ours)
    }
}

/// Puts small pages together into a huge one, if the kernel can. It fills any that are missing.
pub fn collapse(page: Region) {
    const MADV_COLLAPSE: c_int = 25;
    // `EAGAIN` means that the kernel had one of the pages in hand just then.
    for _ in 0..3 {
        // SAFETY: this advice changes no contents.
        match check(unsafe { libc::madvise(page.start as *mut c_void, page.len, MADV_COLLAPSE) }) {
            Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => nap(),
            _ => return,
        }
    }
}

/// Whether transparent huge pages are switched on. The advice succeeds even when they are not.
pub fn offers_huge_pages() -> bool {
    use std::io::Read;
    let mut setting = [0; 64];
    File::open("/sys/kernel/mm/transparent_hugepage/enabled")
        .and_then(|mut file| file.read(&mut setting))
        .is_ok_and(|_| !setting.windows(7).any(|word| word == b"[never]"))
}

/// # Safety
/// The region is a heap's, and the fault handler is ready for writes to it.
pub unsafe fn protect(region: Region) -> io::Result<()> {
    // SAFETY: the caller's promise.
    check(unsafe { libc::mprotect(region.start as *mut c_void, region.len, libc::PROT_READ) })
}

/// Makes part of a heap writable, and says whether that worked.
pub fn unprotect(region: Region) -> bool {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: heaps are meant to be writable, and no contents change.
    unsafe { libc::mprotect(region.start as *mut c_void, region.len, access) == 0 }
}

/// Copies memory as the processor sees it. Unlike a copy in Rust, this yields initialised bytes
/// from padding, and may read beside another thread's references or writes.
///
/// # Safety
/// `from` is mapped, and `to` has room for it and is used by nobody else.
pub unsafe fn copy_raw(from: Region, to: usize) {
    // SAFETY: the caller's promise. The direction flag is clear on entry to an `asm!` block.
    unsafe {
        asm!(
            "rep movsb",
            inout("rsi") from.start => _,
            inout("rdi") to => _,
            inout("rcx") from.len => _,
            options(nostack, preserves_flags),
        );
    }
}

/// Sleeps for a fraction of the time that copying a huge page takes.
pub fn nap() {
    let time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 20_000,
    };
    // SAFETY: `time` is valid and the remainder is optional.
    unsafe { libc::nanosleep(&time, ptr::null_mut()) };
}

/// Milliseconds on the monotonic clock.
pub fn millis() -> i64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is valid for writing.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_whose_first_touch_would_raise_sigbus_is_refused() {
        // A page past the end of a file faults as one past a cgroup's limit does.
        // SAFETY: the name is a C string, the kernel picks the address, and the file is ours.
        let start = unsafe {
            let empty = libc::memfd_create(c"empty".as_ptr(), libc::MFD_CLOEXEC);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let start = libc::mmap(ptr::null_mut(), PAGE, access, libc::MAP_SHARED, empty, 0);
            libc::close(empty);
            start
        };
        assert_ne!(start, libc::MAP_FAILED);
        let (start, len) = (start as usize, PAGE);
        // SAFETY: the mapping is unused.
        assert!(unsafe { populate_or_unmap(Region { start, len }) }.is_err());
    }
}
