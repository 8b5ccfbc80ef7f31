//! What a manifest says: the object's name and type, and the files that hold it.

use serde::{Deserialize, Serialize};

use super::folder::FileId;
use crate::journal::Identity;

/// The root record of one object.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The object's name.
    pub name: String,
    /// Counts updates. Of two readable manifests, the higher one holds.
    pub generation: u64,
    /// Random. It changes when the history does: on creation and on migration.
    pub lineage: u64,
    /// The stored type.
    pub identity: Identity,
    /// Whether the last writer closed the object.
    pub clean: bool,
    /// Oldest first, and never empty. The log reaches back to the first.
    pub checkpoints: Vec<CheckpointRef>,
    /// In the order of their calls.
    pub segments: Vec<SegmentRef>,
    /// The one image that may be loaded.
    pub image: Option<ImageRef>,
    /// What a replica keeps beside its log. `None` for an ordinary object.
    pub replica: Option<Vec<u8>>,
    /// The program that logged the calls after the newest checkpoint.
    #[serde(default)]
    pub writer: Author,
}

/// What a replay needs to know of the program that made the calls.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Author {
    /// Tells one executable, and one Rust type in it, from another. `None` if it is not known.
    pub build: Option<u64>,
    /// The bytes of stack that a caller had, if that was more than every replay gets.
    pub stack: u64,
    /// The last call of `build`, once another build has opened the object and until that one has
    /// written a checkpoint. Who logged any later call is not known.
    pub until: Option<u64>,
}

impl Author {
    /// Records that `build` logs all calls after the newest checkpoint.
    pub fn become_build(&mut self, build: Option<u64>) {
        (self.build, self.until) = (build, None);
    }
}

/// A complete, synced checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointRef {
    /// The file.
    pub file: FileId,
    /// The calls it holds.
    pub calls: u64,
    /// The file's length.
    pub size: u64,
    /// XXH3-64 of the whole file, seeded with its salt.
    pub hash: u64,
}

/// An allocated, synced segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentRef {
    /// The file.
    pub file: FileId,
    /// The length it was allocated with.
    pub size: u64,
    /// Set once it is synced and will take no more entries.
    pub sealed: Option<Span>,
}

/// The entries of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The calls before its first entry.
    pub after: u64,
    /// How many it holds.
    pub entries: u64,
    /// Where the last one ends.
    pub bytes: u64,
}

impl Span {
    /// The number of its last call.
    pub fn last(self) -> u64 {
        self.after.saturating_add(self.entries)
    }
}

/// A complete, synced image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImageRef {
    /// Which image.
    pub token: u64,
    /// The calls it holds.
    pub calls: u64,
    /// Its size on the disk.
    pub size: u64,
}

impl Manifest {
    /// Whether a writer could have made it. Code that takes a manifest relies on this: there is a
    /// checkpoint, and counting on from its numbers or adding up its sizes cannot overflow.
    pub fn is_plausible(&self) -> bool {
        let spans = || self.segments.iter().filter_map(|segment| segment.sealed);
        let mut counts = (self.files().map(|file| file.number))
            .chain(self.checkpoints.iter().map(|checkpoint| checkpoint.calls))
            .chain(spans().map(Span::last))
            .chain(self.image.map(|image| image.calls))
            .chain([self.generation]);
        let sizes = (self.checkpoints.iter().map(|checkpoint| checkpoint.size))
            .chain(self.segments.iter().map(|segment| segment.size))
            .chain(spans().map(|span| span.bytes));
        !self.checkpoints.is_empty()
            && counts.all(|count| count < 1 << 62)
            && sizes.fold(0, u64::saturating_add) < 1 << 56
    }

    /// The newest checkpoint.
    pub fn checkpoint(&self) -> CheckpointRef {
        *self
            .checkpoints
            .last()
            .expect("a manifest without a checkpoint is never read")
    }

    /// Every data file that it names.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let checkpoints = self.checkpoints.iter().map(|checkpoint| checkpoint.file);
        checkpoints.chain(self.segments.iter().map(|segment| segment.file))
    }

    /// Records what a segment holds for good.
    pub fn seal(&mut self, file: FileId, span: Span) {
        if let Some(segment) = self
            .segments
            .iter_mut()
            .find(|segment| segment.file == file)
        {
            segment.sealed = Some(span);
        }
    }

    /// The number of the last call that a checkpoint or a sealed segment holds.
    pub fn sealed_calls(&self) -> u64 {
        let spans = self.segments.iter().filter_map(|segment| segment.sealed);
        spans
            .map(Span::last)
            .fold(self.checkpoint().calls, u64::max)
    }

    /// The bytes of sealed log that follow call `calls`.
    pub fn sealed_bytes_after(&self, calls: u64) -> u64 {
        let spans = self.segments.iter().filter_map(|segment| segment.sealed);
        spans
            .filter(|span| span.last() > calls)
            .map(|span| span.bytes)
            .sum()
    }

    /// Adds a checkpoint, and drops what is not needed to reach `keep_calls` calls before it.
    pub fn add_checkpoint(&mut self, new: CheckpointRef, keep_calls: u64) {
        self.checkpoints.retain(|old| old.calls < new.calls);
        self.checkpoints.push(new);
        let horizon = new.calls.saturating_sub(keep_calls);
        let oldest = self
            .checkpoints
            .iter()
            .rposition(|kept| kept.calls <= horizon);
        self.checkpoints.drain(..oldest.unwrap_or(0));
        let floor = self.checkpoints[0].calls;
        self.segments
            .retain(|segment| segment.sealed.is_none_or(|span| span.last() > floor));
        self.image = self.image.filter(|image| image.calls >= new.calls);
    }
}
