//! Questions about a type, answered from the graph of all the types it can hold.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasherDefault, Hasher};

use pronto_codec::Droppable;
use pronto_files::journal::Identity;

use super::Persistent;
use super::shape::{Description, Field, Job, Part};

pub(super) struct Node {
    pub id: TypeId,
    pub description: Description,
    /// The innermost field on the first path that reached the type.
    pub field: Option<Field>,
}

/// Every type reachable from `T`, once each: `T` first, then depth first in field order.
pub(super) fn reachable<T: Persistent + ?Sized>() -> Vec<Node> {
    reachable_from(Part::of(T::shape))
}

pub(super) fn reachable_from(start: Part) -> Vec<Node> {
    reachable_with(start, |_, description| description)
}

/// As [`reachable`], with each type described as `amend` says.
pub(super) fn reachable_with(
    start: Part,
    mut amend: impl FnMut(TypeId, Description) -> Description,
) -> Vec<Node> {
    let mut nodes = Vec::new();
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(Part {
        id,
        describe,
        field,
        ..
    }) = pending.pop()
    {
        if !seen.insert(id) {
            continue;
        }
        let description = amend(id, describe());
        pending.extend(description.parts.iter().rev().map(|part| Part {
            field: part.field.or(field),
            ..part.clone()
        }));
        nodes.push(Node {
            id,
            description,
            field,
        });
    }
    nodes
}

/// A walk asks it about every part of every element, so a look-up must be a few instructions.
pub(super) type TypeSet = HashSet<TypeId, BuildHasherDefault<Unhashed>>;

/// Passes on a [`TypeId`], which is a hash already.
#[derive(Default)]
pub(super) struct Unhashed(u64);

impl Hasher for Unhashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 ^= xxhash_rust::xxh3::xxh3_64(bytes);
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 ^= word;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

/// The types that a walk has to know about.
pub(super) struct Itinerary {
    /// Those in which it has work, at any depth.
    pub wanted: TypeSet,
    /// Those among them that code of the user's deserializes, if that matters to it.
    pub by_hand: TypeSet,
}

impl Itinerary {
    pub fn of<T: Persistent + ?Sized>(job: Job) -> Self {
        // In a heap, the freed descriptions would look like stray pointers to an image's scan.
        let _outside = pronto_alloc::outside();
        let nodes = reachable::<T>();
        let wanted = holders(&nodes, |node| node.description.jobs.contains(&job));
        let concerned = match job {
            Job::ResetSkipped | Job::ClearPoison => holders(&nodes, has_skipped_field),
            Job::FindSharing => sharers(&nodes),
            _ => TypeSet::default(),
        };
        let concerned = nodes.iter().filter(|node| concerned.contains(&node.id));
        let by_hand = concerned.filter(|node| node.description.is_read_by_hand());
        let by_hand = by_hand.map(|node| node.id).collect();
        Self { wanted, by_hand }
    }
}

fn has_skipped_field(node: &Node) -> bool {
    node.description.skipped.is_some()
}

/// The types that hold a `Weak`, or a counted pointer to something that can change.
fn sharers(nodes: &[Node]) -> TypeSet {
    let wanted = holders(nodes, |node| {
        node.description.jobs.contains(&Job::FindSharing)
    });
    holders(nodes, |node| {
        node.description.shares && wanted.contains(&node.id)
    })
}

/// Whether a `T` can share something in a way that serde would not bring back.
pub(super) fn can_share<T: Persistent>() -> bool {
    !sharers(&reachable::<T>()).is_empty()
}

/// The types that pass `test`, or hold at any depth one that does.
pub(super) fn holders(nodes: &[Node], test: impl Fn(&Node) -> bool) -> TypeSet {
    let mut found = TypeSet::default();
    loop {
        let before = found.len();
        for node in nodes.iter().rev() {
            let mut parts = node.description.parts.iter();
            if parts.any(|part| found.contains(&part.id)) || test(node) {
                found.insert(node.id);
            }
        }
        if found.len() == before {
            return found;
        }
    }
}

/// The identity of `T`, which depends on neither module paths nor the compiler. It has no aliases,
/// so that programs of any release can exchange it.
pub fn identity<T: Persistent>() -> Identity {
    identity_of(&reachable::<T>())
}

/// The identity of `T` as a store records it.
pub fn recorded_identity<T: Persistent>() -> Identity {
    let nodes = reachable::<T>();
    let aliases = nodes.iter().flat_map(|node| &node.description.aliases);
    Identity {
        aliases: BTreeSet::from_iter(aliases).into_iter().cloned().collect(),
        ..identity_of(&nodes)
    }
}

pub(super) fn identity_of(nodes: &[Node]) -> Identity {
    let mut versions = BTreeMap::<String, BTreeSet<u32>>::new();
    for Node { description, .. } in nodes {
        if let Some(version) = description.version {
            let known = versions.entry(description.base.to_owned()).or_default();
            known.insert(version);
        }
    }
    Identity {
        name: nodes[0].description.name(),
        versions,
        aliases: Vec::new(),
    }
}

pub(super) const JSON_NUMBER: &str = "json::Number";
pub(super) const JSON_PRECISION: &str = "json::arbitrary_precision";

/// Names a feature of another crate that `stored` was written with, and without which `T` would
/// misread it: `serde_json` would take each number for an object.
pub fn missing_feature<T: Persistent>(stored: &Identity) -> Option<&'static str> {
    let holds = |name| {
        reachable::<T>()
            .iter()
            .any(|node| node.description.base == name)
    };
    let is_missing = stored.has(JSON_PRECISION, 1) && holds(JSON_NUMBER) && !holds(JSON_PRECISION);
    is_missing.then_some("serde_json's `arbitrary_precision`")
}

/// The version of `T` itself.
#[cfg(feature = "simulator")]
pub fn version<T: Persistent>() -> u32 {
    (Part::of(T::shape).describe)().version.unwrap_or(1)
}

/// Why `T` cannot be kept in an image, naming the field.
pub fn unfit<T: Persistent>() -> Option<String> {
    let nodes = reachable::<T>();
    let held = nodes.iter().find_map(|node| {
        let what = node.description.unfit.as_ref()?;
        Some(format!("{} holds {what}", place(node.field)))
    });
    held.or_else(|| rebuilt_field(&nodes))
}

/// Names a skipped field that deserializing may fill in. An image could give it only its default.
fn rebuilt_field(nodes: &[Node]) -> Option<String> {
    let concerned = holders(nodes, has_skipped_field);
    let first_below = |part: &Part| {
        let mut below = reachable_from(part.clone()).into_iter();
        below.find_map(|node| node.description.skipped)
    };
    let mut holders = nodes.iter().filter(|node| concerned.contains(&node.id));
    let (skipped, reader) = holders.find_map(|Node { description, .. }| {
        let mut parts = description.parts.iter();
        if description.is_read_by_hand() {
            let skipped = description.skipped.or_else(|| parts.find_map(first_below));
            return Some((skipped?, format!("`{}`", description.base)));
        }
        let mut by_hand = parts.filter(|part| part.by_hand);
        by_hand.find_map(|part| Some((first_below(part)?, place(part.field))))
    })?;
    Some(format!(
        "{skipped} is skipped, and the code that deserializes {reader} may fill it in \
         (if its default will do, mark it `#[persistent(transient)]`)"
    ))
}

/// Whether `T` can hold one of std's atomics. A type that is only named like one counts too.
pub fn holds_atomics<T: Persistent>() -> bool {
    let mut nodes = reachable::<T>().into_iter();
    nodes.any(|node| node.description.base.starts_with("Atomic"))
}

/// Whether `T` can hold a `Mutex` or an `RwLock` of std. Foreign and skipped fields are not seen.
pub fn holds_std_locks<T: Persistent>() -> bool {
    let mut nodes = reachable::<T>().into_iter();
    nodes.any(|node| node.description.jobs.contains(&Job::ClearPoison))
}

/// Whether `T` can hold such a lock, and can hand out a pointer to something that it keeps.
pub fn shares_locks<T: Persistent>() -> bool {
    holds_std_locks::<T>() && can_share::<T>()
}

/// The stored fields that types inside `T` allow to be discarded.
pub fn droppable<T: Persistent>() -> Vec<Droppable> {
    let nodes = reachable::<T>().into_iter();
    nodes.flat_map(|node| node.description.dropped).collect()
}

/// Names a place in the state, for a message.
pub(super) fn place(field: Option<Field>) -> String {
    field.map_or_else(|| "the state".to_owned(), |field| field.to_string())
}
