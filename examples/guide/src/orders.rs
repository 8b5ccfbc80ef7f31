//! What has been sold.

use std::collections::BTreeMap;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use crate::shop::{PShop, Shop, ShopError};

/// How many of each item.
pub type Basket = BTreeMap<String, u32>;

#[derive(Clone, Serialize, Deserialize, Persistent)]
pub struct Order {
    pub basket: Basket,
}

#[persistent(part = orders)]
impl Shop {
    pub fn place(&mut self, basket: Basket) -> Result<usize, ShopError> {
        // An `Err` undoes nothing, so check everything first.
        let mut remaining = Vec::new();
        for (item, &count) in &basket {
            let left = self.left(item)?.checked_sub(count);
            let left = left.ok_or_else(|| ShopError::OutOfStock(item.clone()))?;
            remaining.push((item.clone(), left));
        }
        self.stock.extend(remaining);
        self.orders.push(Order { basket });
        Ok(self.orders.len() - 1)
    }

    pub fn order(&self, id: usize) -> Result<Order, ShopError> {
        let order = self.orders.get(id).cloned();
        order.ok_or(ShopError::UnknownOrder(id))
    }
}
