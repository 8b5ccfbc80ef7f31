//! Gets this build going again on an object that a later release has written.
//!
//! Only the program knows its types, so it is the program that lists what does not fit, and that
//! rewrites the object once the operator has repeated that list in an environment variable.

use std::fmt::Write as _;

use pronto_codec::{Adapter, Edit, Extent, Misfits, Rollback};
use pronto_files::error::{Error, Problem, Result};
use pronto_files::journal::Folder;

use super::convert::{Migration, Reached, read_manifest, replace};
use super::goal::{Goal, Placement};
use super::handover;
use crate::options::Options;
use crate::report::say;
use crate::state::Root;

const VARIABLE: &str = "PRONTO_ROLLBACK";

/// Answers `refusal`, the failure to load an object. After `Ok` it holds only what `T` has a place
/// for. After an error no file has changed.
pub fn roll_back<T: Root>(folder: &Folder, options: &Options, refusal: Error) -> Result<Migration> {
    let (Error::Incompatible { reason, .. } | Error::ReplayFailed { reason, .. }) = &refusal else {
        return Err(refusal);
    };
    let found = read_manifest(folder)?;
    let agreed = std::env::var(VARIABLE).unwrap_or_default();
    let rollback = Rollback::new(&agreed, found.manifest.identity.aliases.clone());
    let adapter = Adapter {
        rollback: Some(rollback),
        ..Adapter::default()
    };
    let goal = Goal::new(Placement::Plain).through(&adapter);
    let loaded = handover::load::<T>(folder, &found.manifest, options, goal);
    let rollback = adapter.rollback.expect("it was put there above");
    let misfits = rollback.misfits();
    let advice = match loaded {
        _ if misfits.edits.is_empty() && misfits.variant.is_none() => {
            return Err(refusal);
        }
        Ok(loaded) if misfits.edits.keys().all(|edit| rollback.allows(edit)) => {
            let migration = replace(folder, options, found, Reached::from(loaded))?;
            let (object, edits) = (&folder.object, list(&misfits));
            tracing::warn!(object, edits, "rolled back");
            say(&format_args!(
                "rolled {object:?} back, as {VARIABLE} allows:{edits}"
            ));
            return Ok(migration);
        }
        Ok(_) => offer(&misfits),
        Err(error) => obstacle(&misfits, &error),
    };
    Err(Problem::Incompatible {
        object: folder.object.clone(),
        reason: format!("{reason}.\n{advice}\nOtherwise the type must change"),
    }
    .into_error())
}

/// A line for each edit.
fn list(misfits: &Misfits) -> String {
    let mut lines = String::new();
    for (Edit { owner, name, to }, Extent { values, empty }) in &misfits.edits {
        let (owner, name) = (owner.escape_debug(), name.escape_debug());
        _ = match (to, values) {
            (Some(to), _) => write!(
                lines,
                "\n  rename `{name}` of `{owner}` to `{to}`: {values} value(s)"
            ),
            (None, 0) => write!(
                lines,
                "\n  drop `{name}` of a flattened, tagged or untagged type"
            ),
            (None, _) => write!(
                lines,
                "\n  drop `{name}` of `{owner}`: {values} value(s), of which {} hold data",
                values - empty
            ),
        };
    }
    lines
}

fn words(misfits: &Misfits) -> Vec<String> {
    misfits.edits.keys().map(Edit::word).collect()
}

fn offer(misfits: &Misfits) -> String {
    format!(
        "If a later release wrote it, it can be rolled back with all its calls kept. That would:{}\n\
         Nothing has changed yet. `pronto dump` shows the values and `pronto backup` saves them. To \
         go ahead, start this program once with\n  {VARIABLE}={}\n\
         To keep a field under another name, write `Type.field=other` in that list.",
        list(misfits),
        words(misfits).join(",")
    )
}

/// Says why the edits that are known would not be enough.
fn obstacle(misfits: &Misfits, error: &Error) -> String {
    let cause = match error {
        Error::Incompatible { reason, .. } => reason.clone(),
        other => other.to_string(),
    };
    let mut advice =
        format!("If a later release wrote it, rolling it back stops at this: {cause}.");
    if !misfits.edits.is_empty() {
        _ = write!(advice, " Up to there it would:{}", list(misfits));
    }
    let mut words = words(misfits);
    _ = match &misfits.variant {
        Some((variant, known)) => {
            words.push(format!("{}=VARIANT", variant.word()));
            write!(
                advice,
                "\nTo read the variant `{}` as one of {known:?}, start this program with\n  {VARIABLE}={}",
                variant.name.escape_debug(),
                words.join(",")
            )
        }
        None => write!(
            advice,
            "\nIf a field was renamed, say so by starting this program with {VARIABLE}=Type.stored_name=name"
        ),
    };
    advice
}
