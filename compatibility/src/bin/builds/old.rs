//! A program that is about to be killed and edited into `new`.

mod shared;

use std::collections::BTreeSet;

use pronto::prelude::*;
use pronto_collections::{PMap, PVec};
use serde::{Deserialize, Serialize};

use self::shared::visit;

const TAX: u32 = 20;

fn may_ship(_price: u32) -> bool {
    true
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

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct Bank {
    a: i64,
    b: i64,
}

#[persistent]
impl Bank {
    fn withdraw(&mut self, n: i64) {
        self.a -= n + 1;
    }

    fn transfer(&mut self, n: i64) {
        self.withdraw(n);
        self.b += n;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Persistent)]
enum Kind {
    Refund,
    Email,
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
        self.items.push(item);
    }

    fn renames(&mut self, item: T) {
        self.items.push(item);
    }

    fn gains(&mut self, item: T) {
        self.items.push(item);
    }

    fn goes(&mut self) {
        self.items.reverse();
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
struct Price(u32);

fn fill<T>(list: &PList<T>, [a, b, c]: [T; 3]) -> pronto::Result<()>
where
    T: Persistent + Clone + Serialize + serde::de::DeserializeOwned + Send + Sync,
{
    list.logs(a)?;
    list.renames(b)?;
    list.gains(c)?;
    list.goes()
}

fn main() -> std::process::ExitCode {
    shared::run(|store, name, trade| match name {
        "till" | "versioned" | "unreadable" => {
            visit(store, name, trade, |till: &PTill| till.sell(100))
        }
        "imaged" => visit(store, name, trade, |till: &PTill| {
            till.sell(100)?;
            till.snapshot()?;
            till.sell(200)
        }),
        "bank" => visit(store, name, trade, |bank: &PBank| bank.transfer(10)),
        "jobs" => visit(store, name, trade, |jobs: &PJobs| {
            jobs.push(Kind::Refund, 1)?;
            jobs.push(Kind::Email, 2)?;
            jobs.take()
        }),
        "numbers" => visit(store, name, trade, |list| fill::<u8>(list, [1, 2, 3])),
        "letters" => visit(store, name, trade, |list| fill(list, ['a', 'b', 'c'])),
        "large" => {
            let texts: PVec<String> = store.get_or_create(name)?;
            (0..300).try_for_each(|_| texts.push("x".repeat(10_000)))?;
            Ok(format!("{}", texts.len()?))
        }
        "migrated" | "nested" => {
            let prices: PMap<u8, Price> = store.get_or_create(name)?;
            prices.insert(1, Price(3)).map(|_| String::new())
        }
        other => panic!("no object {other}"),
    })
}
