//! The types of optional crates.

use pronto::__testing::unfit;

#[cfg(feature = "bytes")]
#[test]
fn bytes_turn_images_off() {
    assert!(unfit::<bytes::Bytes>().unwrap().contains("`Bytes`"));
}

#[cfg(feature = "chrono")]
#[test]
fn chrono_allows_images() {
    assert_eq!(
        unfit::<(chrono::DateTime<chrono::Utc>, chrono::NaiveDate)>(),
        None
    );
}

#[cfg(feature = "time")]
#[test]
fn time_allows_images() {
    assert_eq!(unfit::<(time::OffsetDateTime, time::Duration)>(), None);
}

#[cfg(feature = "uuid")]
#[test]
fn uuids_allow_images() {
    assert_eq!(unfit::<uuid::Uuid>(), None);
}

#[cfg(feature = "rust_decimal")]
#[test]
fn decimals_allow_images() {
    assert_eq!(unfit::<rust_decimal::Decimal>(), None);
}

/// It holds with and without `rust_decimal/serde-float`.
#[cfg(feature = "rust_decimal")]
#[test]
fn a_decimal_is_exact_or_refused() {
    use pronto::prelude::*;
    use rust_decimal::Decimal;

    #[derive(serde::Serialize, serde::Deserialize, Persistent)]
    struct Share(Decimal);
    #[persistent]
    impl Share {}

    let is_float = serde_json::to_string(&Decimal::ONE).unwrap() == "1.0";
    let stored = |value| {
        let share: PShare = Store::in_memory()?.get_or_create_with("share", || Share(value))?;
        share.read().map(|share| share.0)
    };
    let (price, third) = (Decimal::new(150, 2), Decimal::ONE / Decimal::from(3));
    assert_eq!(stored(price).unwrap(), price);
    assert_eq!(stored(third).ok(), (!is_float).then_some(third));
}

/// It holds with and without `serde_json/arbitrary_precision`.
#[cfg(feature = "serde_json")]
#[test]
fn precise_json_numbers_are_not_read_without_their_feature() {
    use pronto::__testing::{identity, missing_feature};
    use serde_json::{Number, Value};

    let is_precise = Number::from_u128(u128::MAX).is_some();
    let mut stored = identity::<Value>();
    assert_eq!(missing_feature::<Value>(&stored), None);
    let before = stored
        .versions
        .insert("json::arbitrary_precision".into(), [1].into());
    assert_eq!(before.is_some(), is_precise);
    assert_eq!(missing_feature::<Value>(&stored).is_none(), is_precise);
    assert_eq!(missing_feature::<String>(&stored), None);
}

#[cfg(feature = "indexmap")]
#[test]
fn an_index_map_is_mended_and_keeps_its_order() {
    use std::hash::BuildHasher;

    use indexmap::{IndexMap, IndexSet};

    type Nested = IndexMap<u8, IndexSet<u8>>;
    assert_eq!(unfit::<Nested>(), None);
    let map: Nested = [3, 1, 2].map(|key| (key, IndexSet::new())).into();
    let seed = map[0].hasher().hash_one(0);
    let map = crate::walks::mended(map);
    assert!(map.keys().eq(&[3, 1, 2]));
    assert_ne!(map[0].hasher().hash_one(0), seed);
}

#[cfg(feature = "serde_json")]
#[test]
fn json_is_mended_and_its_pointers_are_checked() {
    assert_eq!(unfit::<serde_json::Value>(), None);
    let make = || serde_json::json!({ "list": [{}, { "text": "x" }], "number": 1 });
    let value = crate::walks::mended(make());
    assert_eq!(value, make());
    let text = value["list"][1]["text"].as_str().unwrap().as_ptr();
    assert!(pronto::__testing::stray_pointer(&value, &|address| address != text).is_some());
}
