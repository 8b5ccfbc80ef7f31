//! UUIDs.

use pronto_files::journal::entry::Facts;
use uuid::{Builder, Uuid, Variant, Version};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{clock, frame};

fn draw() -> (Facts, u64) {
    frame::next_draw().unwrap_or_else(|| (clock::apply(Facts::draw()), 0))
}

/// The time goes in with the seed, whose 64 bits alone would repeat within a few billion calls.
fn bits(facts: Facts, index: u64) -> u128 {
    xxh3_128_with_seed(&facts.to_bytes(), index)
}

fn finish(bits: u128, version: Version) -> Uuid {
    let builder = Builder::from_u128(bits).with_variant(Variant::RFC4122);
    builder.with_version(version).into_uuid()
}

/// A random (version 4) UUID that a replay makes again. It needs the `uuid` feature.
///
/// Use it in an operation, and in all that one calls, where you would use `Uuid::new_v4()`. It is
/// unique but, like [`random`](crate::random), not fit to be a secret.
///
/// ```
/// use pronto::prelude::*;
/// use std::collections::BTreeMap;
/// use uuid::Uuid;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Users(BTreeMap<Uuid, String>);
///
/// #[persistent]
/// impl Users {
///     fn add(&mut self, name: String) -> Uuid {
///         let id = pronto::uuid_v4();
///         self.0.insert(id, name);
///         id
///     }
/// }
///
/// let users: PUsers = Store::in_memory()?.get_or_create("users")?;
/// users.add("Ada".into())?;
/// users.verify()?; // The replay has the same id.
/// # Ok::<(), pronto::Error>(())
/// ```
pub fn uuid_v4() -> Uuid {
    let (facts, index) = draw();
    finish(bits(facts, index), Version::Random)
}

/// A time-ordered (version 7) UUID that a replay makes again. It needs the `uuid` feature.
///
/// Use it where you would use `Uuid::now_v7()`. Ids sort by [`now`](crate::now), to a quarter of a
/// microsecond, and those of one call in the order that they were made. So one id gives away the
/// next: it is not fit to be a secret.
pub fn uuid_v7() -> Uuid {
    const MILLISECOND: u128 = 1_000_000;
    let (facts, index) = draw();
    let nanos = u128::try_from(facts.time).unwrap_or(0);
    let (millis, fraction) = (
        nanos / MILLISECOND,
        nanos % MILLISECOND * 4096 / MILLISECOND,
    );
    // 62 bits follow the variant. Starting in their lower half leaves the count room to rise.
    let count = (bits(facts, u64::MAX) >> 67) + u128::from(index);
    finish(millis << 80 | fraction << 64 | count, Version::SortRand)
}
