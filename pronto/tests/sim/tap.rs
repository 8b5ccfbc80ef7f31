//! Watches the steps of a disk: draws crash states before them, and arms the faults of a script.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use pronto_testkit::sim::{Action, Fault, SimDisk, Step};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    PowerCut,
    Kill,
}

impl Cause {
    pub fn strike(self, disk: &SimDisk) -> SimDisk {
        match self {
            Self::PowerCut => disk.power_cut(),
            Self::Kill => disk.process_kill(),
        }
    }
}

/// A disk as a crash left it.
pub struct Wreck {
    pub disk: SimDisk,
    pub cause: Cause,
    /// The step that was next. `None` between two acts.
    pub before: Option<Step>,
}

/// Which crash states to draw.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Draw {
    Nothing,
    BetweenActs,
    /// Also before one in this many of the steps that change the disk.
    Steps(u32),
    /// Between acts, and before the steps that closely follow a sync that the disk ignored.
    AfterOmission,
}

pub struct Tap {
    pub rng: Rng,
    pub draw: Draw,
    pub wrecks: Vec<Wreck>,
    /// The kind of step that is to fail, and how many of them succeed first.
    pub breaking: Option<(Action, u8)>,
    /// A fault, and the places in `trace` at which it strikes. It outlasts a restart.
    pub outage: Option<(Fault, Range<usize>)>,
    /// How many steps were made to fail.
    pub failures: u64,
    /// Every step so far.
    pub trace: Vec<Action>,
    /// The disk's count of omissions, and how many steps have changed it since that rose.
    last_omission: (u64, u32),
}

impl Tap {
    pub fn new(draw: Draw, seed: u64) -> Arc<Mutex<Self>> {
        let (wrecks, breaking, outage, failures, trace, last_omission) = Default::default();
        Arc::new(Mutex::new(Self {
            rng: Rng::with_seed(seed),
            draw,
            wrecks,
            breaking,
            outage,
            failures,
            trace,
            last_omission,
        }))
    }

    pub fn attach(tap: &Arc<Mutex<Self>>, disk: &SimDisk) {
        let tap = tap.clone();
        disk.before_each_step(move |disk, step| tap.lock().before(disk, step));
    }

    pub fn is_armed(&self) -> bool {
        self.breaking.is_some() || self.outage.is_some()
    }

    fn before(&mut self, disk: &SimDisk, step: Step) {
        let broken = self.breaking.take_if(|(action, spared)| {
            *action == step.action && spared.checked_sub(1).map(|left| *spared = left).is_none()
        });
        let broken = broken.map(|_| Fault::Io);
        let outage = self.outage.clone().filter(|(fault, steps)| {
            steps.contains(&self.trace.len()) && fault.can_strike(step.action)
        });
        if let Some(fault) = broken.or(outage.map(|(fault, _)| fault)) {
            disk.fail_once(step.number, fault);
            self.failures += 1;
        }
        self.trace.push(step.action);
        if step.action.changes_disk() && self.wants_crash(disk) {
            self.crash(disk, Some(step));
        }
    }

    fn wants_crash(&mut self, disk: &SimDisk) -> bool {
        match self.draw {
            Draw::Nothing | Draw::BetweenActs => false,
            Draw::Steps(one_in) => self.rng.u32(..one_in) == 0,
            Draw::AfterOmission => {
                let ((seen, since), omissions) = (self.last_omission, disk.omissions());
                self.last_omission = (omissions, if omissions == seen { since + 1 } else { 0 });
                omissions > 0 && self.last_omission.1 < 8
            }
        }
    }

    pub fn crash(&mut self, disk: &SimDisk, before: Option<Step>) {
        let causes = [Cause::PowerCut, Cause::Kill];
        // A kill leaves the most for the next process to mind just before a sync.
        let kills = before.is_none_or(|step| matches!(step.action, Action::Sync | Action::SyncDir));
        let count = 1 + usize::from(kills || self.rng.u8(..4) == 0);
        let wreck = |&cause: &Cause| Wreck {
            disk: cause.strike(disk),
            cause,
            before,
        };
        self.wrecks.extend(causes[..count].iter().map(wreck));
    }
}
