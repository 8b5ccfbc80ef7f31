//! Workloads: the settings of a store and what is done to it, written out or drawn from a seed.

use fastrand::Rng;
use pronto::{Durability, Logging, Options, Snapshots, Store};
use pronto_testkit::sim::{Action, Device, SimDisk};

use crate::book::Method::{self, *};
use crate::model::NAMES;

/// Two of these overflow a first segment.
const LARGE: usize = 20_000;
/// Larger than a first segment, and streamed.
const HUGE: usize = 40_000;
/// A state of this size is checkpointed by a forked child.
const BALLAST: usize = 530_000;

/// A method, and the length of its argument.
#[derive(Clone, Copy, Debug)]
pub struct Call(pub Method, pub usize);

/// One thing that a program does, or that happens to it. Each opens or creates what it needs.
#[derive(Clone, Copy, Debug)]
pub enum Act {
    /// Turns to the object of this index.
    Use(usize),
    /// Opens every object that exists.
    Open,
    Do(Method, usize),
    Batch([Call; 2]),
    /// A concurrent call, inside which another thread makes a whole one. These are their lengths.
    Overlap(usize, usize),
    Sync,
    Background,
    /// As `Background`, with a call from another thread while a checkpoint is on its way.
    BusyBackground,
    Snapshot,
    Checkpoint,
    Remove,
    /// Converts the object with `Store::migrate`.
    Migrate,
    /// Kills the process, and opens the object as the version that has a `from`.
    Upgrade,
    Backup,
    /// Reads the object through a second, read-only store under `Power`.
    Peek,
    Close,
    Drop,
    Kill,
    PowerCut,
    /// Fails a step of this kind with `EIO`, after sparing this many.
    Break(Action, u8),
    /// Closes the store, and flips a bit in a checkpoint.
    Rot,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub device: Device,
    pub durability: Durability,
    pub logging: Logging,
    pub snapshots: Snapshots,
    pub keep_calls: u64,
}

impl Setup {
    pub const PLAIN: Self = Self {
        device: Device::Block,
        durability: Durability::Process,
        logging: Logging::Sync,
        snapshots: Snapshots::Manual,
        keep_calls: 0,
    };

    /// Every four numbers in a row give each pair of device and durability.
    pub fn number(number: u64, rng: &mut Rng) -> Self {
        Self {
            device: [Device::Block, Device::Pmem][(number / 2 % 2) as usize],
            durability: [Durability::Process, Durability::Power][(number % 2) as usize],
            logging: [Logging::Sync, Logging::Async][rng.usize(..2)],
            snapshots: [Snapshots::Manual, Snapshots::Auto, Snapshots::AfterCalls(3)]
                [rng.usize(..3)],
            keep_calls: [0, 0, 4][rng.usize(..3)],
        }
    }

    pub fn calls_are_durable(self) -> bool {
        self.durability == Durability::Power || self.device == Device::Pmem
    }

    pub fn options(self, disk: &SimDisk) -> Options {
        Store::options()
            .durability(self.durability)
            .logging(self.logging)
            .snapshots(self.snapshots)
            .keep_calls(self.keep_calls)
            .simulated(disk.clone())
    }
}

#[derive(Clone, Debug)]
pub struct Script {
    pub setup: Setup,
    pub acts: Vec<Act>,
}

impl Script {
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        Self {
            setup: Setup::number(seed, rng),
            acts: (0..24).map(|_| random_act(rng)).collect(),
        }
    }
}

fn random_call(rng: &mut Rng) -> Call {
    let method = [Write, Write, Write, Stamp, Stamp, Share, Share, Blot][rng.usize(..8)];
    let len = match rng.u8(..16) {
        0 => HUGE,
        1 | 2 => LARGE,
        3..7 => rng.usize(..3000),
        _ => rng.usize(..100),
    };
    Call(method, len)
}

fn random_act(rng: &mut Rng) -> Act {
    use Act::*;
    let Call(method, len) = random_call(rng);
    let faulty = [Action::Sync, Action::Sync, Action::SyncDir, Action::Write];
    let rare = [
        Remove, Migrate, Upgrade, Backup, Close, Drop, Kill, PowerCut, Rot,
    ];
    match rng.u8(..32) {
        0..13 => Do(method, len),
        13 | 14 => Batch([Call(method, len), random_call(rng)]),
        15 => Overlap(len, random_call(rng).1),
        16 | 17 => Use(rng.usize(..NAMES.len())),
        18..21 => Background,
        21 => Sync,
        22 | 23 => Snapshot,
        24 => Checkpoint,
        25 => Break(
            faulty[rng.usize(..faulty.len())],
            rng.u8(..8) / 2 * rng.u8(..3),
        ),
        _ => rare[rng.usize(..rare.len())],
    }
}

/// Short scripts that between them reach every sync and fence, whatever the seed.
pub fn tours() -> Vec<Script> {
    use Act::*;
    let plain = Setup::PLAIN;
    let power = Setup {
        durability: Durability::Power,
        ..plain
    };
    let logger = Setup {
        logging: Logging::Async,
        ..power
    };
    let pmem = Setup {
        device: Device::Pmem,
        logging: Logging::Async,
        ..plain
    };
    let (small, large) = (Do(Stamp, 40), Do(Write, LARGE));
    let batch = Batch([Call(Write, 600), Call(Stamp, 9)]);
    let (bad_sync, bad_folder) = (Break(Action::Sync, 0), Break(Action::SyncDir, 0));
    // A checkpoint's fifth sync is that of the first file to get the new manifest.
    let (bad_manifest, bad_file) = (Break(Action::Sync, 4), Break(Action::Create, 0));
    let tours: [(Setup, &[Act]); _] = [
        (plain, &[small, Sync, small, Kill, Open, Close]),
        (
            power,
            &[large, Background, large, Do(Write, HUGE), Checkpoint],
        ),
        (
            Setup {
                logging: Logging::Sync,
                ..pmem
            },
            &[Overlap(5, 5)],
        ),
        (pmem, &[Overlap(900, 50), Do(Blot, 700), batch, Background]),
        (
            logger,
            &[Do(Write, 700), Snapshot, Do(Blot, 5), small, Snapshot],
        ),
        (
            Setup {
                snapshots: Snapshots::Auto,
                ..plain
            },
            &[
                small, Background, small, Background, small, Kill, Background, Close,
            ],
        ),
        (plain, &[small, Backup, Remove]),
        (plain, &[small, Peek]),
        (plain, &[small, Rot, Open, bad_folder, Remove, Remove]),
        (plain, &[small, bad_folder, Remove, Kill, Open]),
        (plain, &[small, Migrate, Use(1), small, Upgrade, Drop]),
        (power, &[small, bad_sync, small, small]),
        (
            plain,
            &[
                small,
                Sync,
                bad_manifest,
                Checkpoint,
                Kill,
                bad_file,
                Migrate,
            ],
        ),
    ];
    tours
        .map(|(setup, acts)| Script {
            setup,
            acts: acts.to_vec(),
        })
        .into()
}

/// A background checkpoint of a state that is too large for a pause, of the kind that `snapshots` gives.
pub fn forked_checkpoint(snapshots: Snapshots) -> Script {
    use Act::*;
    Script {
        setup: Setup {
            snapshots,
            ..Setup::PLAIN
        },
        acts: vec![
            Open,
            Do(Write, 1),
            Migrate,
            Do(WeighDown, BALLAST),
            Do(Stamp, 9),
            BusyBackground,
        ],
    }
}
