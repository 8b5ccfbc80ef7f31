//! `old`, edited with no thought for what is in its log.

mod shared;

use std::collections::BTreeSet;

use pronto::prelude::*;
use pronto_collections::{PMap, PVec};
use serde::{Deserialize, Serialize};

use self::shared::{describe, visit};

const TAX: u32 = 25;

fn may_ship(price: u32) -> bool {
    price < 50
}

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct Till {
    total: u32,
    shipped: Vec<u32>,
}

#[persistent]
impl Till {
    fn sell(&mut self, price: u32) {
        self.total += price + price * TAX / 100;
        if may_ship(price) {
            self.shipped.push(price);
        }
    }
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
#[persistent(name = "Till", version = 2, from = Till)]
struct Cents(u32);

impl From<Till> for Cents {
    fn from(till: Till) -> Self {
        Self(till.total * 100)
    }
}

#[persistent]
impl Cents {}

#[derive(Debug, Serialize, Deserialize, Persistent)]
#[persistent(name = "Till")]
struct Unreadable {
    total: Vec<String>,
}

#[persistent]
impl Unreadable {}

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct Bank {
    a: i64,
    b: i64,
}

#[persistent]
impl Bank {
    fn withdraw(&mut self, n: i64) {
        self.a -= n + 5;
    }

    fn transfer(&mut self, n: i64) {
        self.withdraw(n);
        self.b += n;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Persistent)]
enum Kind {
    Email,
    Refund,
}

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct Jobs {
    waiting: BTreeSet<(Kind, u32)>,
    done: Vec<u32>,
}

#[persistent]
impl Jobs {
    fn push(&mut self, kind: Kind, id: u32) {
        self.waiting.insert((kind, id));
    }

    fn take(&mut self) {
        self.done.extend(self.waiting.pop_first().map(|job| job.1));
    }
}

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct List<T> {
    items: Vec<T>,
}

#[persistent]
impl<T: Persistent + Clone + Serialize + serde::de::DeserializeOwned + Send + Sync> List<T> {
    fn logs(&mut self, item: T) {
        eprintln!("adding an item");
        self.items.push(item);
    }

    fn renames(&mut self, value: T) {
        self.items.push(value);
    }

    fn gains(&mut self, item: T, times: usize) {
        self.items.extend(std::iter::repeat_n(item, times));
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
#[persistent(name = "Price")]
struct Dollars(u32);

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
#[persistent(version = 2, from = Dollars)]
struct Price(u64);

impl From<Dollars> for Price {
    fn from(Dollars(dollars): Dollars) -> Self {
        Self(u64::from(dollars) * 100)
    }
}

fn main() -> std::process::ExitCode {
    shared::run(|store, name, trade| match name {
        "till" | "imaged" => visit(store, name, trade, |till: &PTill| till.sell(100)),
        "failed-sale" => visit(store, "till", true, |till: &PTill| {
            assert!(till.sell(100).is_err());
            Ok(())
        }),
        "first-sale" => describe(&store.get_object_at::<PTill>("imaged", 1)?),
        "versioned" => describe(&store.get_object::<PCents>(name)?),
        "unreadable" => describe(&store.get_object::<PUnreadable>(name)?),
        "bank" => describe(&store.get_object::<PBank>(name)?),
        "jobs" => describe(&store.get_object::<PJobs>(name)?),
        "numbers" => describe(&store.get_object::<PList<u8>>(name)?),
        "letters" => describe(&store.get_object::<PList<char>>(name)?),
        "large" => {
            let texts: PVec<String> = store.get_object(name)?;
            let foreign = texts.recovery().replayed_by_another_build;
            Ok(format!("{} | foreign {foreign}", texts.len()?))
        }
        "migrated" | "nested" => {
            if name == "migrated" {
                store.migrate::<PMap<u8, Dollars>, PMap<u8, Price>>(name, |old| {
                    old.into_iter().map(|(key, it)| (key, it.into())).collect()
                })?;
            }
            Ok(format!(
                "{:?}",
                store.get_object::<PMap<u8, Price>>(name)?.get(&1)?
            ))
        }
        other => panic!("no object {other}"),
    })
}
