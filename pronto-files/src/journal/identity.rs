//! The name and the versions of an object's type, as its manifest has them.

use std::collections::{BTreeMap, BTreeSet};

use pronto_codec::Alias;
use serde::{Deserialize, Serialize};

/// What a store records about an object's type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The stored name with its generic arguments, such as `Map<String, u64>`.
    pub name: String,
    /// The versions of every derived type inside, the root included, by name without arguments.
    pub versions: BTreeMap<String, BTreeSet<u32>>,
    /// The former names of fields and variants, which tell an earlier release how to roll back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<Alias>,
}

impl Identity {
    /// Whether the type `name` is inside, with that `version`.
    pub fn has(&self, name: &str, version: u32) -> bool {
        self.versions
            .get(name)
            .is_some_and(|versions| versions.contains(&version))
    }
}
