//! Builds a state from an object's files: the image or a checkpoint, then the log after it.
//!
//! Opening, rollback, readers and `verify` all come through here. It changes no data
//! file; the repairs that it needed come back in the [`Survey`].

use std::time::{Duration, Instant};

use pronto_alloc::Heap;
use pronto_files::error::{CallRange, Error, Problem, Result};
use pronto_files::image::{self, Token};
use pronto_files::journal::entry::Facts;
use pronto_files::journal::{Bookmark, Folder, ImageRef, Manifest, Survey};

use super::goal::{Goal, Placement, Waypoint};
use super::identity::type_mark;
use super::replay::{self, Findings, Hindsight, Replayer};
use super::walk::{Start, walk};
use crate::options::{Options, Progress, ReplayCheck};
use crate::report::Source;
use crate::resident::{self, Resident};
use crate::state::Root;
use crate::stored::{self, Print};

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
    let mut replayer = Replayer::new(&folder.object, resident, options, hindsight, goal.goes_on);
    replayer.adapter = goal.adapter;
    let on_progress = options
        .on_progress
        .as_ref()
        .filter(|_| goal.reports_progress);
    let report = |progress: &Progress<'_>| _ = on_progress.inspect(|report| report(progress));
    let report = on_progress.map(|_| &report as &dyn Fn(&Progress<'_>));
    let reader = walk(folder, manifest, goal, start, report, |entry| {
        let via = goal.via.filter(|via| via.calls == entry.number);
        replayer.apply(entry)?;
        match via {
            Some(via) if Print::of(&folder.object, replayer.state())? != via.print => {
                Err(Error::aborted("the checkpoint has another state"))
            }
            _ => Ok(()),
        }
    })?;
    let (findings, replayed) = (replayer.finish()?, reader.calls() - start.calls);
    if let Some(report) = report.filter(|_| replayed > 0) {
        report(&Progress {
            object: &folder.object,
            replayed,
            total: replayed,
        });
    }
    Ok(Replay {
        calls: reader.calls(),
        replayed,
        took: began.elapsed(),
        bookmark: reader.bookmark(),
        survey: reader.finish(),
        findings,
    })
}
