//! The index of an image, and its bytes. Nothing here touches a disk or a heap.
//!
//! A parsed index has its pages in rising order of address, each inside a region and a pack.

use pronto_alloc::{PAGE, Region, Shape};
use xxhash_rust::xxh3::xxh3_128;

use super::Token;
use super::build_id::BuildId;

const MAGIC: [u8; 8] = *b"PRONTOIM";
const VERSION: u32 = 1;

/// What is wrong with a file of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// It ends too soon.
    #[error("it is cut short")]
    Short,
    /// Its bytes have changed.
    #[error("a checksum does not match")]
    Checksum,
    /// It is not an index of this version.
    #[error("it is in an unknown format")]
    Format,
    /// It contradicts itself or its name.
    #[error("it does not describe this heap")]
    Contents,
}

/// A file of pages, named for the image that wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pack {
    pub token: Token,
    pub number: u32,
    pub pages: u32,
}

/// Where a page is stored: a position in the index's list of packs, and a page of that pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub pack: u32,
    pub slot: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Page {
    pub address: usize,
    pub place: Place,
    /// Both the checksum and the test for change.
    pub hash: u128,
}

impl Page {
    fn is_followed_by(&self, next: &Self) -> bool {
        next.address == self.address + PAGE
            && next.place
                == Place {
                    slot: self.place.slot + 1,
                    ..self.place
                }
    }
}

/// The description of one image. Addresses with no page hold zeros or free memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Index {
    pub(super) token: Token,
    pub(super) build: BuildId,
    pub(super) root: usize,
    pub(super) shape: Shape,
    pub(super) packs: Vec<Pack>,
    pub(super) pages: Vec<Page>,
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Malformed::Short)?;
        self.0 = rest;
        Ok(*field)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.take().map(u64::from_le_bytes)
    }

    fn address(&mut self) -> Result<usize, Malformed> {
        self.u64()?.try_into().map_err(|_| Malformed::Contents)
    }

    /// A count and that many items. The vector grows only as items are really read.
    fn list<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}

impl Index {
    /// Reads an index from the whole of its file.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let (body, checksum) = bytes.split_last_chunk().ok_or(Malformed::Short)?;
        if xxh3_128(body) != u128::from_le_bytes(*checksum) {
            return Err(Malformed::Checksum);
        }
        Self::parse_body(body)
    }

    /// Reads an index without its final checksum, which a fuzzer would never get past.
    pub fn parse_body(body: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(body);
        if fields.take()? != MAGIC || fields.u32()? != VERSION {
            return Err(Malformed::Format);
        }
        let mut index = Self {
            token: Token(fields.u64()?),
            build: BuildId(u128::from_le_bytes(fields.take()?)),
            root: fields.address()?,
            shape: Shape {
                used: fields.u64()?,
                regions: fields.list(|item| {
                    Ok(Region {
                        start: item.address()?,
                        len: item.address()?,
                    })
                })?,
            },
            packs: fields.list(|item| {
                Ok(Pack {
                    token: Token(item.u64()?),
                    number: item.u32()?,
                    pages: item.u32()?,
                })
            })?,
            pages: Vec::with_capacity(body.len() / size_of::<u128>()),
        };
        let wraps = |region: &Region| region.start.checked_add(region.len).is_none();
        if index.shape.regions.iter().any(wraps) || !index.covers(index.root, 1) {
            return Err(Malformed::Contents);
        }
        while !fields.0.is_empty() {
            index.parse_run(&mut fields)?;
        }
        Ok(index)
    }

    fn parse_run(&mut self, fields: &mut Fields<'_>) -> Result<(), Malformed> {
        let (start, pack, first, count) = (
            fields.address()?,
            fields.u32()?,
            fields.u32()?,
            fields.u32()?,
        );
        let in_order =
            self.pages.last().is_none_or(|last| last.address < start) && start.is_multiple_of(PAGE);
        let in_heap = (count as usize)
            .checked_mul(PAGE)
            .is_some_and(|len| self.covers(start, len));
        let room = self
            .packs
            .get(pack as usize)
            .and_then(|pack| pack.pages.checked_sub(first));
        if !in_order || !in_heap || room.is_none_or(|room| room < count) {
            return Err(Malformed::Contents);
        }
        for page in 0..count {
            self.pages.push(Page {
                address: start + page as usize * PAGE,
                place: Place {
                    pack,
                    slot: first + page,
                },
                hash: u128::from_le_bytes(fields.take()?),
            });
        }
        Ok(())
    }

    fn covers(&self, start: usize, len: usize) -> bool {
        self.shape
            .regions
            .iter()
            .any(|region| region.covers(start, len))
    }

    /// Puts the pages in order, and forgets the packs that hold none of them.
    pub(super) fn tidy(&mut self) {
        self.pages.sort_by_key(|page| page.address);
        let listed = std::mem::take(&mut self.packs);
        let mut positions = vec![None; listed.len()];
        for Page { place, .. } in &mut self.pages {
            let old = place.pack as usize;
            place.pack = *positions[old].get_or_insert_with(|| {
                self.packs.push(listed[old]);
                self.packs.len() as u32 - 1
            });
        }
    }

    /// The bytes of its pages.
    pub(super) fn size(&self) -> u64 {
        self.pages.len() as u64 * PAGE as u64
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let wide = |number: usize| (number as u64).to_le_bytes();
        let narrow = |number: usize| (number as u32).to_le_bytes();
        let mut out = MAGIC.to_vec();
        out.extend(VERSION.to_le_bytes());
        out.extend(self.token.0.to_le_bytes());
        out.extend(self.build.0.to_le_bytes());
        out.extend(wide(self.root));
        out.extend(self.shape.used.to_le_bytes());
        out.extend(narrow(self.shape.regions.len()));
        for region in &self.shape.regions {
            out.extend([region.start, region.len].map(wide).as_flattened());
        }
        out.extend(narrow(self.packs.len()));
        for pack in &self.packs {
            out.extend(pack.token.0.to_le_bytes());
            out.extend(
                [pack.number, pack.pages]
                    .map(u32::to_le_bytes)
                    .as_flattened(),
            );
        }
        for run in self.pages.chunk_by(Page::is_followed_by) {
            let Page { address, place, .. } = run[0];
            out.extend(wide(address));
            out.extend(
                [place.pack, place.slot, run.len() as u32]
                    .map(u32::to_le_bytes)
                    .as_flattened(),
            );
            run.iter()
                .for_each(|page| out.extend_from_slice(&page.hash.to_le_bytes()));
        }
        out.extend(xxh3_128(&out).to_le_bytes());
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Index {
        let start = 1 << 30;
        let page = |number: usize, pack, slot| Page {
            address: start + number * PAGE,
            place: Place { pack, slot },
            hash: number as u128 * 77,
        };
        Index {
            token: Token(7),
            build: BuildId(8),
            root: start + 64,
            shape: Shape {
                regions: vec![Region {
                    start,
                    len: 16 * PAGE,
                }],
                used: 100,
            },
            packs: vec![
                Pack {
                    token: Token(6),
                    number: 0,
                    pages: 4,
                },
                Pack {
                    token: Token(7),
                    number: 0,
                    pages: 1,
                },
            ],
            pages: vec![page(0, 0, 0), page(1, 0, 1), page(2, 1, 0), page(15, 0, 3)],
        }
    }

    #[test]
    fn an_index_reads_back_and_has_the_documented_length() {
        let bytes = sample().encode();
        assert_eq!(
            bytes.len(),
            52 + (4 + 16) + (4 + 2 * 16) + 3 * 20 + 4 * 16 + 16
        );
        assert_eq!(Index::parse(&bytes), Ok(sample()));
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_refused() {
        let bytes = sample().encode();
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Index::parse(&damaged), Err(Malformed::Checksum));
            assert!(Index::parse(&bytes[..bit / 8]).is_err());
        }
    }

    #[test]
    fn whatever_parses_keeps_its_pages_inside_the_heap_and_the_packs() {
        let bytes = sample().encode();
        for (at, byte) in
            (0..bytes.len() - 16).flat_map(|at| [0, 1, 5, 0x10, 0x80, 0xff].map(|byte| (at, byte)))
        {
            let mut body = bytes[..bytes.len() - 16].to_vec();
            body[at] = byte;
            let Ok(index) = Index::parse_body(&body) else {
                continue;
            };
            assert!(
                index
                    .pages
                    .is_sorted_by(|a, b| a.address + PAGE <= b.address)
            );
            for page in &index.pages {
                assert!(index.covers(page.address, PAGE));
                assert!(page.place.slot < index.packs[page.place.pack as usize].pages);
            }
        }
    }
}
