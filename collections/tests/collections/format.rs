//! The names and forms that are in users' files. A line may be added here, but never changed.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::Write;

use pronto::__testing::{Identity, Root, identity};
use pronto_codec::ArgsWriter;
use pronto_collections::*;
use serde::Serialize;

fn describe<T: Root>() -> String {
    let Identity { name, versions, .. } = identity::<T>();
    let mut text = format!("Identity {{ name: {name:?}, versions: {versions:?} }}\n");
    for method in T::METHODS {
        let (name, params) = (method.name, method.params.join(", "));
        writeln!(text, "  {name}({params}) {:x}", method.fingerprint).unwrap();
    }
    text
}

#[test]
fn stored_names_and_logged_operations_stay_the_same() {
    let described = [
        describe::<VecState<u8>>(),
        describe::<VecDequeState<u8>>(),
        describe::<BinaryHeapState<u8>>(),
        describe::<MapState<String, u8>>(),
        describe::<HashMapState<String, u8>>(),
        describe::<SetState<u8>>(),
        describe::<HashSetState<u8>>(),
    ];
    let described = described.concat();
    assert!(described == include_str!("format.txt"), "now:\n{described}");
}

fn encoded(value: impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ArgsWriter::new(&mut bytes).push(&value).unwrap();
    bytes
}

#[test]
fn states_are_serialised_as_their_twins_are() {
    let (items, entry) = ([1u16, 3, 2], [("a", 1u8)]);
    assert_eq!(encoded(VecState::from_iter(items)), [0x93, 1, 3, 2]);
    assert_eq!(
        encoded(VecDequeState::from(VecDeque::from(items))),
        [0x93, 1, 3, 2]
    );
    assert_eq!(encoded(BinaryHeapState::from_iter(items)), [0x93, 3, 2, 1]);
    assert_eq!(
        encoded(SetState::from(BTreeSet::from(items))),
        [0x93, 1, 2, 3]
    );
    assert_eq!(
        encoded(HashSetState::from(HashSet::from([7u16]))),
        [0x91, 7]
    );
    assert_eq!(
        encoded(MapState::from(BTreeMap::from(entry))),
        [0x81, 0xa1, b'a', 1]
    );
    assert_eq!(
        encoded(HashMapState::from(HashMap::from(entry))),
        [0x81, 0xa1, b'a', 1]
    );
}
