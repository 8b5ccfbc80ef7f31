//! Where the calling thread runs and may run. Outside Linux nothing is known and nothing is pinned.

#![allow(unsafe_code)]

pub(super) use system::{allowed, confine, current};

/// A logical CPU, by the kernel's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cpu(pub(super) usize);

#[cfg(all(target_os = "linux", not(pronto_portable)))]
mod system {
    use super::Cpu;
    use parking_lot::Mutex;
    use pronto_alloc::Twin;
    use std::collections::BTreeMap;
    use std::{fs, io};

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
        if !may_ask(cpus) {
            tracing::debug!(?cpus, "a seccomp filter forbids pinning a thread");
        } else if !ask(cpus) {
            let error = io::Error::last_os_error();
            tracing::debug!(%error, ?cpus, "could not pin a thread");
        }
    }

    fn ask(cpus: &[Cpu]) -> bool {
        if let [Cpu(id)] = *cpus
            && id < libc::CPU_SETSIZE as usize
        {
            return core_affinity::set_for_current(core_affinity::CoreId { id });
        }
        let mut mask: Mask = [0; _];
        for Cpu(cpu) in cpus {
            mask[cpu / WORD] |= 1 << (cpu % WORD);
        }
        // SAFETY: the kernel reads at most the size given.
        unsafe { libc::sched_setaffinity(0, size_of::<Mask>(), mask.as_ptr().cast()) == 0 }
    }

    /// Whether this thread would live through [`ask`]. A seccomp filter may kill for it, and cannot
    /// be read, so a forked copy of the process goes first: once, unless filters are added.
    fn may_ask(cpus: &[Cpu]) -> bool {
        /// By the number of filters.
        static VERDICTS: Mutex<BTreeMap<u32, bool>> = Mutex::new(BTreeMap::new());
        let _outside = pronto_alloc::outside();
        let Ok(status) = fs::read("/proc/thread-self/status") else {
            return false;
        };
        let status = String::from_utf8_lossy(&status);
        let field = |name: &str| {
            let text = status.lines().find_map(|line| line.strip_prefix(name))?;
            text.trim().parse::<u32>().ok()
        };
        // Kernels before 5.9 tell only whether there are any.
        let filters = field("Seccomp_filters:").or_else(|| field("Seccomp:"));
        let Some(filters @ 1..) = filters else {
            return true;
        };
        // SAFETY: the copy makes one system call.
        let try_it = || unsafe { Twin::spawn(|| _ = ask(cpus)) }.is_ok_and(Twin::survives);
        *VERDICTS.lock().entry(filters).or_insert_with(try_it)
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
