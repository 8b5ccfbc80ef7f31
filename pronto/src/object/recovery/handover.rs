//! Loads an object whose last calls another build may have logged.
//!
//! That build replays them, if the store has [kept](crate::kept) it. Its state becomes a checkpoint
//! that no manifest names until this build has read it. Otherwise this build replays them, and says so.

use std::path::PathBuf;

use pronto_files::error::{Error, Problem, Result};
use pronto_files::journal::{Folder, LogReader, Manifest};

use super::divergence;
use super::goal::Goal;
use super::identity::build_mark;
use super::load::{self, Loaded};
use super::summon::{Failure, Handed, ask, load_handed};
use crate::kept::wire::Request;
use crate::kept::{Miss, OldBuild};
use crate::options::{Options, ReplayCheck};
use crate::report::{Source, say};
use crate::state::Root;

/// A state, and who replayed its calls.
pub struct Arrived<T> {
    pub loaded: Loaded<T>,
    /// The calls that this build replayed, though it is not known to have logged them.
    pub foreign_calls: u64,
    /// What the old build handed over.
    pub handed: Option<Handed>,
}

/// As [`load::load`], for a state that will be the object's.
pub fn load<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    goal: Goal<'_>,
) -> Result<Arrived<T>> {
    let (writer, object, ours) = (&manifest.writer, &folder.object, build_mark::<T>());
    let by_this_build = |options: &Options| load::load::<T>(folder, manifest, options, goal);
    let arrived = |loaded, foreign_calls, handed| Arrived {
        loaded,
        foreign_calls,
        handed,
    };
    let is_writer = !options.read_only && goal.last_call().is_none();
    let first = manifest.checkpoint().calls;
    let known = writer.until.unwrap_or(u64::MAX).max(first);
    let is_ours = writer.build == ours;
    // Where builds cannot be told apart, each is taken for the last.
    let last = match ours.is_none() || is_ours && writer.until.is_none() {
        true => first,
        false => last_call(folder, manifest, goal)?,
    };
    let calls = last.saturating_sub(if is_ours { known } else { first });
    if calls == 0 {
        return Ok(arrived(by_this_build(options)?, 0, None));
    }
    let barred = |calls, reason| {
        Problem::OtherBuild {
            object: object.clone(),
            calls,
            reason,
        }
        .into_error()
    };
    let allow = |calls, why: &str| match options.require_same_build && !options.replay_changed_ops {
        true => Err(barred(
            calls,
            format!("{why}, and require_same_build is on"),
        )),
        false => Ok(()),
    };
    let stand_in = |why: &str, options: &Options| {
        allow(calls, why)?;
        let loaded = by_this_build(options)?;
        let calls = if loaded.source == Source::Image {
            0
        } else {
            calls
        };
        Ok(arrived(loaded, calls, None))
    };
    let store = folder.path.parent().unwrap_or(&folder.path);
    let why = match writer.build.filter(|_| !is_ours && known > first) {
        _ if options.replay_changed_ops => "replay_changed_ops is on".to_owned(),
        None => UNKNOWN.to_owned(),
        Some(_) if !options.keep_builds => "keep_builds is off".to_owned(),
        // A reader has to follow a live writer with its own code in any case.
        Some(_) if options.read_only && folder.disk.holder(store).is_some() => {
            return stand_in("it is still writing", options);
        }
        Some(mark) => {
            let request = Request {
                mark,
                object: object.clone(),
                lineage: manifest.lineage,
                until: last.min(known),
                is_lenient: options.replay_check == ReplayCheck::Lenient,
                is_strict: options.replay_check == ReplayCheck::Strict,
            };
            let handed = match ask(folder, manifest, options, &request, is_writer) {
                Err(Failure::Unwritten(error)) if error.is_disk_full() => {
                    ask(folder, manifest, options, &request, false)
                }
                other => other,
            };
            // The old build has not run its `main`. If the calls counted on that, only this one can
            // give their results again.
            if matches!(
                handed,
                Err(Failure::Refused(_))
                    | Ok(Handed {
                        divergence: Some(_),
                        ..
                    })
            ) {
                let why = "its own replay went otherwise";
                if let Ok(exact) = stand_in(why, &options.clone().replay_check(ReplayCheck::Strict))
                {
                    warn(object, exact.foreign_calls, why);
                    return Ok(exact);
                }
            }
            match handed {
                Ok(handed) => {
                    let rest = last - request.until;
                    (rest > 0).then(|| allow(rest, UNKNOWN)).transpose()?;
                    let loaded = load_handed(folder, manifest, options, goal, &handed)?;
                    warn(object, rest, UNKNOWN);
                    return Ok(arrived(loaded, rest, Some(handed)));
                }
                Err(Failure::Refused(error) | Failure::Unwritten(error)) => return Err(error),
                Err(Failure::Missed(Miss::Interrupted(why))) => return Err(barred(calls, why)),
                Err(Failure::Missed(Miss::Unavailable(why))) => why,
            }
        }
    };
    let outcome = stand_in(&why, options);
    match &outcome {
        Ok(arrived) => warn(object, arrived.foreign_calls, &why),
        Err(Error::ChangedOperation { .. } | Error::ReplayFailed { .. }) => say(&format_args!(
            "the build that logged the last {calls} call(s) of {object:?} was not used to replay them: {why}"
        )),
        Err(_) => {}
    }
    outcome
}

/// Call it before the files go whose `foreign_calls` this build has replayed. If their own build is
/// there but was not run, both are kept for a second chance, in the store that is returned.
pub fn set_aside(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
    foreign_calls: u64,
) -> Option<PathBuf> {
    let was_wanted = foreign_calls > 0 && options.keep_builds && !options.replay_changed_ops;
    let copy = || divergence::keep(folder, manifest, options.parity_percent).ok();
    let mark = manifest.writer.build.filter(|_| was_wanted)?;
    let store = OldBuild::set_aside(folder, mark, copy)?;
    say(&format_args!(
        "the store {store:?} has those calls and their build, which replays them if that store is \
         opened with trust_kept_builds(true)"
    ));
    Some(store)
}

const UNKNOWN: &str = "the store does not say which it was";

fn warn(object: &str, calls: u64, why: &str) {
    if calls > 0 {
        tracing::warn!(object, calls, why, "replayed the calls of another build");
        say(&format_args!(
            "{calls} call(s) of {object:?} were replayed by another build than the one that logged \
             them. That one was not used: {why}. If a constant, a helper or a dependency of an \
             operation has changed since, check the state"
        ));
    }
}

/// The number of the last call that is wanted, or of the newest checkpoint if that is later.
fn last_call(folder: &Folder, manifest: &Manifest, goal: Goal<'_>) -> Result<u64> {
    let wanted = goal.last_call().unwrap_or(u64::MAX);
    let mut reader = LogReader::new(folder, manifest, manifest.checkpoint().calls)?;
    while reader.calls() < wanted && reader.advance()? {}
    Ok(reader.calls())
}
