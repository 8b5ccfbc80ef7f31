//! The shop's rules, with no server and no disk.

use pronto::prelude::*;

use crate::orders::Basket;
use crate::shop::{PShop, ShopError};

#[test]
fn an_order_takes_all_of_its_items_or_none() -> anyhow::Result<()> {
    let shop: PShop = Store::in_memory()?.get_or_create("shop")?;
    shop.restock("cup".into(), 5)??;
    shop.restock("tea".into(), 3)??;
    let basket = Basket::from([("cup".into(), 1), ("tea".into(), 2)]);

    assert_eq!(shop.place(basket.clone())?, Ok(0));
    let refusal = ShopError::OutOfStock("tea".into());
    assert_eq!(shop.place(basket)?, Err(refusal));
    assert_eq!(shop.left("cup")?, Ok(4));
    Ok(shop.verify()?)
}
