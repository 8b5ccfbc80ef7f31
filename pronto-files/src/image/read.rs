//! Loading and verifying an image. Packs are read front to back, whatever the order of addresses,
//! and no byte reaches a heap before its checksum has matched.

#![allow(unsafe_code)]

use std::io::ErrorKind;
use std::num::NonZero;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use pronto_alloc::{Heap, PAGE, Piece, Restore};
use xxhash_rust::xxh3::xxh3_128;

use super::build_id::BuildId;
use super::folder::{Folder, Marker};
use super::index::{Index, Malformed, Pack, Page};
use super::{Error, Token, watch};
use crate::storage::{Access, Disk};

/// The pages of one read: few enough to stay in the cache while they are hashed and copied.
const READ_PAGES: u32 = 64;
/// The pages that a thread takes at a time.
const TASK_PAGES: u32 = 2048;
const MAX_THREADS: usize = 8;

/// A heap as it was when its image began.
#[derive(Debug)]
pub struct Loaded {
    /// The heap, at its old address.
    pub heap: Heap,
    /// The address of the state.
    pub root: usize,
    /// Bytes of the heap that were in the image.
    pub size: u64,
}

/// Loads an image, if this executable wrote it, it is whole, and its address is free.
///
/// With `guard`, a marker stays on the disk from now until [`survived`](super::survived), and an
/// image found with that marker is refused. If the marker cannot be made, neither is the load.
/// A crash while the heap lives then rules out this image, and all that are taken of that heap.
pub fn load(disk: &dyn Disk, dir: &Path, token: Token, guard: bool) -> Result<Loaded, Error> {
    let _outside = pronto_alloc::outside();
    let folder = Folder { disk, dir };
    if !pronto_alloc::installed() {
        return Err(Error::Unsupported);
    }
    let index = folder.read_index(token)?;
    if Some(index.build) != BuildId::current() {
        return Err(Error::OtherBuild);
    }
    if folder.is_marked(token, Marker::Loading)? {
        return Err(Error::DiedLoading);
    }
    if watch::has_crashed(folder, token)? {
        return Err(Error::Crashed);
    }
    if !guard {
        return restore(folder, index);
    }
    // It has to outlive the process, not the machine, so it is not synced.
    let marker = folder.marker(token, Marker::Loading);
    disk.open(&marker, Access::Create)
        .map_err(Error::io(&marker))?;
    let loaded = restore(folder, index).and_then(|mut loaded| {
        match watch::start(&mut loaded.heap, folder, token) {
            Ok(()) => Ok(loaded),
            Err(error) => {
                // SAFETY: nothing has used the heap.
                unsafe { loaded.heap.abandon() };
                Err(error)
            }
        }
    });
    match loaded {
        Ok(_) => {}
        // If this fails, the marker that stays keeps the image from being loaded all the same.
        Err(Error::Damaged { .. }) => {
            _ = disk.rename(&marker, &folder.marker(token, Marker::Damaged))
        }
        Err(_) => super::survived(disk, dir, token),
    }
    loaded
}

fn restore(folder: Folder<'_>, index: Index) -> Result<Loaded, Error> {
    let restore = Restore::new(&index.shape).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => Error::AddressTaken,
        ErrorKind::InvalidInput => Error::Damaged {
            path: folder.index(index.token),
            why: Malformed::Contents,
        },
        _ => Error::NoMemory(error),
    })?;
    let reader = Reader::new(folder, index);
    // SAFETY: an index names each address once, and each of its pages is in one task.
    reader.read_in_parallel(|piece| unsafe { restore.write(piece) })?;
    // SAFETY: the checksums show that these are the pages of one capture, less those of zeros, and
    // the caller has compared the build.
    let heap = unsafe { restore.finish() };
    Ok(Loaded {
        heap,
        root: reader.index.root,
        size: reader.index.size(),
    })
}

/// Checks every checksum of an image of any executable. `throttle` hears of the bytes
/// checked, a megabyte at most each time.
pub fn verify(
    disk: &dyn Disk,
    dir: &Path,
    token: Token,
    throttle: &mut dyn FnMut(u64),
) -> Result<(), Error> {
    let folder = Folder { disk, dir };
    let reader = Reader::new(folder, folder.read_index(token)?);
    let mut buffer = Vec::new();
    for task in reader
        .tasks()
        .flat_map(|task| task.chunks(4 * READ_PAGES as usize))
    {
        reader.read(task, &mut buffer, |_| {})?;
        throttle((task.len() * PAGE) as u64);
    }
    Ok(())
}

/// An index with its pages in the order of the disk.
struct Reader<'a> {
    folder: Folder<'a>,
    index: Index,
}

impl<'a> Reader<'a> {
    fn new(folder: Folder<'a>, mut index: Index) -> Self {
        index.pages.sort_by_key(|page| page.place);
        Self { folder, index }
    }

    fn tasks(&self) -> impl Iterator<Item = &[Page]> {
        let task = |page: &Page| (page.place.pack, page.place.slot / TASK_PAGES);
        self.index.pages.chunk_by(move |a, b| task(a) == task(b))
    }

    fn read_in_parallel(&self, each: impl Fn(Piece<'_>) + Sync) -> Result<(), Error> {
        let tasks: Vec<_> = self.tasks().collect();
        let (next, failure) = (AtomicUsize::new(0), OnceLock::new());
        let work = || {
            let mut buffer = Vec::new();
            while failure.get().is_none()
                && let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed))
            {
                if let Err(error) = self.read(task, &mut buffer, &each) {
                    failure.get_or_init(|| error);
                }
            }
        };
        let threads = match self.index.pages.len() / TASK_PAGES as usize {
            ..2 => 1,
            most => thread::available_parallelism()
                .map_or(1, NonZero::get)
                .min(most)
                .min(MAX_THREADS),
        };
        thread::scope(|scope| {
            for _ in 1..threads {
                // If a thread cannot start, the others do its share.
                let _ = thread::Builder::new()
                    .name("pronto-image".into())
                    .spawn_scoped(scope, work);
            }
            work();
        });
        failure.into_inner().map_or(Ok(()), Err)
    }

    fn read(
        &self,
        task: &[Page],
        buffer: &mut Vec<u8>,
        each: impl FnMut(Piece<'_>),
    ) -> Result<(), Error> {
        let pack = self.index.packs[task[0].place.pack as usize];
        read_pages(self.folder, pack, task, buffer, each)
    }
}

/// Reads and checks pages of one pack, which are in the order of their slots.
pub(super) fn read_pages(
    folder: Folder<'_>,
    pack: Pack,
    pages: &[Page],
    buffer: &mut Vec<u8>,
    mut each: impl FnMut(Piece<'_>),
) -> Result<(), Error> {
    let path = folder.pack(pack);
    let file = folder
        .disk
        .open(&path, Access::Read)
        .map_err(Error::io(&path))?;
    if buffer.len() < READ_PAGES as usize * PAGE {
        *buffer = vec![0; READ_PAGES as usize * PAGE];
    }
    for pages in pages.chunk_by(|a, b| a.place.slot / READ_PAGES == b.place.slot / READ_PAGES) {
        let offset = |page: &Page| (page.place.slot - pages[0].place.slot) as usize * PAGE;
        let span = &mut buffer[..offset(&pages[pages.len() - 1]) + PAGE];
        let start = u64::from(pages[0].place.slot) * PAGE as u64;
        if file.read_at(span, start).map_err(Error::io(&path))? < span.len() {
            return Err(Error::Damaged {
                path,
                why: Malformed::Short,
            });
        }
        for page in pages {
            let bytes = &span[offset(page)..][..PAGE];
            if xxh3_128(bytes) != page.hash {
                return Err(Error::Damaged {
                    path,
                    why: Malformed::Checksum,
                });
            }
            each(Piece {
                address: page.address,
                bytes,
            });
        }
    }
    Ok(())
}
