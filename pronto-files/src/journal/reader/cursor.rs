//! Walks the entries of one segment, through a window of bounded size.

use super::{Bookmark, Entry, Planned};
use crate::error::{CallRange, Result};
use crate::journal::entry::{self, Call};
use crate::journal::folder::Folder;
use crate::journal::manifest::Span;
use crate::journal::mend::{Repair, Source};
use crate::journal::segment::{self, Header, LoggedMethod};
use crate::journal::word_at;

/// The window starts small, for a reader that only wants the last few entries.
const FIRST_READ: u64 = 8 << 10;
const LARGEST_READ: u64 = 256 << 10;
static ZEROS: [u8; FIRST_READ as usize] = [0; _];

pub(super) struct SegmentCursor<'a> {
    folder: &'a Folder,
    planned: Planned,
    source: Source<'a>,
    /// The file's length, which bounds every length read from it.
    size: u64,
    window: Vec<u8>,
    window_at: u64,
    methods: Vec<LoggedMethod>,
    /// What has been read.
    pub span: Span,
    /// Where the last entry read starts.
    entry_at: u64,
}

impl<'a> SegmentCursor<'a> {
    /// `calls` is the number of calls that are expected to come before this segment.
    pub fn new(folder: &'a Folder, planned: Planned, calls: u64) -> Result<Self> {
        let source = Source::open(folder, planned.segment.file)?;
        let after = planned.segment.sealed.map_or(calls, |span| span.after);
        Ok(Self {
            folder,
            planned,
            size: source.size()?,
            source,
            window: Vec::new(),
            window_at: 0,
            methods: Vec::new(),
            span: Span {
                after,
                entries: 0,
                bytes: 0,
            },
            entry_at: 0,
        })
    }

    /// Returns `false` if the segment was never used, or lost its header before any sync.
    pub fn read_header(&mut self) -> Result<bool> {
        self.insist(Self::try_header)
    }

    /// Returns `false` after the last entry.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        if self.planned.segment.sealed.is_some() && self.span.entries >= self.planned.floor {
            return Ok(false);
        }
        self.insist(Self::try_entry)
    }

    /// Runs `step`, and again through the parity if it fails where it must not.
    #[inline]
    fn insist(&mut self, step: fn(&mut Self) -> Result<bool>) -> Result<bool> {
        loop {
            let outcome = step(self);
            if matches!(outcome, Ok(true)) || (outcome.is_ok() && self.may_end_here()?) {
                return outcome;
            }
            if !self.source.mend()? {
                return outcome.and_then(|_| Err(self.damage()));
            }
            self.size = self.source.size()?;
            self.window.clear();
        }
    }

    fn may_end_here(&mut self) -> Result<bool> {
        if self.span.entries < self.planned.floor {
            return Ok(false);
        }
        // No crash shortens a segment, and a cut takes the note with it. So a cut file is trusted
        // only if it shows unused space right here.
        let is_whole = self.size >= self.planned.segment.size;
        Ok(is_whole
            || self
                .bytes(self.span.bytes, 16)?
                .is_some_and(|next| next == [0; 16]))
    }

    #[cold]
    fn damage(&self) -> crate::Error {
        let Planned { segment, floor } = self.planned;
        let last = (floor > self.span.entries).then(|| self.span.after.saturating_add(floor));
        let missing = CallRange {
            first: self.span.last().saturating_add(1),
            last,
        };
        let problem = self
            .source
            .problem(segment.sealed.map_or(segment.size, |span| span.bytes));
        self.folder
            .damaged(self.source.path.clone(), problem, missing)
    }

    fn try_header(&mut self) -> Result<bool> {
        let salt = self.source.id.salt;
        let fixed = self.bytes(0, segment::FIXED_HEADER as u64)?;
        let Some(len) = fixed.and_then(Header::len) else {
            return Ok(false);
        };
        let header = self
            .bytes(0, len)?
            .and_then(|bytes| Header::parse(bytes, salt));
        let Some(Header { after, methods }) = header else {
            return Ok(false);
        };
        self.span = Span {
            after,
            entries: 0,
            bytes: len.next_multiple_of(8),
        };
        self.methods = methods;
        Ok(true)
    }

    #[inline]
    fn try_entry(&mut self) -> Result<bool> {
        let (at, salt) = (self.span.bytes, self.source.id.salt);
        let number = self.span.last().saturating_add(1);
        let header = self.bytes(at, entry::HEADER as u64)?;
        let words = header.and_then(|header| word_at(header, 0).zip(word_at(header, 8)));
        let Some((head, mark)) = words.filter(|&(_, mark)| mark != 0) else {
            return Ok(false);
        };
        let bytes = self.bytes(at, entry::HEADER as u64 + entry::body_len(head))?;
        let call = bytes.and_then(|bytes| Call::parse(head, &bytes[entry::HEADER..]));
        let is_marked =
            |call: &Call<'_>| call.mark(entry::hash_args(call.args), number, salt) == mark;
        let Some(size) = call.filter(is_marked).map(|call| call.size()) else {
            return Ok(false);
        };
        self.entry_at = at;
        self.span.entries += 1;
        self.span.bytes += size as u64;
        Ok(true)
    }

    /// The `len` bytes at `at`, unless the file ends first.
    #[inline]
    fn bytes(&mut self, at: u64, len: u64) -> Result<Option<&[u8]>> {
        if at.saturating_add(len) > self.size {
            return Ok(None);
        }
        if at < self.window_at || at + len > self.window_at + self.window.len() as u64 {
            self.fill(at, len)?;
        }
        let start = (at - self.window_at) as usize;
        Ok(self.window.get(start..start + len as usize))
    }

    fn fill(&mut self, at: u64, len: u64) -> Result<()> {
        let ahead = (self.window.len() as u64 * 2).clamp(FIRST_READ, LARGEST_READ);
        let wanted = ahead.max(len).min(self.size - at) as usize;
        if self.window.len() < wanted {
            self.window = vec![0; wanted];
        }
        self.window.truncate(wanted);
        self.window_at = at;
        let mut read = self.source.read_at(&mut self.window, at);
        if read.as_ref().is_err_and(crate::Error::is_bad_block) {
            // The block may lie past the end of the log, where it does no harm.
            read = self.source.read_at(&mut self.window[..len as usize], at);
        }
        self.window.truncate(*read.as_ref().unwrap_or(&0));
        read.map(drop)
    }

    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        let bytes = &self.window[(self.entry_at - self.window_at) as usize..];
        let call = word_at(bytes, 0).and_then(|head| Call::parse(head, &bytes[entry::HEADER..]));
        Entry {
            number: self.span.last(),
            call: call.expect("the window holds the entry that was just checked"),
            segment: self.source.id,
            methods: &self.methods,
        }
    }

    pub fn bookmark(&self) -> Bookmark {
        Bookmark {
            file: self.source.id,
            span: self.span,
        }
    }

    /// Measures what follows the entries read, up to the first long run of zeros.
    pub fn trimmed_bytes(&mut self) -> Result<u64> {
        if self.planned.segment.sealed.is_some() {
            return Ok(0);
        }
        let limit = self.size.min(
            self.planned
                .segment
                .size
                .saturating_sub(segment::NOTE as u64),
        );
        let mut end = self.span.bytes;
        for at in (end..limit).step_by(FIRST_READ as usize) {
            let block = match self.bytes(at, FIRST_READ.min(limit - at)) {
                Err(error) if error.is_bad_block() => break,
                other => other?.unwrap_or_default(),
            };
            if block == &ZEROS[..block.len()] {
                break;
            }
            end = at + block.iter().rposition(|&byte| byte != 0).unwrap_or(0) as u64 + 1;
        }
        Ok(end - self.span.bytes)
    }

    pub fn into_repair(self) -> Option<Repair> {
        self.source.into_repair()
    }
}
