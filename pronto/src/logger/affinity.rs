//! Where the calling thread runs and may run. Outside Linux nothing is known and nothing is pinned.

#![allow(unsafe_code)]

pub(super) use system::{allowed, confine, current};

/// A logical CPU, by the kernel's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cpu(pub(super) usize);

#[cfg(all(target_os = "linux", not(pronto_portable)))]
mod system {
    use super::Cpu;
    use std::io;

    const WORD: usize = libc::c_ulong::BITS as usize;

    /// The kernel's largest configuration. `cpu_set_t` stops at 1,024.
    const MAX_CPUS: usize = 8192;

    type Mask = [libc::c_ulong; MAX_CPUS / WORD];

    #[inline]
    pub fn current() -> Option<Cpu> {
        // SAFETY: the call has no preconditions.
        usize::try_from(unsafe { libc::sched_getcpu() })
            .ok()
            .map(Cpu)
    }

    /// In ascending order. Empty if the kernel will not say.
    pub fn allowed() -> Vec<Cpu> {
        let mut mask: Mask = [0; _];
        // SAFETY: the kernel writes at most the size given. If it fails, the mask stays empty.
        unsafe { libc::sched_getaffinity(0, size_of::<Mask>(), mask.as_mut_ptr().cast()) };
        let words = mask
            .iter()
            .rposition(|&word| word != 0)
            .map_or(0, |last| last + 1);
        let is_set = |cpu: &usize| mask[cpu / WORD] >> (cpu % WORD) & 1 == 1;
        (0..words * WORD).filter(is_set).map(Cpu).collect()
    }

    /// Keeps the calling thread on `cpus`, which came from [`allowed`], if the kernel agrees.
    pub fn confine(cpus: &[Cpu]) {
        let mut mask: Mask = [0; _];
        for Cpu(cpu) in cpus {
            mask[cpu / WORD] |= 1 << (cpu % WORD);
        }
        // SAFETY: the kernel reads at most the size given.
        if unsafe { libc::sched_setaffinity(0, size_of::<Mask>(), mask.as_ptr().cast()) } != 0 {
            let error = io::Error::last_os_error();
            tracing::debug!(%error, ?cpus, "could not pin a thread");
        }
    }
}

#[cfg(not(all(target_os = "linux", not(pronto_portable))))]
mod system {
    use super::Cpu;

    pub fn current() -> Option<Cpu> {
        None
    }

    pub fn allowed() -> Vec<Cpu> {
        Vec::new()
    }

    pub fn confine(_: &[Cpu]) {}
}
