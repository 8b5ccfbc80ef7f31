//! Makes sure, before an image is published, that its state owns no memory outside the heap.
//!
//! Only a walk over the state can tell a pointer from a number, and writers cannot wait for a long
//! one. So a large heap is scanned as it is written, which costs them nothing. Once a scan has met
//! a word that might be such a pointer, that image and the later ones are walked by a forked child.

#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use pronto_alloc::Heap;

use super::Core;
use crate::fork::{Child, Heritable, Message};
use crate::state::{self, Root, Strays};
use pronto_files::image::Mappings;

/// The elements that are walked while writers wait.
const SAMPLE: usize = if cfg!(debug_assertions) {
    64 << 10
} else {
    512
};

/// Whether anyone could be waiting for the gate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writers {
    Waiting,
    Gone,
}

/// What is left to check once the pause has ended.
pub(super) enum Vetting {
    Done,
    Scan(Mappings),
    Walk(Walker),
}

/// A child that sends the name of a field with a stray pointer, or nothing.
pub(super) struct Walker(Child<WasSent>);

#[derive(Clone, Copy)]
struct WasSent(bool);

// SAFETY: it has no pointer.
unsafe impl Heritable for WasSent {}

impl Walker {
    /// Waits for the end of the walk.
    pub fn stray(mut self) -> io::Result<Option<String>> {
        let mut text = Vec::new();
        loop {
            match self.0.receive()? {
                Message::Bytes(bytes) => text.extend_from_slice(bytes),
                Message::Done(WasSent(true)) => break,
                Message::Done(WasSent(false)) => return Err(io::ErrorKind::BrokenPipe.into()),
            }
        }
        Ok((!text.is_empty()).then(|| String::from_utf8_lossy(&text).into_owned()))
    }
}

impl<T: Root> Core<T> {
    /// The caller has the gate to itself, and captures the heap next. The error names a stray pointer.
    pub(super) fn start_vetting(
        &self,
        state: &T,
        heap: &Heap,
        writers: Writers,
    ) -> Result<Vetting, String> {
        let inside = |pointer| heap.contains(pointer);
        let walk = || state::stray_pointer(state, &inside);
        if writers == Writers::Waiting {
            match state::strays_among(SAMPLE, state, &inside) {
                Strays::None => return Ok(Vetting::Done),
                Strays::Found(stray) => return Err(stray),
                Strays::Unknown => {}
            }
            if !self.upkeep.scans_fail.load(Relaxed)
                && let Some(mappings) = Mappings::now()
            {
                return Ok(Vetting::Scan(mappings));
            }
            let report = |out: &mut dyn io::Write| {
                WasSent(out.write_all(walk().unwrap_or_default().as_bytes()).is_ok())
            };
            if self.upkeep.may_fork()
                && let Ok(child) = Child::spawn(report)
            {
                return Ok(Vetting::Walk(Walker(child)));
            }
        }
        walk().map_or(Ok(Vetting::Done), Err)
    }
}
