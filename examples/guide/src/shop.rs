//! The state, and the ways in which a request can be refused.

use std::collections::BTreeMap;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use crate::orders::Order;

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Shop {
    pub stock: BTreeMap<String, u32>,
    pub orders: Vec<Order>,
}

// This makes the handle `PShop`, and names the parts that hold its methods.
#[persistent(parts(stock, orders))]
impl Shop {}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ShopError {
    #[error("there is no item {0:?}")]
    UnknownItem(String),
    #[error("there is no order {0}")]
    UnknownOrder(usize),
    #[error("not enough {0:?} in stock")]
    OutOfStock(String),
    #[error("there is no room for that many")]
    TooMany,
}
