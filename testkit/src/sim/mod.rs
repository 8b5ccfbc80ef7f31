//! A simulated disk that loses, tears and corrupts what a real one may, reproducibly from a seed.
//!
//! Every call through the storage traits is a numbered [`Step`], unless it only asks about the disk
//! or gives it a hint. At any step the disk can be copied as a crash would leave it, while the original
//! carries on. So one run of a workload yields all its crash states:
//!
//! ```
//! use pronto_files::storage::{Access, Disk};
//! use pronto_testkit::sim::{Device, SimDisk};
//! use std::sync::mpsc::channel;
//!
//! let disk = SimDisk::new(Device::Block, 1);
//! let (sender, crashes) = channel();
//! disk.before_each_step(move |disk, _step| sender.send(disk.power_cut()).unwrap());
//!
//! let file = disk.open("/draft".as_ref(), Access::Create)?;
//! file.write_at(b"whole", 0)?;
//! file.sync()?;
//! disk.rename("/draft".as_ref(), "/final".as_ref())?;
//! disk.sync_dir("/".as_ref())?;
//!
//! for crashed in crashes.try_iter() {
//!     if let Ok(file) = crashed.open("/final".as_ref(), Access::Read) {
//!         assert_eq!(file.size()?, 5);
//!     }
//! }
//! # std::io::Result::Ok(())
//! ```
//!
//! # What a power cut does
//!
//! | Unsynced | Fate |
//! |---|---|
//! | A 512 B sector | Any version since its last sync, whatever became of other sectors. It may be torn between two versions, but never inside an aligned 8-byte word. |
//! | A write on [`Device::Pmem`] | Each word lasts or not. A fence by the thread that stored it, through a mapping of the same file, counts as a sync. |
//! | A streamed write | No sync covers it until its thread has fenced. |
//! | A length | Any length since the file's last sync, ranged or not. |
//! | A creation, rename or removal | Happened or not, each by itself. A rename is atomic, and lasts once either of its folders is synced. Syncing a file does not sync its name. |
//! | What a failed sync or write-back covered | Lost, though it reads back until then, unless its sector is written again. |
//!
//! The same seed and the same calls give the same states; the order of calls from several threads
//! is up to the test. Unlike the other disks, this one allocates in [`Mapping`](pronto_files::storage::Mapping)'s
//! methods.

mod content;
mod handles;
mod names;
mod state;
mod step;

pub use step::{Action, Fault, Site, Step};

use pronto_files::storage::Pacing;
use pronto_files::storage::tree::{errno, locked};
use state::{Crash, Outage, State};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

/// The hardware behind a [`SimDisk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    /// A drive behind a page cache.
    Block,
    /// Persistent memory with volatile CPU caches, mapped directly.
    Pmem,
}

/// A handle to a simulated disk, which starts as an empty `/`. Clones share the disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk").finish_non_exhaustive()
    }
}

impl SimDisk {
    /// An empty disk whose every random choice follows from `seed`.
    pub fn new(device: Device, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State::new(device, seed))))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        locked(&self.0)
    }

    /// How many steps have begun, which is also the number of the next.
    pub fn steps(&self) -> u64 {
        self.state().steps
    }

    /// Calls `hook` before each step, on the thread that takes it, in place of any earlier hook.
    ///
    /// No lock of the disk is held, so the hook may block, crash the disk or arm a fault for this
    /// very step. I/O that it does on this disk calls it again.
    pub fn before_each_step(&self, hook: impl Fn(&SimDisk, Step) + Send + Sync + 'static) {
        let _dropped_unlocked = self.state().hook.replace(Arc::new(hook));
    }

    /// Removes the hook.
    pub fn clear_hook(&self) {
        let _dropped_unlocked = self.state().hook.take();
    }

    /// A new disk, as a power cut now could leave this one. Each call draws another outcome.
    ///
    /// The new disk is at step 0, with no hook, fault or lock. It keeps the capacity and the
    /// ignored sites, and adds to the same list of [`sites`](Self::sites).
    pub fn power_cut(&self) -> SimDisk {
        self.after(Crash::PowerCut)
    }

    /// As [`power_cut`](Self::power_cut), but only the process dies. Everything reads back, and
    /// what was unsynced is still so. From a hook, the coming write may be partly done.
    pub fn process_kill(&self) -> SimDisk {
        self.after(Crash::ProcessKill)
    }

    fn after(&self, crash: Crash) -> SimDisk {
        let state = self.state().after(crash);
        Self(Arc::new(Mutex::new(state)))
    }

    /// Fails the first step, from number `step` on, that `fault` [can strike](Fault::can_strike).
    ///
    /// A failed write or allocation may be partly done. A failed `sync_dir` syncs nothing.
    pub fn fail_once(&self, step: u64, fault: Fault) {
        self.state().outage = Some(Outage {
            from: step,
            fault,
            lasts: false,
        });
    }

    /// As [`fail_once`](Self::fail_once), and every later such step until [`heal`](Self::heal).
    pub fn fail_from(&self, step: u64, fault: Fault) {
        self.state().outage = Some(Outage {
            from: step,
            fault,
            lasts: true,
        });
    }

    /// Disarms the fault.
    pub fn heal(&self) {
        self.state().outage = None;
    }

    /// How many steps a fault has struck.
    pub fn failures(&self) -> u64 {
        self.state().failures
    }

    /// Limits the sum of all files' lengths, or lifts the limit. Growth past it gives `ENOSPC`,
    /// after taking the room that there was.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.state().capacity = bytes;
    }

    /// From now on, paves and writes back as the real disk does on Linux, but by these sizes. Its
    /// crashed copies do so too.
    pub fn set_pacing(&self, pacing: Pacing) {
        self.state().pacing = Some(pacing);
    }

    /// The sum of all files' lengths.
    pub fn used(&self) -> u64 {
        self.state().used()
    }

    /// Every place in the source that has synced or fenced this disk or its crashed copies, sorted.
    pub fn sites(&self) -> Vec<Site> {
        locked(&self.state().sites).iter().copied().collect()
    }

    /// Makes the sync or fence at `site` report success and do nothing. If a crash test still
    /// passes, either the call is needless or the test is blind. `site` may come from another disk.
    pub fn ignore(&self, site: Site) {
        self.state().ignored.push(site);
    }

    /// How many calls on this disk were [ignored](Self::ignore).
    pub fn omissions(&self) -> u64 {
        self.state().omissions
    }

    /// The path and length of every file, sorted by path. Like damage, this is not a step.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let state = self.state();
        let files = state.names.paths().into_iter();
        files
            .map(|(path, file)| (path, state.files[&file].len() as u64))
            .collect()
    }

    /// Flips one bit of a file, counted from the lowest of its first byte, on the device and in
    /// the cache alike.
    pub fn flip_bit(&self, path: &Path, bit: u64) -> io::Result<()> {
        self.damage(path, bit / 8..bit / 8 + 1, |byte| byte ^ 1 << (bit % 8))
    }

    /// Loses a block: the bytes of `range` that the file has read as zeros from now on.
    pub fn lose(&self, path: &Path, range: Range<u64>) -> io::Result<()> {
        self.damage(path, range, |_| 0)
    }

    /// Loses a block loudly: its sectors give `EIO` until they are overwritten or the power is cut.
    pub fn spoil(&self, path: &Path, range: Range<u64>) -> io::Result<()> {
        self.lose(path, range.clone())?;
        let mut state = self.state();
        if let Some(file) = state.names.current.file(path)? {
            let range = range.start as usize..range.end as usize;
            state.content(file).spoil(range);
        }
        Ok(())
    }

    fn damage(&self, path: &Path, range: Range<u64>, harm: impl Fn(u8) -> u8) -> io::Result<()> {
        let mut state = self.state();
        let file = state
            .names
            .current
            .file(path)?
            .ok_or_else(|| errno(libc::ENOENT))?;
        let content = state.content(file);
        let len = content.len() as u64;
        if range.start >= len {
            return Err(errno(libc::EINVAL));
        }
        content.damage(range.start as usize..range.end.min(len) as usize, harm);
        Ok(())
    }
}
