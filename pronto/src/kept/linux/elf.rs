//! The executable of this process, as the loader has mapped it.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::{ptr, slice};

use libc::{Elf64_Phdr, PF_R, PT_DYNAMIC, PT_LOAD, dl_phdr_info};

const DT_NEEDED: usize = 1;
const DT_STRTAB: usize = 5;
const DT_RPATH: usize = 15;
const DT_INIT_ARRAY: usize = 25;
const DT_INIT_ARRAYSZ: usize = 27;
const DT_RUNPATH: usize = 29;

/// A function that runs before `main`. Only glibc gives its arguments a meaning.
pub type Constructor = extern "C" fn(usize, usize, usize);

/// The executable, which is never unmapped.
#[derive(Clone, Copy)]
pub struct Executable {
    base: usize,
    headers: &'static [Elf64_Phdr],
}

impl Executable {
    /// `None` if Pronto is in a shared library, and not in the executable.
    pub fn with_this_code() -> Option<Self> {
        unsafe extern "C" fn first(info: *mut dl_phdr_info, _: usize, out: *mut c_void) -> c_int {
            // SAFETY: the loader describes the executable first, and passes on the pointer below.
            unsafe {
                *out.cast() = Some(Executable {
                    base: (*info).dlpi_addr as usize,
                    headers: slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into()),
                });
            }
            1
        }
        let mut found: Option<Self> = None;
        // SAFETY: the callback takes the pointer for what it is, and only during this call.
        unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut found).cast()) };
        let this_code = (Self::with_this_code as *const ()).addr();
        found.filter(|found| found.segments().any(|it| it.contains(&this_code)))
    }

    fn place(self, header: &Elf64_Phdr) -> Range<usize> {
        let start = self.base.wrapping_add(header.p_vaddr as usize);
        start..start + header.p_filesz as usize
    }

    /// The addresses of what was loaded from the file and can be read.
    pub fn segments(self) -> impl Iterator<Item = Range<usize>> {
        self.segments_with(PF_R, 0)
    }

    /// Those of the segments that have the flags `all` and none of `none`.
    pub fn segments_with(self, all: u32, none: u32) -> impl Iterator<Item = Range<usize>> {
        (self.headers.iter())
            .filter(move |it| it.p_type == PT_LOAD && it.p_flags & (all | none) == all)
            .map(move |it| self.place(it))
    }

    /// Whether `head` is the start of the file that this was loaded from. It is not if a loader or
    /// an emulator was started with the program as its argument.
    pub fn starts_with(self, head: &[u8]) -> bool {
        const TABLE_AT: usize = std::mem::offset_of!(libc::Elf64_Ehdr, e_phoff);
        // SAFETY: program headers are plain numbers, with no padding.
        let table: &[u8] = unsafe {
            slice::from_raw_parts(self.headers.as_ptr().cast(), size_of_val(self.headers))
        };
        let at = head.get(TABLE_AT..).and_then(<[u8]>::first_chunk);
        let rest = at.and_then(|at| head.get(usize::from_ne_bytes(*at)..));
        rest.is_some_and(|rest| rest.starts_with(table))
    }

    /// The values of the loader's entries with this tag.
    fn dynamic(self, tag: usize) -> impl Iterator<Item = usize> {
        let section = self.headers.iter().find(|it| it.p_type == PT_DYNAMIC);
        let entries: &[[usize; 2]] = section.map_or(&[], |header| {
            let place = self.place(header);
            // SAFETY: the section is a mapped array of pairs, which is settled before any code runs.
            unsafe {
                slice::from_raw_parts(ptr::with_exposed_provenance(place.start), place.len() / 16)
            }
        });
        (entries.iter().take_while(|entry| entry[0] != 0))
            .filter(move |entry| entry[0] == tag)
            .map(|entry| entry[1])
    }

    /// Some loaders add the base to an entry, and some leave that to its reader.
    fn address(self, tag: usize) -> Option<usize> {
        let value = self.dynamic(tag).next()?;
        let is_mapped = |at: &usize| self.segments().any(|it| it.contains(at));
        [value, value.wrapping_add(self.base)]
            .into_iter()
            .find(is_mapped)
    }

    /// Whether it looks for libraries near its own file, which for a kept build is in the store.
    pub fn loads_from_its_folder(self) -> bool {
        let names = [DT_NEEDED, DT_RPATH, DT_RUNPATH].into_iter();
        names.flat_map(|tag| self.dynamic(tag)).any(|offset| {
            self.address(DT_STRTAB).is_none_or(|table| {
                // SAFETY: these entries are offsets of strings in the table.
                let name = unsafe { CStr::from_ptr(ptr::with_exposed_provenance(table + offset)) };
                name.to_string_lossy().contains("ORIGIN")
            })
        })
    }

    /// Its constructors, in the order in which they run. One with a fixed address and no loader
    /// does not list them.
    pub fn constructors(self) -> &'static [Option<Constructor>] {
        match (
            self.address(DT_INIT_ARRAY),
            self.dynamic(DT_INIT_ARRAYSZ).next(),
        ) {
            // SAFETY: that is what the two entries describe, and the array has been relocated.
            (Some(start), Some(bytes)) => unsafe {
                slice::from_raw_parts(ptr::with_exposed_provenance(start), bytes / 8)
            },
            _ => &[],
        }
    }
}

/// Whether this process has rights that whoever started it may lack: it is set-uid or set-gid, has
/// file capabilities, or acts as another user.
pub fn is_privileged() -> bool {
    use rustix::process::{getegid, geteuid, getgid, getuid};
    // SAFETY: it only reads what the kernel passed to the process.
    let is_secure = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    is_secure || getuid() != geteuid() || getgid() != getegid()
}

/// The path that was given to `exec`.
pub fn started_as() -> &'static [u8] {
    // SAFETY: the value is absent, or a string at the top of the first stack, which stays.
    unsafe {
        match libc::getauxval(libc::AT_EXECFN) as usize {
            0 => &[],
            path => CStr::from_ptr(ptr::with_exposed_provenance(path)).to_bytes(),
        }
    }
}
