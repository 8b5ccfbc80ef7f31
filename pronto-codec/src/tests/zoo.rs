//! Real types, std's and derived, come back exactly or are refused.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ffi::CString;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use super::*;

types! {
    pub struct Marker;
    pub struct Wrapper(Option<()>);
    pub enum Plain { Unit, Newtype(Option<Option<u8>>), Tuple(u8, u8), Struct { x: i64 }, Empty {} }
    pub struct Tricky {
        nested: Vec<Option<Option<()>>>,
        wrapped: Option<Wrapper>,
        marker: Option<Marker>,
        bytes: Vec<u8>,
        array: [u8; 4],
        text: CString,
        address: IpAddr,
        letter: char,
        variants: Vec<Plain>,
        keyed: BTreeMap<(i8, bool), f32>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        omitted: Option<u8>,
    }
    pub struct Flat { id: u8, #[serde(flatten)] inner: Tricky }
    #[serde(tag = "type")]
    pub enum Internal { Unit, Newtype(Tricky), Struct { inner: Tricky } }
    #[serde(tag = "t", content = "c")]
    pub enum Adjacent { Unit, Tuple(u8, Tricky), Struct { inner: Tricky } }
    #[serde(untagged)]
    pub enum Untagged { Small(u32), Large(u64), Text(String), Inner(Box<Tricky>), Unit }
    pub struct Zoo(Flat, Vec<Internal>, Vec<Adjacent>, Vec<Untagged>, (u128, i128), serde_json::Value);
}

fn tricky() -> Tricky {
    Tricky {
        nested: vec![None, Some(None), Some(Some(()))],
        wrapped: Some(Wrapper(None)),
        marker: Some(Marker),
        bytes: vec![0, 200, 255],
        array: [1, 2, 3, 250],
        text: c"hi".into(),
        address: "::1".parse().unwrap(),
        letter: '🦀',
        variants: vec![
            Plain::Unit,
            Plain::Newtype(Some(None)),
            Plain::Tuple(1, 2),
            Plain::Struct { x: i64::MIN },
            Plain::Empty {},
        ],
        keyed: [((-1, true), 0.1)].into(),
        omitted: None,
    }
}

pub fn zoo() -> Zoo {
    Zoo(
        Flat {
            id: 1,
            inner: tricky(),
        },
        vec![
            Internal::Unit,
            Internal::Newtype(tricky()),
            Internal::Struct { inner: tricky() },
        ],
        vec![
            Adjacent::Unit,
            Adjacent::Tuple(1, tricky()),
            Adjacent::Struct { inner: tricky() },
        ],
        vec![
            Untagged::Small(1),
            Untagged::Large(u64::MAX),
            Untagged::Text("x".into()),
            Untagged::Inner(tricky().into()),
            Untagged::Unit,
        ],
        (u128::MAX, i128::MIN),
        serde_json::json!({"a": [null, 1, -1, 0.5, "s", {"b": []}]}),
    )
}

#[test]
fn awkward_values_survive_plainly_and_through_serdes_buffer() {
    assert_exact(tricky());
    assert_exact(zoo());
}

#[test]
fn std_types_survive() {
    assert_exact((Duration::MAX, SystemTime::now(), 1..5u8, Ok::<(), ()>(())));
    assert_exact("[fe80::1%7]:80".parse::<SocketAddr>().unwrap());
    assert_exact((
        VecDeque::from([1u8, 2]),
        Box::<[u8]>::from([3]),
        [0u8; 0],
        [7u8; 32],
    ));
    assert_exact(((1u8, 200u8, 300u16), (1u8, "x".to_owned(), 2u8)));
    assert_exact(
        (0..500)
            .map(|n| (n, HashSet::from([n, -n])))
            .collect::<HashMap<_, _>>(),
    );
    assert_exact(Some(serde_json::Value::Null));
}

#[test]
fn floats_keep_their_bits() {
    types! { struct Floats { single: f32, double: f64 } struct Outer { #[serde(flatten)] it: Floats } }
    for (single, double) in [
        (0x7f80_0001, 0x7ff0_0000_0000_0001),
        (0xffc1_2345, u64::MAX),
        (1 << 31, 1 << 63),
    ] {
        let it = Floats {
            single: f32::from_bits(single),
            double: f64::from_bits(double),
        };
        let plain = by_every_route(&it);
        for back in plain
            .into_iter()
            .chain(by_every_route(&Outer { it }).map(|outer| outer.it))
        {
            assert_eq!(
                (back.single.to_bits(), back.double.to_bits()),
                (single, double)
            );
        }
    }
}

#[test]
fn a_struct_may_carry_a_tag() {
    types! { #[serde(tag = "type")] struct Tagged { x: u8 } }
    assert_exact(Tagged { x: 1 });
}

#[test]
fn an_untagged_value_that_changes_variant_is_refused() {
    assert_eq!(
        live(&Untagged::Large(5)).unwrap_err().kind(),
        ErrorKind::Inexact
    );
}

#[test]
fn an_omitted_field_with_another_default_is_refused() {
    fn five() -> Option<u8> {
        Some(5)
    }
    types! {
        struct Odd { #[serde(default = "five", skip_serializing_if = "Option::is_none")] a: Option<u8> }
        struct Outer { #[serde(flatten)] odd: Odd }
    }
    assert_exact(Odd { a: Some(1) });
    assert_eq!(
        live(&Odd { a: None }).unwrap_err().kind(),
        ErrorKind::Inexact
    );
    assert_eq!(
        live(&Outer {
            odd: Odd { a: None }
        })
        .unwrap_err()
        .kind(),
        ErrorKind::Inexact
    );
}

#[test]
fn a_wide_integer_that_serde_cannot_buffer_is_refused() {
    types! { #[serde(tag = "t")] enum Wide { A { n: u128 } } }
    assert_eq!(
        live(&Wide::A { n: u128::MAX }).unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

#[test]
fn a_skipped_field_is_reset_for_the_live_call_too() {
    types! { struct Cached { a: u8, #[serde(skip)] cache: u8 } }
    assert_eq!(
        live(&Cached { a: 1, cache: 9 }).unwrap(),
        Cached { a: 1, cache: 0 }
    );
}

#[test]
fn strings_and_bytes_are_borrowed_from_the_entry() {
    let mut bytes = vec![0xff];
    let mut writer = ArgsWriter::new(&mut bytes);
    writer.push("key").unwrap();
    writer.push(&[1u8, 2][..]).unwrap();
    writer.push(&[Untagged::Unit][..]).unwrap();
    writer.push(&Cow::Borrowed(&[0u8; 0][..])).unwrap();
    let mut reader = ArgsReader::new(&bytes[1..]);
    let key: &str = reader.take_like("key").unwrap();
    let value: &[u8] = reader.take().unwrap();
    let owned: Vec<Untagged> = reader.take_like(&[Untagged::Unit][..]).unwrap();
    assert_eq!(
        (key, value, owned),
        ("key", &[1, 2][..], vec![Untagged::Unit])
    );
    assert!(bytes.as_ptr_range().contains(&key.as_ptr()));
    assert!(bytes.as_ptr_range().contains(&value.as_ptr()));
    assert_eq!(reader.finish().unwrap_err().kind(), ErrorKind::WouldDrop);
}

#[test]
fn only_serdes_own_byte_vector_visitor_is_bypassed() {
    struct Doubling;
    impl<'de> serde::de::Visitor<'de> for Doubling {
        type Value = Vec<u8>;
        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            f.write_str("bytes")
        }
        fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<u8>, A::Error> {
            std::iter::from_fn(|| seq.next_element::<u8>().transpose())
                .map(|n| Ok(n? * 2))
                .collect()
        }
    }
    fn doubling<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
        from.deserialize_seq(Doubling)
    }
    types! { struct Doubled(#[serde(deserialize_with = "doubling")] Vec<u8>); }
    assert_eq!(
        as_arg::<Doubled>(&encoded(&vec![1u8, 2]), &[]).unwrap().0,
        [2, 4]
    );

    /// Has no contents, so it can succeed only by the shortcut.
    struct Shortcut;
    impl<'de> serde::Deserializer<'de> for Shortcut {
        type Error = Error;
        fn deserialize_any<V: serde::de::Visitor<'de>>(self, _: V) -> Result<V::Value> {
            bytes::vec_shortcut::<V>()
                .map(|convert| convert(vec![9]))
                .ok_or_else(Error::truncated)
        }
        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
        }
    }
    assert_eq!(*Box::<[u8]>::deserialize(Shortcut).unwrap(), [9]);
}
