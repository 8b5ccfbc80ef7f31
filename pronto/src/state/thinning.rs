//! Finds the containers that may be left short when a state is read back only to be checked.

use std::any::TypeId;

use super::Persistent;
use super::shape::{ARRAY, Job};
use super::survey::{can_share, holders, reachable, reachable_from};

const CONTAINERS: &[&str] = &[
    ARRAY,
    "BTreeMap",
    "BTreeSet",
    "BinaryHeap",
    "HashMap",
    "HashSet",
    "HashTable",
    "IndexMap",
    "IndexSet",
    "LinkedList",
    "Vec",
    "VecDeque",
];

/// Whether a type is inside `T`, and only where derived code reads it.
///
/// Code written by hand might refuse or cut a long container, which a short one would not show.
/// Untagged variants and sharing are counted in what is left, so what holds them stays whole.
pub fn thinnable<T: Persistent>() -> impl Fn(TypeId) -> bool {
    let (nodes, can_share) = (reachable::<T>(), can_share::<T>());
    let mut whole = holders(&nodes, |node| {
        let has = |job| node.description.jobs.contains(&job);
        has(Job::TallyVariants) || can_share && has(Job::FindSharing)
    });
    let containers = holders(&nodes, |node| node.description.is_library(CONTAINERS));
    for node in &nodes {
        let description = &node.description;
        // Asking runs the user's code, so a derived type with nothing to thin is not asked.
        let is_by_hand = description.base == "_"
            || description.version.is_some() && !containers.contains(&node.id)
            || description.is_read_by_hand();
        whole.extend(is_by_hand.then_some(node.id));
        for part in &description.parts {
            if is_by_hand || part.by_hand {
                whole.extend(reachable_from(part.clone()).iter().map(|below| below.id));
            }
        }
    }
    let mut ids: Vec<_> = nodes.iter().map(|node| node.id).collect();
    ids.retain(|id| !whole.contains(id));
    move |id| ids.contains(&id)
}
