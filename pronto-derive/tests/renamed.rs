//! The macros in a package that knows `pronto` by another name, and that forbids what it can.

#![forbid(unsafe_code, missing_docs)]

use renamed::prelude::*;

/// A public type, so that the handle is checked for docs too.
#[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
pub struct Counter(u64);

#[persistent]
impl Counter {
    /// Adds to the count.
    pub fn add(&mut self, amount: &u64) -> u64 {
        self.0 += amount;
        self.0
    }
}

#[test]
fn generated_code_finds_a_renamed_dependency() -> renamed::Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let counter: PCounter = Store::open(dir.path())?.get_or_create("counter")?;
    assert_eq!((counter.add(&2)?, counter.add(&3)?), (2, 5));
    Ok(())
}
