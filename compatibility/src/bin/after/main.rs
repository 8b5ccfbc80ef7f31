//! The next release of the shop, in each of the shapes that it might have taken.

mod compatible;
mod incompatible;
mod versions;

use std::fmt::Debug;

use pronto::prelude::*;
use pronto_collections::PMap;

fn show<H: Handle<State: Debug>>(store: &Store) -> pronto::Result<String> {
    let shop: H = store.get_object("shop")?;
    Ok(format!(
        "{:?} from {:?}",
        shop.read()?,
        shop.recovery().source
    ))
}

fn migrate_map(store: &Store) -> pronto::Result<String> {
    use versions::{Item, ItemV1};
    let migrated = store.migrate::<PMap<String, ItemV1>, PMap<String, Item>>("shop", |old| {
        old.into_iter()
            .map(|(name, item)| (name, item.into()))
            .collect()
    })?;
    let map: PMap<String, Item> = store.get_object("shop")?;
    Ok(format!("{:?}, migrated: {migrated}", map.get("tea")?))
}

fn main() -> std::process::ExitCode {
    pronto_compatibility::run(|store, shape| match shape {
        "refactored" => show::<compatible::refactored::PBusiness>(store),
        "field-given-up" => show::<compatible::field_given_up::PShop>(store),
        "old-method-kept" => show::<compatible::old_method_kept::PShop>(store),
        "body-changed" => show::<incompatible::body_changed::PShop>(store),
        "parameters-changed" => show::<incompatible::parameters_changed::PShop>(store),
        "method-removed" => show::<incompatible::method_removed::PShop>(store),
        "field-dropped" => show::<incompatible::field_dropped::PShop>(store),
        "field-renamed" => show::<incompatible::field_renamed::PShop>(store),
        "inner-version" => show::<incompatible::inner_version::PShop>(store),
        "version-2" => show::<versions::PShopV2>(store),
        "version-3" => show::<versions::PShop>(store),
        "failing-version" => show::<versions::PFailing>(store),
        "map-unmigrated" => store
            .get_object::<PMap<String, versions::Item>>("shop")
            .map(|_| String::new()),
        "map" => migrate_map(store),
        other => panic!("no shape {other}"),
    })
}
