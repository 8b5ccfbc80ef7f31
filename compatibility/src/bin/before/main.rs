//! The first release of a shop.

use std::collections::BTreeMap;

use pronto::prelude::*;
use pronto_collections::PMap;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
struct Shop {
    stock: BTreeMap<String, Item>,
    takings: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
struct Item {
    dollars: u32,
    size: Size,
}

#[derive(Clone, Debug, Serialize, Deserialize, Persistent)]
enum Size {
    Small,
    Large,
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

fn main() -> std::process::ExitCode {
    pronto_compatibility::run(|store, shape| {
        if shape == "map" {
            let map: PMap<String, Item> = store.get_or_create("shop")?;
            map.insert(
                "tea".to_owned(),
                Item {
                    dollars: 3,
                    size: Size::Small,
                },
            )?;
            return Ok(String::new());
        }
        let shop: PShop = store.get_or_create("shop")?;
        if shape == "trade" {
            shop.stock(
                "tea",
                Item {
                    dollars: 3,
                    size: Size::Small,
                },
            )?;
            shop.snapshot()?;
            shop.stock(
                "pot",
                Item {
                    dollars: 20,
                    size: Size::Large,
                },
            )?;
            shop.sell("tea")?;
            shop.batch(|shop| shop.sell("pot").and_then(|()| shop.sell("tea")))?;
        }
        Ok(format!(
            "{:?} from {:?}",
            shop.read()?,
            shop.recovery().source
        ))
    })
}
