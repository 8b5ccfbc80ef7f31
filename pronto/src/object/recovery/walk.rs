//! Takes a state through the log. Every replay does so here: a store's and a replica's, on opening
//! and to undo a panic.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pronto_files::error::{CallRange, Error, Problem};
use pronto_files::journal::{Bookmark, Entry, Folder, LogReader, Manifest};

use super::goal::Goal;
use crate::options::Progress;
use crate::stack;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// Where in the log a state stands.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    /// The calls that it holds.
    pub calls: u64,
    /// The place after the last of them, if that is known.
    pub bookmark: Option<Bookmark>,
}

impl Start {
    /// After call `calls`, wherever that is.
    pub fn after(calls: u64) -> Self {
        Self {
            calls,
            bookmark: None,
        }
    }
}

/// Hands `apply` each entry from `start` to `goal`, on a stack as large as any caller had. Returns
/// the reader where it has stopped.
pub fn walk<'a, E: From<Error>>(
    folder: &'a Folder,
    manifest: &'a Manifest,
    goal: Goal<'_>,
    start: Start,
    report: Option<&dyn Fn(&Progress<'_>)>,
    mut apply: impl FnMut(Entry<'_>) -> Result<(), E>,
) -> Result<LogReader<'a>, E> {
    let mut reader = LogReader::new(folder, manifest, start.calls)?.resuming(start.bookmark);
    let (object, known, mut reported) = (&folder.object, reader.known_entries(), Instant::now());
    let has_next = |reader: &mut LogReader<'_>| match goal.until == Some(reader.calls()) {
        true => Ok(false),
        false => reader.advance(),
    };
    if has_next(&mut reader)? {
        let needed = usize::try_from(manifest.writer.stack).unwrap_or(usize::MAX);
        stack::with(needed.max(stack::USUAL), || {
            loop {
                apply(reader.entry())?;
                if goal.cancel.is_some_and(|flag| flag.load(Relaxed)) {
                    let path = folder.path.clone();
                    return Err(E::from(Problem::Closed { path }.into_error()));
                }
                if let Some(report) = report.filter(|_| reported.elapsed() >= PROGRESS_EVERY) {
                    let replayed = reader.calls() - start.calls;
                    report(&Progress {
                        object,
                        replayed,
                        total: known.max(replayed),
                    });
                    reported = Instant::now();
                }
                if !has_next(&mut reader)? {
                    return Ok(());
                }
            }
        })?;
    }
    match goal.until.filter(|&until| until > reader.calls()) {
        None => Ok(reader),
        Some(until) if goal.is_certain => Err(reader.ends_early(until).into()),
        Some(call) => {
            let kept = CallRange::new(manifest.checkpoints[0].calls, Some(reader.calls()));
            let object = object.clone();
            Err(Problem::NoSuchCall { object, call, kept }
                .into_error()
                .into())
        }
    }
}
