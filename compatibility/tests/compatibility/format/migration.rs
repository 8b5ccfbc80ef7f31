//! A type that was converted to its second version, and one that still has to be.

use std::path::Path;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use super::{copy, leave_open, options};
use crate::Outcome;

#[derive(Default, Serialize, Deserialize, Persistent)]
#[persistent(name = "Purse")]
struct OldPurse {
    dollars: u32,
}

#[persistent]
impl OldPurse {
    fn earn(&mut self, dollars: u32) {
        self.dollars += dollars;
    }
}

#[derive(Serialize, Deserialize, Persistent)]
#[persistent(version = 2, from = OldPurse)]
struct Purse {
    cents: u64,
}

#[persistent]
impl Purse {
    fn earn(&mut self, cents: u64) {
        self.cents += cents;
    }
}

impl From<OldPurse> for Purse {
    fn from(old: OldPurse) -> Self {
        let cents = u64::from(old.dollars) * 100;
        Self { cents }
    }
}

pub fn write(set: &Path) -> Outcome {
    let dir = set.join("migration");
    options()
        .open(&dir)?
        .get_or_create::<POldPurse>("migrated")?
        .earn(3)?;

    let store = options().open(&dir)?;
    store.get_object::<PPurse>("migrated")?.earn(25)?;
    store
        .get_or_create_with::<POldPurse>("old", || OldPurse { dollars: 4 })?
        .earn(3)?;
    leave_open(store)
}

pub fn check(set: &Path) -> Outcome {
    let dir = copy(set, "migration");
    let store = Store::open(&dir)?;
    let refused = store.get_object::<POldPurse>("migrated");
    assert!(matches!(
        refused,
        Err(pronto::Error::WrongVersion { stored: 2, .. })
    ));
    for (name, cents) in [("migrated", 325), ("old", 700)] {
        assert_eq!(store.get_object::<PPurse>(name)?.read()?.cents, cents);
    }
    Ok(())
}
