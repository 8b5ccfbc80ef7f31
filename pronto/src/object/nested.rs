//! Loads an object that holds older versions of the types inside its root, converting each value.

use super::handover::{self, Arrived};
use super::load::{Goal, Placement};
use super::open::check_identity;
use crate::error::{Problem, Result};
use crate::journal::folder::Folder;
use crate::journal::manifest::Manifest;
use crate::options::Options;
use crate::state::{self, Conversion, Identity, Root};

fn check_features<T: Root>(object: &str, stored: &Identity) -> Result<()> {
    state::missing_feature::<T>(stored).map_or(Ok(()), |feature| {
        Err(Problem::Incompatible {
            object: object.to_owned(),
            reason: format!("it was written with {feature} feature, so turn that on in Cargo.toml"),
        }
        .into_error())
    })
}

/// Finds what a comparison of names and versions misses, such as an outdated type that was renamed
/// with its new version, or that shares its name with another.
pub fn check_current<T: Root>(object: &str, stored: &Identity) -> Result<()> {
    check_features::<T>(object, stored)?;
    match Conversion::of::<T>(stored).outdated.first() {
        None => Ok(()),
        Some(outdated) => Err(Problem::WrongVersion {
            object: object.to_owned(),
            type_name: outdated.name.to_owned(),
            stored: outdated.stored,
            requested: outdated.current,
        }
        .into_error()),
    }
}

/// Builds the converted state in memory. `None` if no `from` inside `T` leads to what is stored.
pub fn load<T: Root>(
    folder: &Folder,
    manifest: &Manifest,
    options: &Options,
) -> Result<Option<Arrived<T>>> {
    let conversion = Conversion::of::<T>(&manifest.identity);
    if check_identity(&folder.object, &manifest.identity, conversion.source()).is_err() {
        return Ok(None);
    }
    check_features::<T>(&folder.object, &manifest.identity)?;
    let incompatible = |reason| {
        Problem::Incompatible {
            object: folder.object.clone(),
            reason,
        }
        .into_error()
    };
    let adapter = conversion.adapter().map_err(incompatible)?;
    let goal = Goal::new(Placement::Plain).through(&adapter);
    let arrived = handover::load::<T>(folder, manifest, options, goal.reporting_progress())?;
    let loaded = &arrived.loaded;
    if conversion.converts_root() && loaded.replay.replayed > 0 {
        return Err(incompatible(format!(
            "its log holds {} call(s) to the old version of the root, so keep that version's \
             #[persistent] impl",
            loaded.replay.replayed
        )));
    }
    Ok(Some(arrived))
}
