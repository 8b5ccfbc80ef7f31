//! The format, byte for byte. Stores outlive builds, so these bytes must never change.

use std::collections::BTreeMap;

use super::wire::{self, Blob, Head};
use super::*;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[track_caller]
fn assert_bytes<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T, expected: &str) {
    assert_eq!(hex(&encoded(&value)), expected.replace(' ', ""));
    assert_exact(value);
}

types! {
    struct Point { x: u8, y: Option<u8> }
    struct Id(u8);
    struct Pair(u8, u8);
    struct Flat { #[serde(flatten)] point: Point }
    enum Shape { A, B(u8), C(u8, u8), D { x: u8 } }
}

#[test]
fn scalars_have_these_bytes() {
    assert_bytes((false, true), "92 c2 c3");
    assert_bytes(
        [127u64, 128, 256, 65536, 1 << 32],
        "95 7f cc80 cd0100 ce00010000 cf0000000100000000",
    );
    assert_bytes(
        [1i64, -32, -33, -129, -32769, i64::MIN],
        "96 01 e0 d0df d1ff7f d2ffff7fff d38000000000000000",
    );
    assert_bytes((5u128, -5i128), "92 05 fb");
    assert_bytes(1u128 << 64, "d802 0000000000000001 0000000000000000");
    assert_bytes(1i128 << 64, "d802 0000000000000001 0000000000000000");
    assert_bytes(i128::MIN, "d803 8000000000000000 0000000000000000");
    assert_bytes((1.5f32, -0.0f64), "92 ca3fc00000 cb8000000000000000");
    assert_bytes(('é', "hi".to_owned()), "92 a2c3a9 a26869");
}

#[test]
fn options_and_units_have_these_bytes() {
    assert_bytes(None::<u8>, "c0");
    assert_bytes(Some(Some(5)), "05");
    assert_bytes((), "d40000");
    assert_bytes(Some(()), "d40001 d40000");
    assert_bytes(Some(Some(None::<u8>)), "d40001 d40001 c0");
    assert_bytes(Some(vec![None::<u8>]), "91 c0");
}

#[test]
fn byte_containers_have_these_bytes() {
    assert_bytes(vec![1u8, 255], "c70201 01ff");
    assert_bytes(Box::<[u8]>::from([]), "c70001");
    assert_bytes(Box::new([1u8, 255]), "c70201 01ff");
    assert_bytes((1u8, 255u8, true), "93 01 ccff c3");
    assert_bytes(c"a".to_owned(), "c401 61");
}

#[test]
fn structs_and_variants_have_these_bytes() {
    let point = Point { x: 1, y: None };
    assert_bytes(point.clone(), "82 a178 01 a179 c0");
    assert_bytes(Flat { point }, "d40003 a178 01 a179 c0 d40004");
    assert_bytes((Id(1), Pair(2, 3)), "92 01 920203");
    assert_bytes(Shape::A, "a141");
    assert_bytes(Shape::B(1), "81 a142 01");
    assert_bytes(Shape::C(1, 2), "81 a143 920102");
    assert_bytes(Shape::D { x: 1 }, "81 a144 81a17801");
    assert_bytes(BTreeMap::from([(1, 2)]), "81 0102");
    assert_eq!(hex(&encoded(&Uncounted(vec![1]))), "d4000201d40004");
}

#[test]
fn lengths_have_these_bytes() {
    for (head, expected) in [
        (Head::Seq(Some(16)), "dc0010"),
        (Head::Seq(Some(1 << 16)), "dd00010000"),
        (Head::Map(Some(16)), "de0010"),
        (Head::Map(Some(1 << 16)), "df00010000"),
        (Head::Blob(Blob::Str, 31), "bf"),
        (Head::Blob(Blob::Str, 32), "d920"),
        (Head::Blob(Blob::Str, 256), "da0100"),
        (Head::Blob(Blob::Str, 1 << 16), "db00010000"),
        (Head::Blob(Blob::Str, 1 << 32), "d7040000000100000000"),
        (Head::Blob(Blob::Bytes, 256), "c50100"),
        (Head::Blob(Blob::Bytes, 1 << 16), "c600010000"),
        (Head::Blob(Blob::Bytes, 1 << 32), "d7050000000100000000"),
        (Head::Blob(Blob::Packed, 256), "c8010001"),
        (Head::Blob(Blob::Packed, 1 << 16), "c90001000001"),
        (Head::Blob(Blob::Packed, 1 << 32), "d7060000000100000000"),
    ] {
        let mut bytes = Vec::new();
        wire::write(&mut bytes, head);
        assert_eq!(hex(&bytes), expected);
        assert_eq!(wire::parse(&mut &bytes[..]).unwrap(), head);
    }
}

#[test]
fn ordinary_values_match_rmp_serde() {
    let value = (
        Point { x: 200, y: Some(1) },
        vec![Shape::A, Shape::B(1), Shape::D { x: 2 }],
        "x".repeat(300),
        -70_000,
        0.25,
    );
    assert_eq!(encoded(&value), rmp_serde::to_vec_named(&value).unwrap());
}
