//! The types of optional crates.

use pronto::__private::unfit;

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
    assert!(pronto::__private::stray_pointer(&value, &|address| address != text).is_some());
}
