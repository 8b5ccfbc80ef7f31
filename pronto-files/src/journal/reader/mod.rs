//! Reads the log in order, and tells a torn tail from damage.
//!
//! Each segment has a floor: the entries that its seal, its sidecar or its note says were synced.
//! A bad entry below the floor is damage, to be mended or reported. Above it, it is the end of the
//! log. Reading changes no file, and is safe beside a live writer.

mod cursor;

use std::collections::VecDeque;

use self::cursor::SegmentCursor;
use super::entry::Call;
use super::folder::{FileId, Folder};
use super::manifest::{Manifest, SegmentRef, Span};
use super::mend::{self, Repair, Source};
use super::segment::{self, LoggedMethod};
use crate::error::{CallRange, Result};

/// One committed entry.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// Its call number.
    pub number: u64,
    /// The call, or a batch of them.
    pub call: Call<'a>,
    /// The segment that holds it.
    pub segment: FileId,
    /// That segment's methods.
    pub methods: &'a [LoggedMethod],
}

/// A place between two entries, from which a later reader can go on without a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// The segment.
    pub file: FileId,
    /// The part of it that comes before.
    pub span: Span,
}

/// What a reader came across.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// How far it got in each segment that holds entries.
    pub read: Vec<Bookmark>,
    /// What the parity mended.
    pub repairs: Vec<Repair>,
    /// The bytes of unfinished or unsynced entries after the end of the log.
    pub trimmed_bytes: u64,
}

/// A segment with its floor.
#[derive(Clone, Copy, Debug)]
struct Planned {
    segment: SegmentRef,
    floor: u64,
}

/// Walks the entries of one manifest.
pub struct LogReader<'a> {
    folder: &'a Folder,
    ahead: VecDeque<Planned>,
    cursor: Option<SegmentCursor<'a>>,
    resume: Option<Bookmark>,
    calls: u64,
    survey: Survey,
}

impl<'a> LogReader<'a> {
    /// Reads the entries that follow call `after`.
    pub fn new(folder: &'a Folder, manifest: &Manifest, after: u64) -> Result<Self> {
        // All floors come before any entry: a live writer raises them while we read.
        let wanted = manifest
            .segments
            .iter()
            .filter(|s| s.sealed.is_none_or(|s| s.last() > after));
        let ahead = wanted.map(|&segment| {
            Ok(Planned {
                segment,
                floor: floor(folder, segment)?,
            })
        });
        let ahead = ahead.collect::<Result<_>>()?;
        Ok(Self {
            folder,
            ahead,
            cursor: None,
            resume: None,
            calls: after,
            survey: Survey::default(),
        })
    }

    /// Skips straight to `bookmark`, which must not lie past the first entry wanted.
    pub fn resuming(mut self, bookmark: Option<Bookmark>) -> Self {
        let position = |mark: Bookmark| self.ahead.iter().position(|p| p.segment.file == mark.file);
        self.ahead.drain(..bookmark.and_then(position).unwrap_or(0));
        Self {
            resume: bookmark,
            ..self
        }
    }

    /// The number of the last call read.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// How many entries are known to be in the segments that are still ahead.
    pub fn known_entries(&self) -> u64 {
        self.ahead
            .iter()
            .fold(0, |sum, planned| sum.saturating_add(planned.floor))
    }

    /// Moves to the next entry. Returns `false` at the end of the log.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        loop {
            let Some(cursor) = &mut self.cursor else {
                match self.ahead.pop_front() {
                    Some(planned) => self.enter(planned)?,
                    None => return Ok(false),
                }
                continue;
            };
            if !cursor.advance()? {
                self.survey.trimmed_bytes += cursor.trimmed_bytes()?;
                self.leave();
            } else if cursor.span.last() > self.calls {
                self.calls += 1;
                return Ok(true);
            }
        }
    }

    /// The entry that [`LogReader::advance`] has just found.
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        self.cursor
            .as_ref()
            .expect("advance found an entry")
            .entry()
    }

    /// The place after the last entry read.
    pub fn bookmark(&self) -> Option<Bookmark> {
        let open = self.cursor.as_ref().map(SegmentCursor::bookmark);
        open.or(self.survey.read.last().copied()).or(self.resume)
    }

    /// Stops reading.
    pub fn finish(mut self) -> Survey {
        self.leave();
        self.survey
    }

    /// The error for a log that ends before call `last`, which is known to have been made.
    pub fn ends_early(&self, last: u64) -> crate::Error {
        let path = self.bookmark().map(|mark| self.folder.data_path(mark.file));
        let missing = CallRange {
            first: self.calls + 1,
            last: Some(last),
        };
        self.folder.damaged(
            path.unwrap_or_else(|| self.folder.path.clone()),
            "ends early",
            missing,
        )
    }

    fn enter(&mut self, planned: Planned) -> Result<()> {
        let mut cursor = SegmentCursor::new(self.folder, planned, self.calls)?;
        let has_header = cursor.read_header()?;
        if has_header && cursor.span.after <= self.calls {
            if let Some(bookmark) = self.resume.filter(|mark| mark.file == planned.segment.file) {
                cursor.span = bookmark.span;
            }
            self.cursor = Some(cursor);
        } else if planned.floor > 0 {
            // Segments are synced in order, so all before this one was synced too.
            return Err(self.ends_early(cursor.span.after));
        } else {
            self.survey.trimmed_bytes += cursor.trimmed_bytes()?;
        }
        Ok(())
    }

    fn leave(&mut self) {
        let Some(cursor) = self.cursor.take() else {
            return;
        };
        if cursor.span.entries > 0 {
            self.survey.read.push(cursor.bookmark());
        }
        self.survey.repairs.extend(cursor.into_repair());
    }
}

/// How many entries of `segment` are known to have been synced.
fn floor(folder: &Folder, segment: SegmentRef) -> Result<u64> {
    if let Some(span) = segment.sealed {
        return Ok(span.entries);
    }
    let mut note = [0; segment::NOTE];
    let at = segment.size.saturating_sub(note.len() as u64);
    match Source::open(folder, segment.file)?.read_at(&mut note, at) {
        // As for any other damage to the note, the sidecar stands in.
        Err(error) if error.is_bad_block() => {}
        other => drop(other?),
    }
    let noted = segment::noted_entries(u64::from_le_bytes(note), segment.file.salt);
    Ok(noted.max(mend::coverage(folder, segment.file)?.calls))
}
