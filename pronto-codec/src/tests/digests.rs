//! What a digest sees, and what it is blind to.

use std::collections::{BinaryHeap, HashMap, HashSet, VecDeque};

use super::*;

fn of(value: impl Serialize) -> Digest {
    digest(&value).unwrap()
}

#[test]
fn accidental_order_is_ignored() {
    struct Pairs(HashMap<u32, u32>);
    impl Serialize for Pairs {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(self.0.iter().map(|(key, value)| [key, value]))
        }
    }
    let build = |items: Vec<u32>| {
        let map: HashMap<_, _> = items.iter().map(|&n| (n, n * 2)).collect();
        let set: HashSet<_> = items.iter().copied().collect();
        of((
            Pairs(map.clone()),
            map,
            Box::new(set),
            BinaryHeap::from(items),
        ))
    };
    assert_eq!(build((0..100).collect()), build((0..100).rev().collect()));
    assert_ne!(build((0..100).collect()), build((1..101).collect()));
}

#[test]
fn real_order_counts() {
    let (a, b) = (HashSet::from([1]), HashSet::from([2]));
    assert_ne!(of(vec![&a, &b]), of(vec![&b, &a]));
    assert_ne!(of(&[&a, &b][..]), of(&[&b, &a][..]));
    assert_ne!(of(VecDeque::from([&a, &b])), of(VecDeque::from([&b, &a])));
    assert_ne!(
        of(HashMap::from([(1, 2), (3, 4)])),
        of(HashMap::from([(1, 4), (3, 2)]))
    );
    assert_ne!(of(HashMap::from([(1, 2)])), of(HashMap::from([(2, 1)])));
}

#[test]
fn types_and_shapes_count() {
    let digests = [
        of(0u8),
        of(0u32),
        of(0u64),
        of(0i64),
        of(0u128),
        of(0.0),
        of(-0.0),
        of(0f32),
        of(false),
        of('0'),
        of("0"),
        of(""),
        of(()),
        of(None::<()>),
        of(Some(())),
        of(Some(None::<()>)),
        of(vec![(); 0]),
        of(vec![()]),
        of(vec![(); 2]),
        of(vec![vec![1], vec![]]),
        of(vec![vec![], vec![1]]),
        of(BinaryHeap::from([1, 1])),
        of(BinaryHeap::from([2, 2])),
    ];
    for (index, digest) in digests.iter().enumerate() {
        assert!(!digests[..index].contains(digest), "digest {index} repeats");
    }
}
