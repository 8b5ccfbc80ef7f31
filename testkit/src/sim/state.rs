//! All that a simulated disk holds, and the copies of it that crashes leave.

use super::content::{Content, Status};
use super::names::Names;
use super::{Device, Fault, SimDisk, Site, Step};
use fastrand::Rng;
use pronto_files::storage::Pacing;
use pronto_files::storage::tree::{Locks, locked};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

type Hook = Arc<dyn Fn(&SimDisk, Step) + Send + Sync>;

/// A file, under whatever name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(u64);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Crash {
    PowerCut,
    ProcessKill,
}

/// An armed fault.
#[derive(Clone, Copy)]
pub(super) struct Outage {
    pub(super) from: u64,
    pub(super) fault: Fault,
    pub(super) lasts: bool,
}

/// A write whose hook is running.
pub(super) struct ComingWrite {
    pub(super) file: FileId,
    pub(super) offset: usize,
    pub(super) bytes: Vec<u8>,
}

pub(super) struct State {
    pub(super) device: Device,
    pub(super) names: Names,
    pub(super) files: BTreeMap<FileId, Content>,
    pub(super) locks: Locks,
    pub(super) capacity: Option<u64>,
    pub(super) pacing: Option<Pacing>,
    pub(super) steps: u64,
    pub(super) hook: Option<Hook>,
    /// By step number.
    pub(super) coming_writes: BTreeMap<u64, ComingWrite>,
    pub(super) outage: Option<Outage>,
    pub(super) failures: u64,
    pub(super) sites: Arc<Mutex<BTreeSet<Site>>>,
    pub(super) ignored: Vec<Site>,
    pub(super) omissions: u64,
    /// Two generators, so that drawing crash states does not change how the workload fails.
    pub(super) fault_rng: Rng,
    crash_rng: Rng,
}

impl State {
    pub(super) fn new(device: Device, seed: u64) -> Self {
        let mut crash_rng = Rng::with_seed(seed);
        Self {
            device,
            names: Names::default(),
            files: BTreeMap::new(),
            locks: Locks::default(),
            capacity: None,
            pacing: None,
            steps: 0,
            hook: None,
            coming_writes: BTreeMap::new(),
            outage: None,
            failures: 0,
            sites: Arc::default(),
            ignored: Vec::new(),
            omissions: 0,
            fault_rng: crash_rng.fork(),
            crash_rng,
        }
    }

    pub(super) fn unused_id(&self) -> FileId {
        FileId(
            self.files
                .last_key_value()
                .map_or(0, |(last, _)| last.0 + 1),
        )
    }

    pub(super) fn content(&mut self, file: FileId) -> &mut Content {
        self.files.entry(file).or_default()
    }

    pub(super) fn used(&self) -> u64 {
        let files = self.names.paths().into_iter();
        files.map(|(_, file)| self.files[&file].len() as u64).sum()
    }

    /// The greatest length that the capacity allows `file`.
    pub(super) fn room_for(&self, file: FileId) -> usize {
        self.capacity.map_or(usize::MAX, |capacity| {
            let free = capacity.saturating_sub(self.used()) as usize;
            self.files[&file].len().saturating_add(free)
        })
    }

    pub(super) fn fault_for(&mut self, step: Step) -> Result<(), Fault> {
        let strikes = |it: &Outage| step.number >= it.from && it.fault.can_strike(step.action);
        let Some(outage) = self.outage.filter(strikes) else {
            return Ok(());
        };
        self.outage = outage.lasts.then_some(outage);
        self.failures += 1;
        Err(outage.fault)
    }

    /// Notes `site`, and says whether its call is to have any effect.
    pub(super) fn heeds(&mut self, site: Site) -> bool {
        locked(&self.sites).insert(site);
        let is_ignored = self.ignored.contains(&site);
        self.omissions += u64::from(is_ignored);
        !is_ignored
    }

    pub(super) fn after(&mut self, crash: Crash) -> Self {
        let rng = &mut self.crash_rng;
        let mut next = Self::new(self.device, rng.u64(..));
        next.capacity = self.capacity;
        next.pacing = self.pacing;
        next.sites = self.sites.clone();
        next.ignored = self.ignored.clone();
        next.names = match crash {
            Crash::PowerCut => self.names.after_power_cut(Luck::draw(rng)),
            Crash::ProcessKill => self.names.clone(),
        };
        for file in next.names.reachable() {
            let content = match crash {
                Crash::PowerCut => self.files[&file].after_power_cut(self.device, Luck::draw(rng)),
                Crash::ProcessKill => self.files[&file].after_process_kill(),
            };
            next.files.insert(file, content);
        }
        for write in self
            .coming_writes
            .values()
            .filter(|_| crash == Crash::ProcessKill)
        {
            if let Some(content) = next.files.get_mut(&write.file).filter(|_| rng.bool()) {
                let done = &write.bytes[..rng.usize(..=write.bytes.len())];
                content.write(write.offset, done, Status::Dirty);
            }
        }
        next
    }
}

/// The dice for one file's writes, or for all names, at one power cut.
///
/// Even odds would almost never keep or lose nearly everything, and many bugs need just that.
pub(super) struct Luck<'a> {
    rng: &'a mut Rng,
    /// Out of 16.
    odds: u8,
}

impl<'a> Luck<'a> {
    fn draw(rng: &'a mut Rng) -> Self {
        let odds = [0, 2, 8, 8, 14, 16][rng.usize(..6)];
        Self { rng, odds }
    }

    pub(super) fn keeps(&mut self) -> bool {
        self.rng.u8(..16) < self.odds
    }

    pub(super) fn tears(&mut self) -> bool {
        (1..16).contains(&self.odds) && self.rng.u8(..4) == 0
    }

    /// How many of `changes` successive changes last.
    pub(super) fn version(&mut self, changes: usize) -> usize {
        if changes == 0 || self.keeps() {
            changes
        } else if self.odds == 0 {
            0
        } else {
            self.rng.usize(..changes)
        }
    }

    /// Says, word after word, which of a torn write last. They come in runs.
    pub(super) fn tear(&mut self) -> impl FnMut() -> bool {
        let (mut keeps, run) = (self.rng.bool(), 2 << self.rng.u8(..6));
        move || {
            keeps ^= self.rng.u8(..run) == 0;
            keeps
        }
    }
}
