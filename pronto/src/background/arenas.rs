//! Keeps Pronto's threads from using up a limited address space.
//!
//! Glibc reserves 64 MiB of addresses for each thread that allocates. A store's own threads would
//! take all of `ulimit -v 400000`, and whichever allocation came next would abort the program.

#![allow(unsafe_code)]

/// Under a low limit, has threads share as many arenas as fit into an eighth of it, unless the
/// environment sets their number.
pub fn fit_to_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        const ARENA: u64 = 64 << 20;
        let arenas = pronto_files::storage::address_limit() / 8 / ARENA;
        if arenas < 8 && std::env::var_os("MALLOC_ARENA_MAX").is_none() {
            // SAFETY: it takes no pointer, and changes only how later threads get an arena.
            unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas.max(1) as libc::c_int) };
        }
    }
}
