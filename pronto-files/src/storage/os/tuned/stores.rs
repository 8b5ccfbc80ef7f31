//! The instructions that move bytes into a mapping and on to persistent memory.
//!
//! Non-temporal stores are written in assembly. Their targets are never loaded from Rust, so their
//! weak ordering shows only to readers of the file, and [`Stores::fence`] ends it.

use crate::storage::Route;
use std::arch::asm;
use std::arch::x86_64::{__cpuid, __cpuid_count, _mm_sfence};
use std::cell::Cell;
use std::sync::LazyLock;

const LINE: usize = 64;

thread_local! {
    /// Whether this thread has streamed since its last fence. A fence serves only its own thread,
    /// so the flag cannot live in the mapping, which moves between threads.
    static STREAMED: Cell<bool> = const { Cell::new(false) };
}

/// What lies behind a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Medium {
    PageCache,
    /// Durable once a line has left the caches.
    PersistentMemory,
    /// Durable once a store has reached a cache.
    PersistentCaches,
}

/// The register that a non-temporal store empties.
#[derive(Clone, Copy, Debug)]
enum Width {
    Avx512,
    Avx,
    Sse2,
}

impl Width {
    /// Those this CPU has, best first.
    fn available() -> impl Iterator<Item = Self> {
        let avx512 = is_x86_feature_detected!("avx512f").then_some(Self::Avx512);
        let avx = is_x86_feature_detected!("avx").then_some(Self::Avx);
        [avx512, avx, Some(Self::Sse2)].into_iter().flatten()
    }
}

/// The instruction that sends a cached line to memory.
#[derive(Clone, Copy, Debug)]
enum Flush {
    Clwb,
    Clflushopt,
    Clflush,
}

impl Flush {
    /// Those this CPU has, best first.
    fn available() -> impl Iterator<Item = Self> {
        // Kept, because `cpuid` traps in a virtual machine.
        static FEATURES: LazyLock<u32> = LazyLock::new(|| match __cpuid(0).eax {
            7.. => __cpuid_count(7, 0).ebx,
            _ => 0,
        });
        let clwb = (*FEATURES & 1 << 24 != 0).then_some(Self::Clwb);
        let unordered = (*FEATURES & 1 << 23 != 0).then_some(Self::Clflushopt);
        [clwb, unordered, Some(Self::Clflush)].into_iter().flatten()
    }
}

/// The instructions chosen for one mapping. This CPU has all of them.
#[derive(Clone, Copy, Debug)]
pub(in crate::storage::os) struct Stores {
    medium: Medium,
    width: Width,
    flush: Flush,
}

impl Stores {
    /// Every choice that this CPU can run, best first.
    pub(super) fn available(medium: Medium) -> impl Iterator<Item = Self> {
        Width::available().flat_map(move |width| {
            Flush::available().map(move |flush| Self {
                medium,
                width,
                flush,
            })
        })
    }

    pub(super) fn best(medium: Medium) -> Self {
        let best = Self::available(medium).next();
        best.expect("every x86-64 CPU has SSE2 and clflush")
    }

    /// # Safety
    ///
    /// `target` must be valid for `bytes.len()` writes and apart from `bytes`.
    #[inline]
    pub unsafe fn copy(&self, target: *mut u8, bytes: &[u8], route: Route) {
        // SAFETY: the caller's promise.
        unsafe {
            match route {
                Route::Cached => self.copy_cached(target, bytes),
                Route::Streamed => self.copy_streamed(target, bytes),
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::copy`].
    #[inline]
    unsafe fn copy_cached(&self, target: *mut u8, bytes: &[u8]) {
        // SAFETY: the caller's promise.
        unsafe {
            target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            self.write_back(target, bytes.len());
        }
    }

    /// Streams the whole lines. The ragged ends share their lines with neighbours that are likely
    /// cached, and a non-temporal store to part of a line is slow, so they take the cached route.
    ///
    /// # Safety
    ///
    /// As for [`Self::copy`].
    unsafe fn copy_streamed(&self, target: *mut u8, bytes: &[u8]) {
        let ragged = target.addr().wrapping_neg() % LINE;
        let (head, rest) = bytes.split_at(ragged.min(bytes.len()));
        let (lines, tail) = rest.as_chunks::<LINE>();
        // SAFETY: the three parts tile the target. If there are lines, `head` ends on a boundary.
        // `width` came from `Width::available`.
        unsafe {
            self.copy_cached(target, head);
            if !lines.is_empty() {
                STREAMED.set(true);
                let aligned = target.add(head.len());
                match self.width {
                    Width::Avx512 => stream_avx512(aligned, lines),
                    Width::Avx => stream_avx(aligned, lines),
                    Width::Sse2 => stream_sse2(aligned, lines),
                }
            }
            self.copy_cached(target.add(bytes.len() - tail.len()), tail);
        }
    }

    /// Starts cached stores on their way to persistent memory, where that is needed.
    ///
    /// # Safety
    ///
    /// The `len` bytes at `start` must be mapped.
    #[inline]
    pub unsafe fn write_back(&self, start: *mut u8, len: usize) {
        if self.medium != Medium::PersistentMemory {
            return;
        }
        for line in lines_of(start.addr(), len) {
            let line = start.with_addr(line);
            // SAFETY: the line holds a mapped byte, and `flush` came from `Flush::available`.
            unsafe {
                match self.flush {
                    Flush::Clwb => asm!("clwb [{}]", in(reg) line, options(nostack)),
                    Flush::Clflushopt => asm!("clflushopt [{}]", in(reg) line, options(nostack)),
                    Flush::Clflush => asm!("clflush [{}]", in(reg) line, options(nostack)),
                }
            }
        }
    }

    #[inline]
    pub fn fence(&self) {
        if STREAMED.get() || self.is_persistent() {
            STREAMED.set(false);
            // SAFETY: every x86-64 CPU has SSE.
            unsafe { _mm_sfence() };
        }
    }

    #[inline]
    pub fn is_persistent(&self) -> bool {
        self.medium != Medium::PageCache
    }
}

/// The address of each line that holds one of the `len` bytes at `start`.
fn lines_of(start: usize, len: usize) -> impl Iterator<Item = usize> {
    let first = if len == 0 {
        start
    } else {
        start - start % LINE
    };
    (first..start + len).step_by(LINE)
}

/// Defines a function that streams whole lines through one kind of register.
macro_rules! streamer {
    ($name:ident, $feature:literal, $class:ident, $vector:ident, $store:literal) => {
        /// # Safety
        ///
        /// The CPU must have the feature. `target` must start a line and have room for `lines`.
        #[target_feature(enable = $feature)]
        unsafe fn $name(target: *mut u8, lines: &[[u8; LINE]]) {
            type Vector = std::arch::x86_64::$vector;
            let (source, target) = (lines.as_ptr().cast::<Vector>(), target.cast::<Vector>());
            for index in 0..size_of_val(lines) / size_of::<Vector>() {
                // SAFETY: both sides have this vector, and the target's is aligned.
                unsafe {
                    asm!(
                        $store,
                        in(reg) target.add(index),
                        in($class) source.add(index).read_unaligned(),
                        options(nostack, preserves_flags),
                    );
                }
            }
        }
    };
}

streamer!(
    stream_avx512,
    "avx512f",
    zmm_reg,
    __m512i,
    "vmovntdq [{}], {}"
);
streamer!(stream_avx, "avx", ymm_reg, __m256i, "vmovntdq [{}], {}");
streamer!(stream_sse2, "sse2", xmm_reg, __m128i, "movntdq [{}], {}");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_copies_exactly_at_any_offset_and_length() {
        let source: Vec<u8> = (0..400).map(|index| (index % 255 + 1) as u8).collect();
        let media = [
            Medium::PageCache,
            Medium::PersistentMemory,
            Medium::PersistentCaches,
        ];
        for stores in media.into_iter().flat_map(Stores::available) {
            for offset in 0..=LINE {
                for len in [0, 1, 7, 63, 64, 65, 127, 128, 129, 333] {
                    let (bytes, mut target) = (&source[offset % 5..][..len], [0; 512]);
                    let mut expected = target;
                    expected[offset..][..len].copy_from_slice(bytes);
                    // SAFETY: the target has room for the largest offset and length.
                    unsafe { stores.copy(target.as_mut_ptr().add(offset), bytes, Route::Streamed) };
                    stores.fence();
                    assert_eq!(target, expected, "{stores:?}, {len} bytes at {offset}");
                }
            }
        }
    }

    #[test]
    fn a_write_back_covers_each_touched_line_and_no_other() {
        let lines = |start, len| lines_of(start, len).collect::<Vec<_>>();
        assert_eq!(lines(70, 0), [0; 0]);
        assert_eq!(lines(64, 64), [64]);
        assert_eq!(lines(127, 2), [64, 128]);
        assert_eq!(lines(60, 70), [0, 64, 128]);
    }
}
