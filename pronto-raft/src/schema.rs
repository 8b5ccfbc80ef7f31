//! What two programs must agree on to share an object: its type and its methods.
//!
//! Operations are numbered in the order of their names, so their order in the source plays no part.

use std::collections::{BTreeMap, BTreeSet};

use pronto::replica::types::{Method, Remote, identity};
use pronto_files::journal::Identity;
use serde::{Deserialize, Serialize};

/// Fingerprints by name.
pub type Fingerprints = BTreeMap<String, u64>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub identity: Identity,
    pub operations: Fingerprints,
    /// In the order of their numbers.
    pub reads: Vec<(String, u64)>,
}

/// The indices of `methods`, in the order in which the cluster numbers them.
pub fn by_name(methods: &[Method]) -> Vec<u16> {
    let mut order: Vec<u16> = (0..methods.len() as u16).collect();
    order.sort_by_key(|&own| methods[usize::from(own)].name);
    order
}

/// Names each method that is not the same in both, if there is one.
pub fn difference(ours: &Fingerprints, theirs: &Fingerprints, them: &str) -> Option<String> {
    let names: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
    let differing = names
        .into_iter()
        .filter_map(|name| match (ours.get(name), theirs.get(name)) {
            (Some(_), None) => Some(format!("{them} lacks `{name}`")),
            (None, Some(_)) => Some(format!("only {them} has `{name}`")),
            (a, b) => (a != b).then(|| format!("{them} has another `{name}`")),
        });
    Some(differing.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty())
}

impl Schema {
    pub fn of<T: Remote>() -> Self {
        Self {
            identity: identity::<T>(),
            operations: T::METHODS
                .iter()
                .map(|it| (it.name.to_owned(), it.fingerprint))
                .collect(),
            reads: T::READS
                .iter()
                .map(|it| (it.name.to_owned(), it.fingerprint))
                .collect(),
        }
    }

    /// Checks that `theirs` would make the same of the same log.
    pub fn admit(&self, theirs: &Self, them: &str) -> Result<(), String> {
        let (our_type, their_type) = (&self.identity, &theirs.identity);
        if our_type.name != their_type.name {
            return Err(format!(
                "it holds a `{}`, and {them} a `{}`",
                our_type.name, their_type.name
            ));
        }
        for (name, versions) in &our_type.versions {
            if their_type
                .versions
                .get(name)
                .is_some_and(|it| it != versions)
            {
                return Err(format!("{them} has another version of `{name}`"));
            }
        }
        let difference = difference(&self.operations, &theirs.operations, them);
        difference.map_or(Ok(()), |it| Err(format!("the methods differ: {it}")))
    }

    /// Checks a client, and returns our number for each of its reads. It need not have all of ours.
    pub fn admit_client(&self, theirs: &Self) -> Result<Vec<u16>, String> {
        self.admit(theirs, "the client")?;
        let number = |read: &(String, u64)| match self.reads.iter().position(|ours| ours == read) {
            Some(number) => Ok(number as u16),
            None => Err(format!(
                "the methods differ: only the client has this `{}`",
                read.0
            )),
        };
        theirs.reads.iter().map(number).collect()
    }
}
