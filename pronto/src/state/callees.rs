//! The fingerprint of all that an operation uses from its type's `#[persistent]` blocks.
//!
//! It is worked out here and not by the macro, which sees one block at a time and cannot evaluate
//! `cfg`. Logs hold it, so the way it is made is part of the file format.

use std::collections::{BTreeMap, BTreeSet};

use xxhash_rust::xxh3::Xxh3;

use super::Root;

/// A function or a constant of a `#[persistent]` block.
#[derive(Clone, Copy, Debug)]
pub struct Function {
    /// Its name in the source.
    pub name: &'static str,
    /// Its logged name, if it is an operation.
    pub logged_name: Option<&'static str>,
    /// A hash of its parameters and body, or of the author's `revision`.
    pub fingerprint: u64,
    /// What its body names on `self` or the type. Empty with a `revision`, which stands for them too.
    pub uses: &'static [&'static str],
}

/// For each of `T::METHODS`, a hash of the functions that it reaches. `None` if there are none.
pub fn callee_fingerprints<T: Root>() -> Vec<Option<u64>> {
    let functions = || T::FUNCTIONS.iter().copied().flatten();
    let by_name: BTreeMap<_, _> = functions().map(|it| (it.name, it)).collect();
    let by_logged_name: BTreeMap<_, _> = functions().map(|it| (it.logged_name, it)).collect();
    let of = |operation: &Function| {
        let (mut reached, mut pending) = (BTreeSet::new(), operation.uses.to_vec());
        while let Some(name) = pending.pop() {
            if let Some(callee) = by_name.get(name).filter(|_| name != operation.name)
                && reached.insert((name, callee.fingerprint))
            {
                pending.extend(callee.uses);
            }
        }
        let mut hasher = Xxh3::new();
        for (name, fingerprint) in &reached {
            hasher.update(name.as_bytes());
            hasher.update(&[0]);
            hasher.update(&fingerprint.to_le_bytes());
        }
        (!reached.is_empty()).then(|| hasher.digest())
    };
    let methods = T::METHODS.iter();
    methods
        .map(|method| of(by_logged_name.get(&Some(method.name))?))
        .collect()
}
