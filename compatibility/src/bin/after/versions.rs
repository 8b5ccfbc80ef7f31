//! A chain of versions: dollars become cents, and then the takings move into a till.

use std::collections::BTreeMap;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
pub enum Size {
    Small,
    Large,
}

pub use first::{Item as ItemV1, Shop as ShopV1};

/// The first release, word for word, so that its fingerprints stay the same.
mod first {
    use super::*;

    #[derive(Serialize, Deserialize, Persistent)]
    pub struct Shop {
        pub stock: BTreeMap<String, Item>,
        pub takings: u32,
    }

    #[derive(Clone, Serialize, Deserialize, Persistent)]
    pub struct Item {
        pub dollars: u32,
        pub size: Size,
    }

    #[persistent]
    impl Shop {
        fn stock(&mut self, name: &str, item: Item) {
            self.stock.insert(name.to_owned(), item);
        }

        fn sell(&mut self, name: &str) {
            self.takings += self.stock[name].dollars;
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
#[persistent(version = 2)]
pub struct Item {
    cents: u64,
    size: Size,
}

impl From<ItemV1> for Item {
    fn from(old: ItemV1) -> Self {
        Self {
            cents: u64::from(old.dollars) * 100,
            size: old.size,
        }
    }
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
#[persistent(name = "Shop", version = 2, from = ShopV1)]
pub struct ShopV2 {
    stock: BTreeMap<String, Item>,
    cents: u64,
}

#[persistent]
impl ShopV2 {}

impl From<ShopV1> for ShopV2 {
    fn from(old: ShopV1) -> Self {
        let stock = old
            .stock
            .into_iter()
            .map(|(name, item)| (name, item.into()))
            .collect();
        Self {
            stock,
            cents: u64::from(old.takings) * 100,
        }
    }
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
#[persistent(version = 3, from = ShopV2)]
pub struct Shop {
    items: usize,
    till: Vec<u64>,
}

#[persistent]
impl Shop {}

impl From<ShopV2> for Shop {
    fn from(old: ShopV2) -> Self {
        Self {
            items: old.stock.len(),
            till: vec![old.cents],
        }
    }
}

#[derive(Debug, Serialize, Deserialize, Persistent)]
#[persistent(name = "Shop", version = 3, from = ShopV2)]
pub struct Failing;

#[persistent]
impl Failing {}

impl From<ShopV2> for Failing {
    fn from(_: ShopV2) -> Self {
        panic!("a bug in the conversion")
    }
}
