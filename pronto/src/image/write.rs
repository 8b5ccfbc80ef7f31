//! Writing an image: the pages that changed go to new packs, and the index names the rest in old ones.
//!
//! Writers may be waiting while the capture is read, so nothing is synced until it has ended.

use std::path::Path;

use pronto_alloc::{Capture, Heap, PAGE, Piece};
use xxhash_rust::xxh3::xxh3_128;

use super::build_id::BuildId;
use super::folder::{Folder, Marker};
use super::index::{Index, Pack, Page, Place};
use super::{Error, Token};
use crate::storage::{Access, Disk, File};

/// A pack is closed once it has this many pages (64 MiB).
const PACK_PAGES: u32 = 16 << 10;

/// Write-protects `heap`, whose state is at `root`. No thread may be inside the heap meanwhile.
pub fn begin(heap: &Heap, root: usize) -> Result<Begun, Error> {
    if !pronto_alloc::installed() {
        return Err(Error::Unsupported);
    }
    let capture = heap.capture()?;
    if !heap.contains(root as *const u8) {
        return Err(Error::RootOutside);
    }
    Ok(Begun { capture, root })
}

/// An image that has its contents fixed. Write it at once: writers slow down until it is written
/// or dropped, and call it off if they have to wait a second for it.
#[derive(Debug)]
pub struct Begun {
    capture: Capture,
    root: usize,
}

/// What an image cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    /// Bytes sent to the disk, with the index.
    pub bytes_written: u64,
    /// Bytes of the heap in the image, whether new or shared with the previous one.
    pub size: u64,
}

impl Begun {
    /// Writes and syncs the image, sharing unchanged pages with `previous`, which stays whole.
    /// Shared pages are not read, so pass no image that [`verify`](super::verify) has faulted.
    pub fn write(
        self,
        disk: &dyn Disk,
        dir: &Path,
        token: Token,
        previous: Option<Token>,
    ) -> Result<Written, Error> {
        let _outside = pronto_alloc::outside();
        let folder = Folder { disk, dir };
        let build = BuildId::current().ok_or(Error::Unsupported)?;
        folder.prepare().map_err(Error::io(dir))?;
        let shape = self.capture.shape().clone();
        let mut writer = Writer {
            folder,
            base: previous
                .and_then(|previous| Base::read(folder, previous, build))
                .unwrap_or_default(),
            index: Index {
                token,
                build,
                root: self.root,
                shape,
                packs: Vec::new(),
                pages: Vec::new(),
            },
            filling: None,
            gathered: Vec::new(),
        };
        let written = writer.drain(self.capture).and_then(|()| writer.finish());
        if written.is_err() {
            writer.discard();
        }
        written
    }
}

/// The pages of the previous image that may be shared.
#[derive(Default)]
struct Base {
    packs: Vec<Pack>,
    /// For each of those packs, its position in the new index once it has one.
    adopted: Vec<Option<u32>>,
    pages: Vec<Page>,
}

impl Base {
    fn read(folder: Folder<'_>, token: Token, build: BuildId) -> Option<Self> {
        let index = folder
            .read_index(token)
            .ok()
            .filter(|index| index.build == build)?;
        if folder.is_marked(token, Marker::Damaged).ok()? {
            return None;
        }
        let Index {
            packs, mut pages, ..
        } = index;
        let mut live = vec![0_usize; packs.len()];
        pages
            .iter()
            .for_each(|page| live[page.place.pack as usize] += 1);
        // Leaving out a pack has its pages written again. That bounds the dead space and the
        // number of files.
        let least = (pages.len() / 256).min(PACK_PAGES as usize / 2);
        let is_worth_keeping = |(&pack, live): (&Pack, usize)| {
            let size = || folder.disk.open(&folder.pack(pack), Access::Read)?.size();
            live >= least.max(pack.pages as usize * 2 / 3)
                && size().is_ok_and(|size| size == u64::from(pack.pages) * PAGE as u64)
        };
        let kept: Vec<bool> = packs.iter().zip(live).map(is_worth_keeping).collect();
        pages.retain(|page| kept[page.place.pack as usize]);
        Some(Self {
            adopted: vec![None; packs.len()],
            packs,
            pages,
        })
    }

    /// Hashes the pages of a piece that are not all zeros, and finds which are stored already.
    fn compare<'a>(&self, piece: Piece<'a>) -> Vec<Seen<'a>> {
        let mut old = self.pages[self
            .pages
            .partition_point(|page| page.address < piece.address)..]
            .iter()
            .peekable();
        let pages = piece
            .bytes
            .chunks_exact(PAGE)
            .zip((piece.address..).step_by(PAGE));
        pages
            .filter_map(|(bytes, address)| {
                let old = old.next_if(|page| page.address == address);
                let hash = (bytes != [0; PAGE]).then(|| xxh3_128(bytes))?;
                let stored = old.filter(|page| page.hash == hash).map(|page| page.place);
                Some(Seen {
                    address,
                    bytes,
                    hash,
                    stored,
                })
            })
            .collect()
    }

    /// Turns a place in the previous index into one in the new, which lists `packs`.
    fn adopt(&mut self, place: Place, packs: &mut Vec<Pack>) -> Place {
        let pack = *self.adopted[place.pack as usize].get_or_insert_with(|| {
            packs.push(self.packs[place.pack as usize]);
            packs.len() as u32 - 1
        });
        Place { pack, ..place }
    }
}

struct Seen<'a> {
    address: usize,
    bytes: &'a [u8],
    hash: u128,
    stored: Option<Place>,
}

struct Writer<'a> {
    folder: Folder<'a>,
    base: Base,
    index: Index,
    /// The open pack and its position in the index.
    filling: Option<(Box<dyn File>, usize)>,
    gathered: Vec<u8>,
}

impl Writer<'_> {
    fn drain(&mut self, mut capture: Capture) -> Result<(), Error> {
        while let Some(piece) = capture.next_piece()? {
            self.add(piece)?;
        }
        Ok(())
    }

    fn add(&mut self, piece: Piece<'_>) -> Result<(), Error> {
        let mut seen = self.base.compare(piece);
        // A few shared pages would keep a whole old pack on the disk.
        if seen.iter().filter(|page| page.stored.is_some()).count() < seen.len() / 2 {
            seen.iter_mut().for_each(|page| page.stored = None);
        }
        let changed = || seen.iter().filter(|page| page.stored.is_none());
        let mut next = match changed().count() * PAGE {
            0 => Place { pack: 0, slot: 0 },
            len if len == piece.bytes.len() => self.append(piece.bytes)?,
            _ => {
                let mut gathered = std::mem::take(&mut self.gathered);
                gathered.clear();
                changed().for_each(|page| gathered.extend_from_slice(page.bytes));
                let place = self.append(&gathered)?;
                self.gathered = gathered;
                place
            }
        };
        for Seen {
            address,
            hash,
            stored,
            ..
        } in seen
        {
            let place = stored.map_or(next, |place| self.base.adopt(place, &mut self.index.packs));
            next.slot += u32::from(stored.is_none());
            self.index.pages.push(Page {
                address,
                place,
                hash,
            });
        }
        Ok(())
    }

    /// Returns the place of the first page.
    fn append(&mut self, bytes: &[u8]) -> Result<Place, Error> {
        let packs = &mut self.index.packs;
        let (file, position) = match self
            .filling
            .take()
            .filter(|(_, position)| packs[*position].pages < PACK_PAGES)
        {
            Some(filling) => filling,
            None => {
                let pack = Pack {
                    token: self.index.token,
                    number: packs.len() as u32,
                    pages: 0,
                };
                let path = self.folder.pack(pack);
                packs.push(pack);
                (
                    self.folder
                        .disk
                        .open(&path, Access::Create)
                        .map_err(Error::io(&path))?,
                    packs.len() - 1,
                )
            }
        };
        let pack = &mut packs[position];
        let place = Place {
            pack: position as u32,
            slot: pack.pages,
        };
        file.write_at(bytes, u64::from(pack.pages) * PAGE as u64)
            .map_err(Error::io(&self.folder.pack(*pack)))?;
        pack.pages += (bytes.len() / PAGE) as u32;
        self.filling = Some((file, position));
        Ok(place)
    }

    fn new_packs(&self) -> impl Iterator<Item = Pack> {
        self.index
            .packs
            .iter()
            .copied()
            .filter(|pack| pack.token == self.index.token)
    }

    fn finish(&mut self) -> Result<Written, Error> {
        let Folder { disk, dir } = self.folder;
        self.filling = None;
        self.index.pages.sort_by_key(|page| page.address);
        let encoded = self.index.encode();
        let mut bytes_written = encoded.len() as u64;
        for pack in self.new_packs() {
            let path = self.folder.pack(pack);
            disk.open(&path, Access::Write)
                .and_then(|file| file.sync())
                .map_err(Error::io(&path))?;
            bytes_written += u64::from(pack.pages) * PAGE as u64;
        }
        let path = self.folder.index(self.index.token);
        let file = disk.open(&path, Access::Create).map_err(Error::io(&path))?;
        file.write_at(&encoded, 0)
            .and_then(|()| file.sync())
            .map_err(Error::io(&path))?;
        disk.sync_dir(dir).map_err(Error::io(dir))?;
        Ok(Written {
            bytes_written,
            size: self.index.size(),
        })
    }

    /// Gives the space back, since the log may need it. What stays goes with the next `keep_only`.
    fn discard(mut self) {
        self.filling = None;
        for path in self
            .new_packs()
            .map(|pack| self.folder.pack(pack))
            .chain([self.folder.index(self.index.token)])
        {
            let _ = self.folder.disk.remove(&path);
        }
    }
}
