//! What is on the shelves.

use pronto::prelude::*;

use crate::shop::{PShop, Shop, ShopError};

#[persistent(part = stock)]
impl Shop {
    pub fn restock(&mut self, item: String, count: u32) -> Result<u32, ShopError> {
        let left = self.stock.entry(item).or_default();
        *left = left.checked_add(count).ok_or(ShopError::TooMany)?;
        Ok(*left)
    }

    pub fn left(&self, item: &str) -> Result<u32, ShopError> {
        let left = self.stock.get(item).copied();
        left.ok_or_else(|| ShopError::UnknownItem(item.to_owned()))
    }
}
