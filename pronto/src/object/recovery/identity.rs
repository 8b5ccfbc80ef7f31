//! Whether stored files fit a Rust type: by its names and versions, and by the build that it is in.

use std::any::TypeId;
use std::hash::{Hash, Hasher};

use pronto_files::error::{Problem, Result};
use pronto_files::image::{BuildId, Token};

use crate::state::{self, Conversion, Identity, Root};

/// Checks that an object stored as `stored` can be read as `T` without a conversion.
pub fn check_type<T: Root>(object: &str, stored: &Identity) -> Result<()> {
    check_identity(object, stored, state::identity::<T>())?;
    check_current::<T>(object, stored)
}

pub(super) fn check_identity(object: &str, stored: &Identity, wanted: Identity) -> Result<()> {
    let object = object.to_owned();
    if stored.name != wanted.name {
        return Err(Problem::WrongType {
            object,
            stored: stored.name.clone(),
            requested: wanted.name,
        }
        .into_error());
    }
    for (type_name, ours) in wanted.versions {
        let Some(theirs) = stored.versions.get(&type_name) else {
            continue;
        };
        if let Some(&stored) = theirs.difference(&ours).last() {
            let requested = ours.last().copied().unwrap_or_default();
            return Err(Problem::WrongVersion {
                object,
                type_name,
                stored,
                requested,
            }
            .into_error());
        }
    }
    Ok(())
}

pub(super) fn check_features<T: Root>(object: &str, stored: &Identity) -> Result<()> {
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
fn check_current<T: Root>(object: &str, stored: &Identity) -> Result<()> {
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

/// Stands for this executable and the Rust type `T` in it, where executables can be told apart.
pub fn build_mark<T: Root>() -> Option<u64> {
    BuildId::current().map(|BuildId(id)| id as u64 ^ u64::from(type_mark::<T>()))
}

/// A token for a new image of a `T`. Its low half is that of every such image in this executable,
/// so the image of one Rust type is never taken for another that has the same stored name.
pub fn new_token<T: Root>() -> Token {
    Token(pronto_files::entropy::word() << 32 | u64::from(type_mark::<T>()))
}

pub(super) fn type_mark<T: Root>() -> u32 {
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    TypeId::of::<T>().hash(&mut hasher);
    hasher.finish() as u32
}
