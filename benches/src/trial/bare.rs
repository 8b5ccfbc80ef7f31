//! The floors: what the system takes to do a job with no library around it.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use memmap2::MmapMut;
use pronto_files::storage::{Access, Disk, OsDisk, Pace, Route};
use serde::{Deserialize, Serialize};

use super::meter::Meter;
use super::objects::PAGE;
use crate::probe;
use crate::sample::{Metric, Phase};
use crate::workload::Values;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Bare {
    /// A write and an `fdatasync` for each call. In place, the file's blocks exist already.
    Sync {
        calls: u64,
        bytes: usize,
        in_place: bool,
    },
    /// Write-protects this many bytes of huge pages.
    Protect(usize),
    /// Reads a store's image into memory on one thread.
    ReadImage { is_cold: bool, huge_pages: bool },
    /// Fills `total` bytes of a pre-faulted mapped file with entries, as the log does.
    Copy {
        total: usize,
        entry: usize,
        streams: bool,
    },
}

impl Bare {
    pub(super) fn run(self, meter: &mut Meter<'_>) -> Result<()> {
        match self {
            Self::Sync {
                calls,
                bytes,
                in_place,
            } => sync(meter, calls, bytes, in_place),
            Self::Protect(bytes) => protect(meter, bytes),
            Self::ReadImage {
                is_cold,
                huge_pages,
            } => {
                set_cache(meter.dir, is_cold)?;
                read_image(meter, huge_pages)
            }
            Self::Copy {
                total,
                entry,
                streams,
            } => copy(meter, total, entry, streams),
        }
    }
}

fn sync(meter: &mut Meter<'_>, calls: u64, bytes: usize, in_place: bool) -> Result<()> {
    let (mut file, values) = (File::create(meter.dir.join("log"))?, Values::new(bytes));
    if in_place {
        // A page at a time, or the kernel would keep the file in larger units and sync those whole.
        (0..=calls as usize * bytes / PAGE).try_for_each(|_| file.write_all(&[0; PAGE]))?;
    }
    file.sync_all()?;
    meter.time_calls(Phase::Main, true, |call| {
        file.write_all_at(values.of(call).as_bytes(), call * bytes as u64)?;
        file.sync_data()?;
        Ok(call + 1 < calls)
    })
}

fn fresh_memory(bytes: usize, huge_pages: bool) -> io::Result<MmapMut> {
    let memory = MmapMut::map_anon(bytes)?;
    if huge_pages {
        // Where this fails, Pronto has no huge pages either.
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::HugePage);
    }
    Ok(memory)
}

fn protect(meter: &mut Meter<'_>, bytes: usize) -> Result<()> {
    let mut memory = fresh_memory(bytes, true)?;
    memory.iter_mut().step_by(PAGE).for_each(|byte| *byte = 1);
    let start = Instant::now();
    let _protected = black_box(memory).make_read_only()?;
    let micros = start.elapsed().as_secs_f64() * 1e6;
    meter.record(Phase::Main, [(Metric::Pause, micros)]);
    Ok(())
}

fn read_image(meter: &mut Meter<'_>, huge_pages: bool) -> Result<()> {
    let (packs, mut loaded) = (probe::files_ending(meter.dir, "pages"), Vec::new());
    ensure!(!packs.is_empty(), "the store has no image");
    meter.time(Phase::Main, || {
        for pack in packs {
            let mut file = File::open(pack)?;
            let mut memory = fresh_memory(file.metadata()?.len() as usize, huge_pages)?;
            file.read_exact(&mut memory)?;
            loaded.push(memory);
        }
        Ok(1)
    })
}

fn copy(meter: &mut Meter<'_>, total: usize, entry: usize, streams: bool) -> Result<()> {
    let file = OsDisk.open(&meter.dir.join("log"), Access::Create)?;
    file.allocate(total as u64)?;
    let (mut mapping, values) = (file.map(total, Pace::Bulk)?, Values::new(entry));
    mapping.pager().prefault(0..total);
    meter.time_calls(Phase::Main, false, |call| {
        let (offset, bytes) = (call as usize * entry, values.of(call).as_bytes());
        if streams {
            mapping.write(offset, bytes, Route::Streamed);
            mapping.fence();
        } else {
            mapping.write(offset, bytes, Route::Cached);
        }
        Ok(offset + 2 * entry <= total)
    })
}

/// Takes every file under `dir` out of the page cache, or brings it in.
pub(super) fn set_cache(dir: &Path, is_cold: bool) -> Result<()> {
    for path in probe::files(dir) {
        let mut file = File::open(path)?;
        if is_cold {
            file.sync_all()?;
            evict(&file)?;
        } else {
            let mut buffer = vec![0; 64 * PAGE];
            while file.read(&mut buffer)? > 0 {}
        }
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn evict(file: &File) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    // SAFETY: the descriptor is open, and the advice changes no byte.
    match unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

#[cfg(not(target_os = "linux"))]
fn evict(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
