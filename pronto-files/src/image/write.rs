//! Writing an image: the pages that changed go to new packs, and the index names the rest in old ones.
//!
//! Writers may be waiting while the capture is read, so nothing is synced until it has ended.

use std::path::Path;
use std::sync::Arc;

use pronto_alloc::{Capture, Heap, PAGE, Piece};
use xxhash_rust::xxh3::xxh3_128;

use super::build_id::BuildId;
use super::elsewhere::{Elsewhere, Mappings};
use super::folder::{Folder, Marker};
use super::index::{Index, Pack, Page, Place};
use super::read::read_pages;
use super::watch::Watch;
use super::{Error, Token};
use crate::storage::{Access, Disk, File};

/// A pack is closed once it has this many pages (64 MiB).
const PACK_PAGES: u32 = 16 << 10;
/// The pages moved between packs in one write.
const MOVE_PAGES: usize = 512;

/// Captures `heap`, whose state is at `root`. No thread may be inside the heap meanwhile.
pub fn begin(heap: &Heap, root: usize) -> Result<Begun, Error> {
    if !pronto_alloc::installed() {
        return Err(Error::Unsupported);
    }
    let capture = heap.capture()?;
    if !heap.contains(root as *const u8) {
        return Err(Error::RootOutside);
    }
    let watch = Watch::of(heap);
    Ok(Begun {
        capture,
        root,
        watch,
        mappings: None,
    })
}

/// An image that has its contents fixed. Write it at once: writers slow down until it is written
/// or dropped, and call it off if they have to wait a second for it.
#[derive(Debug)]
pub struct Begun {
    capture: Capture,
    root: usize,
    /// If the heap came from an image.
    watch: Option<Arc<Watch>>,
    mappings: Option<Mappings>,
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
    /// Makes writing end with [`Error::Doubtful`] at a word that points to other memory among
    /// `mappings`, which are those that the process had when the heap was captured.
    pub fn scan_for(&mut self, mappings: Mappings) {
        self.mappings = Some(mappings);
    }

    /// Writes and syncs the image, sharing unchanged pages with `previous`, which stays whole.
    /// Most shared pages are not read, so pass no image that [`verify`](super::verify) has faulted.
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
        let base = previous.and_then(|previous| read_base(folder, previous, build));
        let (packs, base) = base
            .map(|base| (base.packs, base.pages))
            .unwrap_or_default();
        let shape = self.capture.shape().clone();
        let elsewhere = (self.mappings)
            .map(|all| Elsewhere::than(&shape.regions, &all).ok_or(Error::Doubtful))
            .transpose()?;
        let mut writer = Writer {
            folder,
            index: Index {
                token,
                build,
                root: self.root,
                shape,
                packs,
                pages: Vec::new(),
            },
            filling: None,
        };
        let written = writer
            .drain(self.capture, &base, elsewhere.as_ref())
            .and_then(|()| writer.compact())
            .and_then(|()| {
                self.watch
                    .map_or(Ok(()), |watch| watch.extend(folder, token, previous))
            })
            .and_then(|()| writer.finish());
        if let Err(error) = &written {
            writer.discard();
            if let (Error::Damaged { .. }, Some(previous)) = (error, previous) {
                // So that the next attempt writes a full image. If this fails, that one finds out again.
                let _ = disk.open(&folder.marker(previous, Marker::Damaged), Access::Create);
            }
        }
        written
    }
}

/// The previous index, with only the pages that may be shared.
fn read_base(folder: Folder<'_>, token: Token, build: BuildId) -> Option<Index> {
    let mut index = folder
        .read_index(token)
        .ok()
        .filter(|index| index.build == build)?;
    if folder.is_marked(token, Marker::Damaged).ok()? {
        return None;
    }
    let is_whole = |&pack: &Pack| {
        let size = folder
            .disk
            .open(&folder.pack(pack), Access::Read)
            .and_then(|file| file.size());
        size.is_ok_and(|size| size == u64::from(pack.pages) * PAGE as u64)
    };
    let whole: Vec<bool> = index.packs.iter().map(is_whole).collect();
    index.pages.retain(|page| whole[page.place.pack as usize]);
    Some(index)
}

struct Writer<'a> {
    folder: Folder<'a>,
    /// Its list of packs starts as the previous image's, so places carry over.
    index: Index,
    /// The open pack and its position in the index.
    filling: Option<(Box<dyn File>, usize)>,
}

impl Writer<'_> {
    fn drain(
        &mut self,
        mut capture: Capture,
        base: &[Page],
        elsewhere: Option<&Elsewhere>,
    ) -> Result<(), Error> {
        let mut gathered = Vec::new();
        while let Some(piece) = capture.next_piece()? {
            if elsewhere.is_some_and(|elsewhere| elsewhere.is_named_in(piece.bytes)) {
                return Err(Error::Doubtful);
            }
            let changed = self.share(piece, base);
            if changed.len() * PAGE == piece.bytes.len() {
                self.store(changed, piece.bytes)?;
            } else if !changed.is_empty() {
                gathered.clear();
                for (address, _) in &changed {
                    gathered.extend_from_slice(&piece.bytes[address - piece.address..][..PAGE]);
                }
                self.store(changed, &gathered)?;
            }
        }
        Ok(())
    }

    /// Takes over the pages of a piece that `base` has. Returns the address and hash of each other
    /// page that is not all zeros.
    fn share(&mut self, piece: Piece<'_>, base: &[Page]) -> Vec<(usize, u128)> {
        let mut base = base[base.partition_point(|page| page.address < piece.address)..]
            .iter()
            .peekable();
        let mut changed = Vec::new();
        for (bytes, address) in piece
            .bytes
            .chunks_exact(PAGE)
            .zip((piece.address..).step_by(PAGE))
        {
            let old = base.next_if(|page| page.address == address);
            if bytes != [0; PAGE] {
                let hash = xxh3_128(bytes);
                match old.filter(|old| old.hash == hash) {
                    Some(&old) => self.index.pages.push(old),
                    None => changed.push((address, hash)),
                }
            }
        }
        changed
    }

    fn store(
        &mut self,
        pages: impl IntoIterator<Item = (usize, u128)>,
        bytes: &[u8],
    ) -> Result<(), Error> {
        let Place { pack, slot } = self.append(bytes)?;
        let placed = pages.into_iter().zip(slot..);
        self.index
            .pages
            .extend(placed.map(|((address, hash), slot)| Page {
                address,
                place: Place { pack, slot },
                hash,
            }));
        Ok(())
    }

    /// Moves the pages out of old packs that are over a quarter dead, or tiny. That bounds the
    /// dead space and the number of files. It reads from the disk, so writers do not wait for it.
    fn compact(&mut self) -> Result<(), Error> {
        let mut pages = std::mem::take(&mut self.index.pages);
        pages.sort_by_key(|page| page.place);
        let tiny = (pages.len() / 256).min(PACK_PAGES as usize / 2);
        let (mut buffer, mut gathered) = (Vec::new(), Vec::new());
        for live in pages.chunk_by(|a, b| a.place.pack == b.place.pack) {
            let pack = self.index.packs[live[0].place.pack as usize];
            if pack.token == self.index.token || live.len() >= tiny.max(pack.pages as usize * 3 / 4)
            {
                self.index.pages.extend_from_slice(live);
                continue;
            }
            for batch in live.chunks(MOVE_PAGES) {
                gathered.clear();
                read_pages(self.folder, pack, batch, &mut buffer, |page| {
                    gathered.extend_from_slice(page.bytes)
                })?;
                self.store(
                    batch.iter().map(|page| (page.address, page.hash)),
                    &gathered,
                )?;
            }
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
        self.index.tidy();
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
