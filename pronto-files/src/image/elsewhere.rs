//! The memory of this process that is not a given heap, and the search for words that point to it.
//!
//! The search knows no types. So finding nothing proves that the heap's owner has no block
//! elsewhere, but a word that it finds may be just a number, padding or part of a freed block.

use std::fs::File;
use std::io::Read;

use pronto_alloc::Region;

/// Addresses are first looked up by their gigabyte, of which user space has this many.
const GIGABYTES: usize = 1 << 17;

/// The kernel's list of this process's mappings, at one moment.
#[derive(Debug)]
pub struct Mappings(Vec<u8>);

impl Mappings {
    /// `None` if the system does not tell.
    pub fn now() -> Option<Self> {
        let (file, mut text) = (
            File::open("/proc/self/maps").ok()?,
            Vec::with_capacity(64 << 10),
        );
        file.take(u64::MAX).read_to_end(&mut text).ok()?;
        Some(Self(text))
    }
}

/// Where some other allocator, or another heap, may have blocks.
pub(super) struct Elsewhere {
    /// In rising order. The kernel may have joined one to a region of `heap`.
    mappings: Vec<Region>,
    heap: Vec<Region>,
    /// Whether a gigabyte has any of it. The last stands for all above.
    is_near: Box<[bool; GIGABYTES + 1]>,
}

impl Elsewhere {
    /// `None` if the list makes no sense.
    pub fn than(heap: &[Region], Mappings(text): &Mappings) -> Option<Self> {
        let is_ours = |it: Region| heap.iter().any(|ours| ours.covers(it.start, it.len));
        let mut mappings = Vec::new();
        for line in String::from_utf8_lossy(text).lines() {
            let mut fields = line.split_ascii_whitespace();
            let (start, end) = fields.next()?.split_once('-')?;
            let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
            let (start, len) = (start?, end?.checked_sub(start?)?);
            let (access, is_anonymous) = (fields.next()?, fields.nth(2)? == "0");
            // A heap is read-only while it is captured.
            let may_be_heap = access.starts_with("r--") && is_anonymous && fields.next().is_none();
            if (access.starts_with("rw") || may_be_heap) && !is_ours(Region { start, len }) {
                mappings.push(Region { start, len });
            }
        }
        mappings.sort_unstable_by_key(|mapping| mapping.end());
        let mut is_near = vec![false; GIGABYTES + 1];
        for mapping in &mappings {
            is_near[gigabyte(mapping.start)..=gigabyte(mapping.end() - 1)].fill(true);
        }
        (!mappings.is_empty()).then_some(Self {
            mappings,
            heap: heap.to_vec(),
            is_near: is_near.try_into().ok()?,
        })
    }

    /// Whether any aligned word of `bytes` points here.
    pub fn is_named_in(&self, bytes: &[u8]) -> bool {
        bytes.as_chunks().0.iter().any(|&word| {
            let address = usize::from_ne_bytes(word);
            self.is_near[gigabyte(address)] && self.has(address)
        })
    }

    #[cold]
    fn has(&self, start: usize) -> bool {
        Region { start, len: 1 }.is_within(&self.mappings)
            && !self.heap.iter().any(|ours| ours.covers(start, 1))
    }
}

#[inline(always)]
fn gigabyte(address: usize) -> usize {
    match address >> 30 {
        low @ ..GIGABYTES => low,
        _ => GIGABYTES,
    }
}

#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn only_memory_that_could_hold_a_block_counts() {
        let text = "\
            110000000000-110000002000 rw-p 00000000 00:00 0\n\
            120000000000-120000001000 r--p 00000000 00:00 0 \n\
            550000000000-550000001000 r--p 00000000 fe:00 12 /bin/a program\n\
            550000001000-550000002000 rw-p 00001000 fe:00 12 /bin/a program\n\
            7f0000000000-7f0080000000 rw-p 00000000 00:00 0\n\
            7f0080000000-7f0080001000 ---p 00000000 00:00 0\n\
            ffffffffff600000-ffffffffff601000 --xp 00000000 00:00 0 [vsyscall]\n";
        let (start, len) = (0x1100_0000_0000, 0x1000);
        let read = |text: &str| Elsewhere::than(&[Region { start, len }], &Mappings(text.into()));
        let elsewhere = read(text).unwrap();
        for (word, counts) in [
            (start + len - 1, false),
            (start + len, true),
            (0x1200_0000_0010, true),
            (0x5500_0000_0010, false),
            (0x5500_0000_1010, true),
            (0x7f00_7fff_ffff, true),
            (0x7f00_8000_0000, false),
            (usize::MAX, false),
        ] {
            let bytes = [7, word].map(usize::to_ne_bytes);
            assert_eq!(elsewhere.is_named_in(bytes.as_flattened()), counts);
        }
        assert!(read("").is_none() && read("no list").is_none());
    }
}
