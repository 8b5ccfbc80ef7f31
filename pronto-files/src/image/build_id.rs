//! The identity of the running program. Layouts of types hold only within one.
//!
//! It covers the executable and, if Pronto is in a shared library, that library. Each counts by
//! its GNU build id, or by its code and data if it has none.

#![allow(unsafe_code)]

use std::sync::OnceLock;

/// A hash that is equal only for runs of the same program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BuildId(pub u128);

impl BuildId {
    /// `None` where there are no images.
    pub fn current() -> Option<Self> {
        static CURRENT: OnceLock<Option<BuildId>> = OnceLock::new();
        *CURRENT.get_or_init(identify)
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
fn identify() -> Option<BuildId> {
    None
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
use elf::identify;

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod elf {
    use std::ffi::{CStr, OsStr, c_int, c_void};
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::FileExt;
    use std::{fs, io, slice};

    use libc::{Elf64_Phdr, PF_R, PF_W, PT_LOAD, PT_NOTE, dl_phdr_info};
    use xxhash_rust::xxh3::Xxh3;

    use super::BuildId;

    const NT_GNU_BUILD_ID: usize = 3;

    #[derive(Default)]
    struct Search {
        hash: Xxh3,
        modules: usize,
        unknown: bool,
    }

    pub fn identify() -> Option<BuildId> {
        let mut search = Search::default();
        // SAFETY: the callback takes the pointer for what it is, and only during this call.
        unsafe { libc::dl_iterate_phdr(Some(each_module), (&raw mut search).cast()) };
        (search.modules > 0 && !search.unknown).then(|| BuildId(search.hash.digest128()))
    }

    unsafe extern "C" fn each_module(
        info: *mut dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, and the pointer that `identify` gave it.
        let (search, base, headers) = unsafe {
            let headers = slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (&mut *search.cast::<Search>(), (*info).dlpi_addr, headers)
        };
        let of_type = |kind| headers.iter().filter(move |header| header.p_type == kind);
        let this_code = (identify as *const ()).addr() as u64;
        let is_ours = |header: &Elf64_Phdr| {
            this_code.wrapping_sub(base.wrapping_add(header.p_vaddr)) < header.p_memsz
        };
        // The executable comes first.
        search.modules += 1;
        if search.modules > 1 && !of_type(PT_LOAD).any(is_ours) {
            return 0;
        }
        // SAFETY: it is used on notes and read-only segments, which are mapped and never change.
        let bytes = |header: &Elf64_Phdr| unsafe {
            slice::from_raw_parts(
                base.wrapping_add(header.p_vaddr) as *const u8,
                header.p_filesz as usize,
            )
        };
        if let Some(id) =
            of_type(PT_NOTE).find_map(|header| find_id(bytes(header), header.p_align as usize))
        {
            search.hash.update(id);
            return 0;
        }
        let path = match search.modules {
            1 => c"/proc/self/exe",
            // SAFETY: the loader's name for a library is a string.
            _ => unsafe { CStr::from_ptr((*info).dlpi_name) },
        };
        for header in of_type(PT_LOAD) {
            // A constant that holds a pointer is in a writable segment, which the loader has changed.
            if header.p_flags & (PF_R | PF_W) == PF_R {
                search.hash.update(bytes(header));
            } else if let Ok(stored) = as_stored(path, header) {
                search.hash.update(&stored);
            } else {
                search.unknown = true;
            }
        }
        0
    }

    fn as_stored(path: &CStr, header: &Elf64_Phdr) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; header.p_filesz as usize];
        let file = fs::File::open(OsStr::from_bytes(path.to_bytes()))?;
        file.read_exact_at(&mut bytes, header.p_offset)
            .map(|()| bytes)
    }

    /// A note is three words (the lengths of its name and value, and its type), then both, aligned.
    fn find_id(mut notes: &[u8], align: usize) -> Option<&[u8]> {
        let align = align.max(4);
        loop {
            let word =
                |at: usize| Some(u32::from_le_bytes(*notes.get(at..)?.first_chunk()?) as usize);
            let (name_end, value_len, kind) = (12 + word(0)?, word(4)?, word(8)?);
            let value = name_end.next_multiple_of(align);
            // A short id is a label that someone chose, not a hash.
            if kind == NT_GNU_BUILD_ID && notes.get(12..name_end)? == b"GNU\0" && value_len >= 8 {
                return notes.get(value..value + value_len);
            }
            notes = notes.get((value + value_len).next_multiple_of(align)..)?;
        }
    }

    #[test]
    fn the_build_id_is_found_among_other_notes() {
        let note = |kind: u32, value: &[u8]| {
            [
                &4_u32.to_le_bytes(),
                &(value.len() as u32).to_le_bytes(),
                &kind.to_le_bytes(),
                b"GNU\0",
                value,
            ]
            .concat()
        };
        let notes = [note(1, &[9; 16]), note(3, b"12345678")].concat();
        assert_eq!(find_id(&notes, 4), Some(&b"12345678"[..]));
        assert_eq!(find_id(&notes[..notes.len() - 1], 4), None);
        assert_eq!(find_id(&note(3, b"1234"), 4), None);
    }
}
