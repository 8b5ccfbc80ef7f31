//! The Raft log: appends, reads, truncation and purging. The newest entries are also kept in memory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use pronto_files::journal::entry::hash_args;
use pronto_files::journal::{self, Bookmark, LogReader, Manifest};

use super::Files;
use crate::consensus::{LogId, count};
use crate::entry::{self, Entry};
use crate::error::{Error, Result};

/// The bytes of entries that are kept in memory.
const RECENT: usize = if cfg!(test) { 2 << 10 } else { 16 << 20 };
/// The bytes of log between two bookmarks.
const MARK_EVERY: u64 = if cfg!(test) { 1 << 10 } else { 256 << 10 };

/// The part of the log that Raft sees.
#[derive(Default)]
pub(super) struct Window {
    purged: Option<LogId>,
    last: Option<LogId>,
    /// Ends with `last`, unless it is empty.
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    /// By the number of entries before them.
    marks: BTreeMap<u64, Bookmark>,
}

impl Window {
    pub fn after(purged: Option<LogId>) -> Self {
        Self {
            purged,
            last: purged,
            ..Self::default()
        }
    }

    /// The index of the first entry.
    pub fn first(&self) -> u64 {
        count(self.purged)
    }

    /// The index of the next entry.
    pub fn end(&self) -> u64 {
        count(self.last)
    }

    pub fn push(&mut self, entry: Entry) {
        self.last = Some(entry.id);
        self.recent_bytes += entry.size();
        self.recent.push_back(entry);
        while self.recent_bytes > RECENT {
            self.recent_bytes -= self.recent.pop_front().map_or(0, |old| old.size());
        }
    }

    pub fn mark(&mut self, mark: Option<Bookmark>) {
        let is_far = |mark: &Bookmark| {
            let before = self.mark_before(mark.span.last());
            before.is_none_or(|it| {
                it.file != mark.file || it.span.bytes + MARK_EVERY <= mark.span.bytes
            })
        };
        self.marks
            .extend(mark.filter(is_far).map(|mark| (mark.span.last(), mark)));
    }

    fn mark_before(&self, index: u64) -> Option<Bookmark> {
        self.marks
            .range(..=index)
            .next_back()
            .map(|(_, &mark)| mark)
    }

    pub fn purge(&mut self, upto: Option<LogId>) {
        if count(upto) >= self.end() {
            *self = Self::after(upto);
        } else if count(upto) > self.first() {
            self.purged = upto;
            self.marks = self.marks.split_off(&self.first());
        }
    }

    fn clamp(&self, wanted: Range<u64>) -> Range<u64> {
        wanted.start.max(self.first())..wanted.end.min(self.end())
    }
}

/// The entry that `reader` has just found.
pub fn parse(logged: journal::Entry<'_>) -> Result<Entry> {
    Entry::parse(logged.number - 1, logged.call.args)
        .ok_or_else(|| Error::malformed(format_args!("entry {}", logged.number)))
}

/// Says whether to go on after each entry, so that a read ends once it has `bytes`.
fn up_to(mut bytes: usize, entries: &mut Vec<Entry>) -> impl FnMut(Entry) -> bool {
    move |entry| {
        bytes = bytes.saturating_sub(entry.size());
        entries.push(entry);
        bytes > 0
    }
}

impl Files {
    pub fn log_state<C>(&self) -> openraft::LogState<C>
    where
        C: openraft::RaftTypeConfig<NodeId = crate::consensus::NodeId>,
    {
        let window = self.window.lock();
        openraft::LogState {
            last_purged_log_id: window.purged,
            last_log_id: window.last,
        }
    }

    /// Appends and syncs. Returns whether [`Log::prepare`](super::Log::prepare) is due.
    pub fn append(&self, entries: Vec<Entry>) -> Result<bool> {
        let mut is_due = false;
        for entry in &entries {
            if entry.id.index != self.log.committed() {
                return Err(Error::stopped(format_args!(
                    "entry {entry} would leave a hole in the log"
                )));
            }
            let bytes = entry.to_bytes();
            is_due |= self
                .log
                .commit(entry::batch(&bytes), hash_args(&bytes), None)?
                .chores
                .prepare;
        }
        self.log.sync()?;
        let mut window = self.window.lock();
        entries.into_iter().for_each(|entry| window.push(entry));
        Ok(is_due)
    }

    /// As [`Files::entries`], if that needs no disk.
    pub fn recent_entries(&self, wanted: Range<u64>, bytes: usize) -> Option<Vec<Entry>> {
        let window = self.window.lock();
        let (wanted, mut entries) = (window.clamp(wanted), Vec::new());
        if !wanted.is_empty() {
            let skip = wanted
                .start
                .checked_sub(window.end() - window.recent.len() as u64)?;
            let found = window.recent.range(skip as usize..).take(wanted.count());
            found.cloned().all(up_to(bytes, &mut entries));
        }
        Some(entries)
    }

    /// The entries of `wanted` that the log has, as far as the one that brings them to `bytes`.
    pub fn entries(&self, wanted: Range<u64>, bytes: usize) -> Result<Vec<Entry>> {
        let _history = self.history.read();
        if let Some(entries) = self.recent_entries(wanted.clone(), bytes) {
            return Ok(entries);
        }
        // Pinning first keeps whatever the window shows afterwards, and it shows no more than this.
        let (end, pinned) = (self.window.lock().end(), self.log.catalog.pin());
        let wanted = self.window.lock().clamp(wanted.start..wanted.end.min(end));
        let mut entries = Vec::new();
        let mut take = up_to(bytes, &mut entries);
        self.scan(&pinned, wanted, move |entry| Ok(take(entry)))?;
        Ok(entries)
    }

    /// Reads entries from the files of a pinned manifest, purged or not, until `visit` says `false`.
    pub fn scan(
        &self,
        pinned: &Manifest,
        wanted: Range<u64>,
        mut visit: impl FnMut(Entry) -> Result<bool>,
    ) -> Result<()> {
        let mark = self.window.lock().mark_before(wanted.start);
        let mut reader = LogReader::new(self.folder(), pinned, wanted.start)?.resuming(mark);
        while reader.calls() < wanted.end {
            if !reader.advance()? {
                return Err(reader.ends_early(wanted.end).into());
            }
            self.window.lock().mark(reader.bookmark());
            if !visit(parse(reader.entry())?)? {
                break;
            }
        }
        Ok(())
    }

    /// Drops the entries from index `since` on, durably.
    pub fn truncate(&self, since: u64) -> Result<()> {
        if since >= self.window.lock().end() {
            return Ok(());
        }
        let last = self
            .entries(since.saturating_sub(1)..since, usize::MAX)?
            .pop();
        let _history = self.history.write();
        self.log.truncate(since)?;
        let mut window = self.window.lock();
        window.last = last.map(|entry| entry.id).or(window.purged);
        window.marks.split_off(&(since + 1));
        window.recent.retain(|entry| entry.id.index < since);
        window.recent_bytes = window.recent.iter().map(Entry::size).sum();
        Ok(())
    }

    /// Hides the entries up to `upto`. Their segments go once a checkpoint covers them too, which
    /// may be later: openraft purges while a snapshot is still being installed.
    pub fn purge(&self, upto: Option<LogId>) -> Result<()> {
        self.window.lock().purge(upto);
        self.drop_purged_segments()
    }
}
