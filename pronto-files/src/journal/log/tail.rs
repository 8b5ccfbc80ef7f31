//! The mapped segments of a log, and the stores that put an entry into the open one.

use std::sync::Arc;

use super::Stager;
use crate::error::Error;
use crate::journal::entry::{self, Call};
use crate::journal::folder::FileId;
use crate::journal::manifest::Span;
use crate::journal::segment;
use crate::storage::{Mapping, Pager, Route};

/// From this size on, a worker streams its own arguments too: they would only flush its cache.
const STREAM_FROM: usize = 4 << 10;
/// A store's first segments are small, so that a thousand idle objects cost little.
pub(super) const SMALLEST: usize = 32 << 10;
pub(super) const LARGEST: usize = 64 << 20;

/// A segment with a header.
pub(super) struct Active {
    pub file: FileId,
    pub mapping: Box<dyn Mapping>,
    pub pager: Arc<dyn Pager>,
    /// Where the note is, and so where entries must end.
    pub limit: usize,
    /// What has been committed.
    pub span: Span,
    /// What has been synced.
    pub synced: Span,
    /// How far the pages have been pre-faulted, and where to ask for more.
    pub warm_to: usize,
    pub warm_at: usize,
    /// How much of it counts as [written](super::Log::written).
    pub paced_to: usize,
}

impl Active {
    pub fn end(&self) -> usize {
        self.span.bytes as usize
    }

    pub fn size(&self) -> usize {
        self.limit + segment::NOTE
    }

    /// Records a finished sync, in memory and in the note.
    pub fn note_synced(&mut self, synced: Span) {
        self.synced = synced;
        self.mapping.mark(
            self.limit,
            segment::note(synced.entries as u32, self.file.salt),
        );
    }
}

#[derive(Clone, Copy)]
struct Staged {
    stager: Stager,
    len: usize,
}

pub(super) struct Tail {
    /// The segment that takes entries. There is none after a failure.
    pub open: Option<Active>,
    /// A commit that ends at or past this offset has chores to report.
    pub attention_at: usize,
    staged: Option<Staged>,
    pub persistent: bool,
    /// Whether no sync is on its way.
    pub resting: bool,
    /// Ended segments that are not wholly synced yet, oldest first.
    pub retired: Vec<Active>,
    pub next_size: usize,
    pub failure: Option<Box<Error>>,
}

impl Tail {
    pub fn new() -> Self {
        Self {
            open: None,
            attention_at: 0,
            staged: None,
            persistent: false,
            resting: true,
            retired: Vec::new(),
            next_size: SMALLEST,
            failure: None,
        }
    }

    #[inline]
    pub fn has_room(&self, size: usize) -> bool {
        self.open
            .as_ref()
            .is_some_and(|open| open.end() + size <= open.limit)
    }

    pub fn stage(&mut self, stager: Stager, args: &[u8]) {
        let is_free = self.staged.is_none() && self.has_room(entry::room_for(args.len()));
        if let Some(open) = self.open.as_mut().filter(|_| is_free) {
            open.mapping
                .write(open.end() + entry::HEADER, args, Route::Streamed);
            open.mapping.fence();
            self.staged = Some(Staged {
                stager,
                len: args.len(),
            });
        }
    }

    pub fn unstage(&mut self, stager: Stager) {
        if self.staged.is_some_and(|staged| staged.stager == stager) {
            self.wipe_staged();
        }
    }

    /// Keeps the space after the last entry zero, so that a recovery has nothing to trim.
    #[cold]
    fn wipe_staged(&mut self) {
        static ZEROS: [u8; 4096] = [0; 4096];
        let (Some(Staged { len, .. }), Some(open)) = (self.staged.take(), &mut self.open) else {
            return;
        };
        for done in (0..len).step_by(ZEROS.len()) {
            let zeros = &ZEROS[..(len - done).min(ZEROS.len())];
            open.mapping
                .write(open.end() + entry::HEADER + done, zeros, Route::Cached);
        }
        open.mapping.fence();
    }

    /// Commits `call`, which has room. Returns whether there are chores to report.
    #[inline]
    pub fn append(
        &mut self,
        call: Call<'_>,
        hash: u64,
        number: u64,
        stager: Option<Stager>,
    ) -> bool {
        let is_staged = self
            .staged
            .take_if(|staged| Some(staged.stager) == stager)
            .is_some();
        if self.staged.is_some() {
            self.wipe_staged();
        }
        let open = self.open.as_mut().expect("room was made");
        let (at, mapping) = (open.end(), &mut open.mapping);
        let streams = !is_staged && call.args.len() >= STREAM_FROM;
        if streams {
            mapping.write(at + entry::HEADER, call.args, Route::Streamed);
            mapping.fence();
        } else if !is_staged {
            mapping.write(at + entry::HEADER, call.args, Route::Cached);
        }
        let mut end = at + entry::HEADER + call.args.len();
        call.trailer(|piece| {
            mapping.write(end, piece, Route::Cached);
            end += piece.len();
        });
        mapping.mark(at, call.head());
        mapping.mark(at + 8, call.mark(hash, number, open.file.salt));
        if self.persistent {
            mapping.fence();
        }
        open.span.entries += 1;
        open.span.bytes += call.size() as u64;
        open.end() >= self.attention_at
    }

    /// Ends the open segment. The next one is sized by how much of this one was used.
    pub fn retire(&mut self) {
        self.wipe_staged();
        if let Some(open) = self.open.take() {
            self.next_size = open.end().next_power_of_two().clamp(SMALLEST, LARGEST);
            self.retired.push(open);
        }
    }

    pub fn rest(&mut self) {
        self.resting = true;
        self.attention_at = 0;
    }

    /// Every mapped segment, oldest first.
    pub fn mapped(&mut self) -> impl Iterator<Item = &mut Active> {
        self.retired.iter_mut().chain(&mut self.open)
    }
}
