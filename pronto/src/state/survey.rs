//! Questions about a type, answered from the graph of all the types it can hold.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasherDefault, Hasher};

use serde::{Deserialize, Serialize};

use super::Persistent;
use super::shape::{Description, Field, Job, Part};
use crate::codec::Droppable;

/// What a store records about an object's type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The stored name with its generic arguments, such as `Map<String, u64>`.
    pub name: String,
    /// The versions of every derived type inside, the root included, by name without arguments.
    pub versions: BTreeMap<String, BTreeSet<u32>>,
}

struct Node {
    id: TypeId,
    description: Description,
    /// The innermost field on the first path that reached the type.
    field: Option<Field>,
}

/// Every type reachable from `T`, once each: `T` first, then depth first in field order.
fn reachable<T: Persistent + ?Sized>() -> Vec<Node> {
    let mut nodes = Vec::new();
    let mut seen = BTreeSet::new();
    let mut pending = vec![Part::of(T::shape)];
    while let Some(Part {
        id,
        describe,
        field,
    }) = pending.pop()
    {
        if !seen.insert(id) {
            continue;
        }
        let description = describe();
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

/// The types inside `T` in which `job` has work, at any depth.
pub(super) fn types_with_work<T: Persistent + ?Sized>(job: Job) -> TypeSet {
    let nodes = reachable::<T>();
    let mut found = TypeSet::default();
    loop {
        let before = found.len();
        for Node {
            id, description, ..
        } in nodes.iter().rev()
        {
            let in_parts = description
                .parts
                .iter()
                .any(|part| found.contains(&part.id));
            if in_parts || description.jobs.contains(&job) {
                found.insert(*id);
            }
        }
        if found.len() == before {
            return found;
        }
    }
}

/// The identity of `T`, which depends on neither module paths nor the compiler.
pub fn identity<T: Persistent>() -> Identity {
    let nodes = reachable::<T>();
    let mut versions = BTreeMap::<String, BTreeSet<u32>>::new();
    for Node { description, .. } in &nodes {
        if let Some(version) = description.version {
            let known = versions.entry(description.base.to_owned()).or_default();
            known.insert(version);
        }
    }
    Identity {
        name: nodes[0].description.name(),
        versions,
    }
}

/// The version of `T` itself.
pub fn version<T: Persistent>() -> u32 {
    (Part::of(T::shape).describe)().version.unwrap_or(1)
}

/// Why `T` cannot be kept in an image, naming the field.
pub fn unfit<T: Persistent>() -> Option<String> {
    reachable::<T>().into_iter().find_map(|node| {
        let what = node.description.unfit?;
        Some(format!("{} holds {what}", place(node.field)))
    })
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

/// The stored fields that types inside `T` allow to be discarded.
pub fn droppable<T: Persistent>() -> Vec<Droppable> {
    let nodes = reachable::<T>().into_iter();
    nodes.flat_map(|node| node.description.dropped).collect()
}

/// Names a place in the state, for a message.
pub(super) fn place(field: Option<Field>) -> String {
    field.map_or_else(|| "the state".to_owned(), |field| field.to_string())
}
