//! Makes sure, before an image is published, that its state owns no memory outside the heap.
//!
//! Only a walk over the state can tell a pointer from a number, and writers cannot wait for a long
//! one. So a large heap is scanned as it is written, which costs them nothing. Once a scan has met
//! a word that might be such a pointer, that image and the later ones are walked by a forked child.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use pronto_alloc::Heap;
use pronto_files::image::Mappings;

use super::Snapshotter;
use crate::fork::{Child, Message};
use crate::state::{self, Root, Strays};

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

/// A child that sends the name of a field with a stray pointer, or nothing, and then whether it could.
pub(super) struct Walker(Child<bool>);

impl Walker {
    /// Waits for the end of the walk.
    pub fn stray(mut self) -> io::Result<Option<String>> {
        let mut text = Vec::new();
        loop {
            match self.0.receive()? {
                Message::Bytes(bytes) => text.extend_from_slice(bytes),
                Message::Done(true) => break,
                Message::Done(false) => return Err(io::ErrorKind::BrokenPipe.into()),
            }
        }
        Ok((!text.is_empty()).then(|| String::from_utf8_lossy(&text).into_owned()))
    }
}

impl<T: Root> Snapshotter<T> {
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
            if !self.books.scans_fail.load(Relaxed)
                && let Some(mappings) = Mappings::now()
            {
                return Ok(Vetting::Scan(mappings));
            }
            let report = |out: &mut dyn io::Write| {
                out.write_all(walk().unwrap_or_default().as_bytes()).is_ok()
            };
            if self.forks.may_try()
                && let Ok(child) = Child::spawn(report)
            {
                return Ok(Vetting::Walk(Walker(child)));
            }
        }
        walk().map_or(Ok(Vetting::Done), Err)
    }
}
