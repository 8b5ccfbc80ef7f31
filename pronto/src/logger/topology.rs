//! Which CPUs loggers and pinned workers get. Only CPUs that the store's opener may use are chosen.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::{fs, thread};

use parking_lot::Mutex;

use super::affinity::{self, Cpu};

/// The allowed CPUs that share one physical core. Never empty.
type Core = Vec<Cpu>;

/// How many pinned workers each CPU has.
type Loads = BTreeMap<Cpu, usize>;

/// For the whole process, so that the workers of different stores do not pile up.
static LOADS: Mutex<Loads> = Mutex::new(Loads::new());

thread_local! {
    static PIN: OnceCell<Pin> = const { OnceCell::new() };
}

/// A pinned worker's share of [`LOADS`].
struct Pin {
    cpu: Option<Cpu>,
    /// What the worker chose among. A store that it opens later gets these, not just its one CPU.
    among: Cpus,
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Some(cpu) = self.cpu {
            LOADS.lock().entry(cpu).and_modify(|load| *load -= 1);
        }
    }
}

/// The CPUs that a store may use.
#[derive(Clone)]
pub(super) struct Cpus {
    /// How many threads can run at once, which a container's quota may lower.
    pub(super) parallelism: usize,
    allowed: Arc<[Cpu]>,
    /// Read on first use, as most stores never pin anything.
    cores: Arc<OnceLock<Vec<Core>>>,
}

impl Cpus {
    pub(super) fn of_this_thread() -> Self {
        let before_pin = PIN.try_with(|pin| pin.get().map(|pin| pin.among.clone()));
        before_pin.ok().flatten().unwrap_or_else(|| Self {
            parallelism: thread::available_parallelism().map_or(1, usize::from),
            allowed: affinity::allowed().into(),
            cores: Arc::default(),
        })
    }

    fn cores(&self) -> &[Core] {
        let sysfs = Path::new("/sys/devices/system/cpu");
        self.cores.get_or_init(|| read_cores(sysfs, &self.allowed))
    }

    /// Where a logger should run, given where its only worker does: on that CPU's siblings, which
    /// share its caches, or else anywhere but on that CPU.
    pub(super) fn for_logger(&self, worker: Option<Cpu>) -> Vec<Cpu> {
        let Some(worker) = worker else {
            return self.allowed.to_vec();
        };
        let core = self.cores().iter().find(|core| core.contains(&worker));
        [core.map_or(&[][..], Vec::as_slice), &self.allowed]
            .map(|cpus| Vec::from_iter(cpus.iter().copied().filter(|&cpu| cpu != worker)))
            .into_iter()
            .find(|others| !others.is_empty())
            .unwrap_or_else(|| self.allowed.to_vec())
    }

    /// The first CPU of the core with the fewest workers. Its siblings are left to loggers.
    fn for_worker(&self, loads: &Loads) -> Option<Cpu> {
        let load = |core: &&Core| core.iter().filter_map(|cpu| loads.get(cpu)).sum::<usize>();
        self.cores().iter().min_by_key(load).map(|core| core[0])
    }

    /// Pins the calling thread, unless that has been done or the thread is ending.
    #[inline]
    pub(super) fn pin_this_worker(&self) {
        let _ = PIN.try_with(|pin| _ = pin.get_or_init(|| self.pin()));
    }

    #[cold]
    fn pin(&self) -> Pin {
        let mut loads = LOADS.lock();
        let cpu = self.for_worker(&loads);
        if let Some(cpu) = cpu {
            *loads.entry(cpu).or_default() += 1;
            drop(loads);
            affinity::confine(&[cpu]);
        }
        let among = self.clone();
        Pin { cpu, among }
    }
}

/// Groups `allowed` by physical core. A CPU that sysfs does not describe is a core of its own.
fn read_cores(sysfs: &Path, allowed: &[Cpu]) -> Vec<Core> {
    let mut cores = BTreeMap::<Cpu, Core>::new();
    for &cpu in allowed {
        let path = sysfs.join(format!("cpu{}/topology/thread_siblings_list", cpu.0));
        // Siblings all have the same ascending list, like `2,10` or `4-7`, so its head names the core.
        let list = fs::read_to_string(path).unwrap_or_default();
        let head = list.trim().split([',', '-']).next();
        let name = head.and_then(|head| head.parse().ok()).map_or(cpu, Cpu);
        cores.entry(name).or_default().push(cpu);
    }
    cores.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPLIT: &[&str] = &["0,3", "1,4", "2,5", "0,3", "1,4", "2,5"];
    /// One core with four threads, one with two and one with a single thread.
    const MIXED: &[&str] = &["0-3", "0-3", "0-3", "0-3", "4-5", "4-5", "6"];

    fn machine(sibling_lists: &[&str], allowed: &[usize]) -> Cpus {
        let sysfs = tempfile::tempdir().unwrap();
        for (cpu, list) in sibling_lists.iter().enumerate() {
            let folder = sysfs.path().join(format!("cpu{cpu}/topology"));
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("thread_siblings_list"), format!("{list}\n")).unwrap();
        }
        let allowed: Arc<[Cpu]> = allowed.iter().copied().map(Cpu).collect();
        let cores = Arc::new(read_cores(sysfs.path(), &allowed).into());
        Cpus {
            parallelism: allowed.len(),
            allowed,
            cores,
        }
    }

    fn logger_of(cpus: &Cpus, worker: usize) -> Vec<usize> {
        cpus.for_logger(Some(Cpu(worker)))
            .iter()
            .map(|cpu| cpu.0)
            .collect()
    }

    #[test]
    fn a_logger_takes_its_workers_sibling_however_cpus_are_numbered() {
        let split = machine(SPLIT, &[0, 1, 2, 3, 4, 5]);
        assert_eq!(logger_of(&split, 1), [4]);
        assert_eq!(logger_of(&split, 5), [2]);
        let mixed = machine(MIXED, &[0, 1, 2, 3, 4, 5, 6]);
        assert_eq!(logger_of(&mixed, 2), [0, 1, 3]);
        assert_eq!(logger_of(&mixed, 4), [5]);
        assert_eq!(logger_of(&mixed, 6), [0, 1, 2, 3, 4, 5]);
    }

    #[test]
    fn a_logger_stays_within_the_allowed_cpus() {
        let cpus = machine(SPLIT, &[1, 2, 5]);
        assert_eq!(logger_of(&cpus, 1), [2, 5]);
        assert_eq!(logger_of(&cpus, 0), [1, 2, 5]);
        assert_eq!(cpus.for_logger(None), [Cpu(1), Cpu(2), Cpu(5)]);
        assert_eq!(logger_of(&machine(SPLIT, &[4]), 4), [4]);
    }

    #[test]
    fn a_missing_or_garbled_topology_means_no_siblings() {
        assert_eq!(logger_of(&machine(&["", "x-"], &[0, 1, 2]), 1), [0, 2]);
    }

    #[test]
    fn workers_fill_every_physical_core_before_sharing_one() {
        let cpus = machine(MIXED, &[1, 2, 3, 4, 5, 6]);
        let mut loads = Loads::new();
        let chosen = [(); 5].map(|()| {
            let cpu = cpus.for_worker(&loads).unwrap();
            *loads.entry(cpu).or_default() += 1;
            cpu.0
        });
        assert_eq!(chosen, [1, 4, 6, 1, 4]);
    }
}
