//! Builds a state from an object's files: the image or a checkpoint, then the log after it.
//!
//! Opening, rollback, readers and `verify` all come through here. It changes no data
//! file; the repairs that it needed come back in the [`Survey`].

use std::any::TypeId;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use pronto_alloc::Heap;

use super::replay::{self, Findings, Hindsight, Replayer};
use super::resident::{self, Resident};
use super::stored::{self, Print};
use crate::codec::Adapter;
use crate::error::{CallRange, Error, Problem, Result};
use crate::image::{self, Token};
use crate::journal::entry::Facts;
use crate::journal::folder::Folder;
use crate::journal::manifest::{ImageRef, Manifest};
use crate::journal::reader::{Bookmark, LogReader, Survey};
use crate::options::{Options, ReplayCheck};
use crate::report::{Progress, Source};
use crate::state::Root;
use crate::thread::stack;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// Where the state is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In a heap of its own, from the image, as far as the object can have those.
    Heap,
    /// In ordinary memory, from a checkpoint.
    Plain,
}

/// What to build.
#[derive(Clone, Copy, Debug)]
pub struct Goal<'a> {
    placement: Placement,
    until: Option<u64>,
    /// Whether call `until` is known to have been made.
    is_certain: bool,
    /// The most calls that the snapshot to start from may hold.
    from: u64,
    goes_on: bool,
    reports_progress: bool,
    cancel: Option<&'a AtomicBool>,
    adapter: Option<&'a Adapter>,
    /// A state that the replay has to pass through.
    via: Option<Waypoint>,
}

#[derive(Clone, Copy, Debug)]
struct Waypoint {
    calls: u64,
    print: Print,
}

impl<'a> Goal<'a> {
    /// The state at the end of the log.
    pub fn new(placement: Placement) -> Self {
        Self {
            placement,
            until: None,
            is_certain: false,
            from: u64::MAX,
            goes_on: false,
            reports_progress: false,
            cancel: None,
            adapter: None,
            via: None,
        }
    }

    /// The state after call `calls`. It is damage if the log ends before.
    pub fn until(self, calls: u64) -> Self {
        Self {
            is_certain: true,
            ..self.as_of(calls)
        }
    }

    /// The state after call `calls`, which may never have been made.
    pub fn as_of(self, calls: u64) -> Self {
        Self {
            until: Some(calls),
            ..self
        }
    }

    /// The last call that is wanted, unless all are.
    pub fn last_call(self) -> Option<u64> {
        self.until
    }

    /// Starts from a snapshot of no more than `calls`.
    pub fn from(self, calls: u64) -> Self {
        Self {
            from: calls,
            ..self
        }
    }

    /// Only notes a result that would stop a recovery.
    pub fn going_on(self) -> Self {
        Self {
            goes_on: true,
            ..self
        }
    }

    /// Tells the user's callback how the replay is going.
    pub fn reporting_progress(self) -> Self {
        Self {
            reports_progress: true,
            ..self
        }
    }

    /// Reads what another version of the program stored. An image is of no use for that.
    pub fn through(self, adapter: &'a Adapter) -> Self {
        Self {
            adapter: Some(adapter),
            ..self
        }
    }

    /// Gives up with [`Error::Closed`] once `flag` is set.
    pub fn cancelled_by(self, flag: &'a AtomicBool) -> Self {
        Self {
            cancel: Some(flag),
            ..self
        }
    }
}

/// A state, and how it was built.
pub struct Loaded<T> {
    /// The state.
    pub resident: Resident<T>,
    /// What it started from.
    pub source: Source,
    /// Why that was not the image, if there is one.
    pub image_passed_over: Option<String>,
    /// The replay that followed.
    pub replay: Replay,
}

/// How a replay went.
pub struct Replay {
    /// The number of the last call in the state.
    pub calls: u64,
    /// How many were replayed.
    pub replayed: u64,
    /// How long that took.
    pub took: Duration,
    /// Where it stopped.
    pub bookmark: Option<Bookmark>,
    /// What it came across.
    pub survey: Survey,
    /// How the calls compared with the log.
    pub findings: Findings,
}

/// A token for a new image of a `T`. Its low half is that of every such image in this executable,
/// so the image of one Rust type is never taken for another that has the same stored name.
pub fn new_token<T: Root>() -> Token {
    Token(crate::entropy::word() << 32 | u64::from(type_mark::<T>()))
}

pub(super) fn type_mark<T: Root>() -> u32 {
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    TypeId::of::<T>().hash(&mut hasher);
    hasher.finish() as u32
}

/// Builds the state that `goal` asks for. The files of `manifest` must stay in place meanwhile.
pub fn load<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
) -> Result<Loaded<T>> {
    let all = || {
        let outcome = load_in_passes(folder, manifest, options, goal);
        let differs = match &outcome {
            Ok(loaded) => loaded.replay.findings.divergence.is_some(),
            Err(error) => matches!(error, Error::ReplayFailed { .. }),
        };
        // `verify()` has chosen its start.
        match differs && goal.from == u64::MAX {
            true => load_from_further_back(folder, manifest, options, goal, outcome),
            false => outcome,
        }
    };
    match manifest.image.filter(|_| !options.read_only) {
        Some(image) => image::leaving_no_trace(
            &*folder.disk,
            &folder.images_path(),
            Token(image.token),
            all,
        ),
        None => all(),
    }
}

/// A checkpoint can lose what serde does not see, such as the order of a free list, and so make later
/// calls go otherwise. If the log reaches further back, a replay from there may have that too. It
/// counts only if it passes through the newest checkpoint's state and gives every result again.
#[cold]
fn load_from_further_back<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
    first: Result<Loaded<T>>,
) -> Result<Loaded<T>> {
    let (checkpoints, until) = (manifest.checkpoints.iter(), goal.until.unwrap_or(u64::MAX));
    let [.., older, newest] = Vec::from_iter(checkpoints.filter(|it| it.calls <= until))[..] else {
        return first;
    };
    let strict = options.clone().replay_check(ReplayCheck::Strict);
    let second = || {
        let read = stored::read_through::<T>(folder, *newest, None, goal.adapter)?;
        let print = Print::of(&folder.object, read.resident.state())?;
        drop(read.resident);
        let via = Some(Waypoint {
            calls: newest.calls,
            print,
        });
        let mut loaded = load_in_passes(
            folder,
            manifest,
            &strict,
            Goal {
                via,
                ..goal.from(older.calls)
            },
        )?;
        loaded.replay.survey.repairs.extend(read.repair);
        Ok::<_, Error>(loaded)
    };
    second().or(first)
}

/// One pass is enough, unless a call fails or asks for facts that it had not logged.
fn load_in_passes<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
) -> Result<Loaded<T>> {
    /// Far enough for any rounding of a time to show.
    const YEAR_AND_MORE: i64 = 34_567_891_234_567_891;
    let pass = |hindsight: &Hindsight| load_once::<T>(folder, manifest, options, goal, hindsight);
    let mut hindsight = Hindsight::default();
    // A call that failed may have left half of its work, so the replay starts again without it.
    let whole = |hindsight: &mut Hindsight| loop {
        let mut loaded = pass(hindsight)?;
        if loaded.replay.findings.failed.is_empty() {
            return Ok::<_, Error>(loaded);
        }
        hindsight
            .left_out
            .append(&mut loaded.replay.findings.failed);
    };
    let mut loaded = whole(&mut hindsight)?;
    let Some(unlogged) = loaded.replay.findings.unlogged_facts.take() else {
        return Ok(loaded);
    };
    // A cache that is cold or a log line that is on may ask for the time. Another time shows whether
    // it reaches the state.
    let print = |loaded: Loaded<T>| Print::of(&folder.object, loaded.resident.state()).ok();
    let (first, mut facts) = (print(loaded), Facts::draw());
    facts.time = facts.time.saturating_add(YEAR_AND_MORE);
    hindsight.facts = Some(facts);
    let is_harmless = first.is_some() && pass(&hindsight).ok().and_then(print) == first;
    hindsight.facts = None;
    loaded = whole(&mut hindsight)?;
    if !is_harmless {
        replay::admit(&mut loaded.replay.findings, unlogged, options)?;
    }
    Ok(loaded)
}

fn load_once<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
    hindsight: &Hindsight,
) -> Result<Loaded<T>> {
    let is_early = |calls: u64| calls <= goal.from.min(goal.until.unwrap_or(u64::MAX));
    let wants_heap = goal.placement == Placement::Heap;
    let mut image_passed_over = None;
    if let Some(image) = manifest
        .image
        .filter(|image| wants_heap && is_early(image.calls))
    {
        match load_image::<T>(folder, image, options) {
            Ok(mut resident) => {
                let replay = replay(
                    folder,
                    manifest,
                    options,
                    goal,
                    &mut resident,
                    Start::after(image.calls),
                    hindsight,
                );
                if !options.read_only {
                    image::survived(&*folder.disk, &folder.images_path(), Token(image.token));
                }
                return Ok(Loaded {
                    resident,
                    source: Source::Image,
                    image_passed_over,
                    replay: replay?,
                });
            }
            Err(reason) => image_passed_over = Some(reason),
        }
    }
    let checkpoint = manifest
        .checkpoints
        .iter()
        .rfind(|checkpoint| is_early(checkpoint.calls));
    let checkpoint = *checkpoint.ok_or_else(|| {
        Problem::NoSuchCall {
            object: folder.object.clone(),
            call: goal.until.unwrap_or_default(),
            kept: CallRange::new(manifest.checkpoints[0].calls, None),
        }
        .into_error()
    })?;
    let heap = match goal.placement {
        Placement::Heap if resident::heapless_because::<T>().is_none() => new_heap(manifest),
        _ => None,
    };
    let stored::Read {
        mut resident,
        repair,
    } = stored::read_through::<T>(folder, checkpoint, heap, goal.adapter)?;
    let mut replay = replay(
        folder,
        manifest,
        options,
        goal,
        &mut resident,
        Start::after(checkpoint.calls),
        hindsight,
    )?;
    replay.survey.repairs.extend(repair);
    Ok(Loaded {
        resident,
        source: Source::Checkpoint,
        image_passed_over,
        replay,
    })
}

fn new_heap(manifest: &Manifest) -> Option<Heap> {
    let refused =
        |error: &_| tracing::warn!(object = manifest.name, %error, "no heap, so no images");
    Heap::new(manifest.lineage).inspect_err(refused).ok()
}

fn load_image<T: Root>(
    folder: &Folder,
    image: ImageRef,
    options: &Options,
) -> Result<Resident<T>, String> {
    if let Some(reason) = resident::heapless_because::<T>() {
        return Err(reason);
    }
    if image.token as u32 != type_mark::<T>() {
        return Err("it was taken by another build, or of another Rust type".to_owned());
    }
    let loaded = image::load(
        &*folder.disk,
        &folder.images_path(),
        Token(image.token),
        !options.read_only,
    );
    let loaded = loaded.map_err(|error| error.to_string())?;
    resident::guarded(&folder.object, "default", || Resident::from_image(loaded))
        .map_err(|e| e.to_string())?
        .inspect_err(|_| {
            if !options.read_only {
                image::survived(&*folder.disk, &folder.images_path(), Token(image.token));
            }
        })
}

/// Where in the log a state stands.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    /// The calls that it holds.
    pub calls: u64,
    /// The place after the last of them, if that is known.
    pub bookmark: Option<Bookmark>,
}

impl Start {
    fn after(calls: u64) -> Self {
        Self {
            calls,
            bookmark: None,
        }
    }
}

/// Brings `resident` from `start` to `goal`.
pub fn replay<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
    resident: &mut Resident<T>,
    start: Start,
    hindsight: &Hindsight,
) -> Result<Replay> {
    let began = Instant::now();
    let mut reader = LogReader::new(folder, manifest, start.calls)?.resuming(start.bookmark);
    let mut replayer = Replayer::new(&folder.object, resident, options, hindsight, goal.goes_on);
    replayer.adapter = goal.adapter;
    let on_progress = options
        .on_progress
        .as_deref()
        .filter(|_| goal.reports_progress);
    let total = reader.known_entries();
    let report = |replayed: u64, total: u64| {
        on_progress.inspect(|report| {
            report(&Progress {
                object: &folder.object,
                replayed,
                total,
            })
        });
    };
    let mut reported = began;
    let has_next = |reader: &mut LogReader<'_>| match goal.until == Some(reader.calls()) {
        true => Ok(false),
        false => reader.advance(),
    };
    if has_next(&mut reader)? {
        let needed = usize::try_from(manifest.writer.stack).unwrap_or(usize::MAX);
        stack::with(needed.max(stack::USUAL), || {
            loop {
                replayer.apply(reader.entry())?;
                if let Some(via) = goal.via.filter(|via| via.calls == reader.calls())
                    && Print::of(&folder.object, replayer.state())? != via.print
                {
                    return Err(Error::aborted("the checkpoint has another state"));
                }
                if goal.cancel.is_some_and(|flag| flag.load(Ordering::Relaxed)) {
                    return Err(Problem::Closed {
                        path: folder.path.clone(),
                    }
                    .into_error());
                }
                if on_progress.is_some() && reported.elapsed() >= PROGRESS_EVERY {
                    let replayed = reader.calls() - start.calls;
                    report(replayed, total.max(replayed));
                    reported = Instant::now();
                }
                if !has_next(&mut reader)? {
                    return Ok(());
                }
            }
        })?;
    }
    let (calls, replayed) = (reader.calls(), reader.calls() - start.calls);
    if let Some(until) = goal.until.filter(|&until| until > calls) {
        let kept = CallRange::new(manifest.checkpoints[0].calls, Some(calls));
        let never_made = Problem::NoSuchCall {
            object: folder.object.clone(),
            call: until,
            kept,
        }
        .into_error();
        return Err(if goal.is_certain {
            reader.ends_early(until)
        } else {
            never_made
        });
    }
    let findings = replayer.finish()?;
    if replayed > 0 {
        report(replayed, replayed);
    }
    let bookmark = reader.bookmark();
    Ok(Replay {
        calls,
        replayed,
        took: began.elapsed(),
        bookmark,
        survey: reader.finish(),
        findings,
    })
}
