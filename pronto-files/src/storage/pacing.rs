//! Two ways to make syncs quicker, for the real disk and the simulated one alike.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Pager;

/// The sizes by which syncs are paced.
#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    /// The zeros that go to the disk at one time, ahead of a writer that syncs every few entries.
    pub paving: usize,
    /// The most that one file has queued for the disk while it is synced.
    pub write_back_step: u64,
}

/// A file that can be written back in parts.
pub trait WriteBack {
    /// Sends `range` to the disk and waits for it. It makes nothing durable.
    fn write_back(&self, range: Range<u64>) -> io::Result<()>;
    /// Makes the whole file durable.
    #[track_caller]
    fn sync_at_once(&self) -> io::Result<()>;
}

impl Pacing {
    /// What suits real disks.
    pub const REAL: Self = Self {
        paving: 256 << 10,
        write_back_step: 8 << 20,
    };

    /// Syncs a file of `size` bytes, after writing it back a piece at a time. Queued whole, a large
    /// one would hold up the syncs of every log on the disk for as long as it takes.
    #[track_caller]
    pub fn sync(self, file: &impl WriteBack, size: u64) -> io::Result<()> {
        let step = self.write_back_step;
        for start in (0..size / step).map(|index| index * step) {
            // The kernel reports a failed write only once, so this error stands for the sync's.
            file.write_back(start..start + step)?;
        }
        file.sync_at_once()
    }

    /// Paves the mapping of `size` bytes that `pager` serves.
    pub fn pave<P: Pager>(self, pager: P, size: usize) -> Paved<P> {
        Paved {
            pager,
            size,
            stretch: self.paving,
            paved_to: 0.into(),
        }
    }
}

/// Widens a short sync, now and then, over the zeros that follow it. The first write to a reserved
/// block changes the file system's records, which costs a sync a second trip to the disk.
pub struct Paved<P> {
    pager: P,
    size: usize,
    stretch: usize,
    /// How far the file has blocks that were written, and not just reserved.
    paved_to: AtomicUsize,
}

impl<P: Pager> Pager for Paved<P> {
    fn prefault(&self, range: Range<usize>) {
        self.pager.prefault(range);
    }

    fn sync(&self, range: Range<usize>) -> io::Result<()> {
        if range.len() >= self.stretch / 4 || range.end <= self.paved_to.load(Relaxed) {
            return self.pager.sync(range);
        }
        let end = (range.end.saturating_add(self.stretch).min(self.size)).max(range.end);
        self.pager.prefault(range.end..end);
        self.paved_to.store(end, Relaxed);
        self.pager.sync(range.start..end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Mutex;

    impl Pager for Mutex<Range<usize>> {
        fn prefault(&self, _: Range<usize>) {}

        fn sync(&self, range: Range<usize>) -> io::Result<()> {
            *self.lock().unwrap() = range;
            Ok(())
        }
    }

    #[test]
    fn short_syncs_are_widened_now_and_then() {
        const PAVING: usize = Pacing::REAL.paving;
        const SIZE: usize = PAVING + 8192;
        let paved = Pacing::REAL.pave(Mutex::new(0..0), SIZE);
        let synced = |range| {
            paved.sync(range).unwrap();
            paved.pager.lock().unwrap().clone()
        };
        assert_eq!(synced(0..PAVING / 2), 0..PAVING / 2);
        assert_eq!(synced(0..100), 0..PAVING + 100);
        assert_eq!(synced(100..PAVING), 100..PAVING);
        assert_eq!(synced(PAVING..PAVING + 101), PAVING..SIZE);
    }
}
