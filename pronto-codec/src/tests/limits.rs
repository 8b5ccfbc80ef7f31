//! Depth, size, streaming, and failures of the user's code or of the stream.

use std::io;

use serde::ser::{SerializeMap, SerializeSeq};

use super::*;

types! {
    struct Node { next: Option<Box<Node>> }
    enum Tree { Leaf, Branch { children: Vec<Tree> } }
    #[serde(tag = "type")] enum Tagged { Leaf, Branch { child: Box<Tagged> } }
    #[serde(untagged)] enum Untagged { Leaf(u8), Branch(Vec<Untagged>) }
}

/// Builds a value `depth` deep that is never dropped, since that would need a deep stack itself.
fn nest<T>(depth: usize, leaf: T, wrap: impl Fn(T) -> T) -> &'static T {
    Box::leak(Box::new((0..depth).fold(leaf, |inner, _| wrap(inner))))
}

fn list(depth: usize) -> &'static Node {
    nest(depth, Node { next: None }, |next| Node {
        next: Some(next.into()),
    })
}

fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(128 << 10);
    thread.spawn(test).unwrap().join().unwrap();
}

fn assert_deep_value_survives<T: Serialize + DeserializeOwned>(value: &T) {
    let routes = std::mem::ManuallyDrop::new(by_every_route(value));
    assert!(routes.iter().all(|back| encoded(back) == encoded(value)));
    assert_eq!(digest(&routes[2]).unwrap(), digest(value).unwrap());
    as_json(&encoded(value)).unwrap();
}

#[test]
fn values_2000_deep_survive_on_a_small_stack() {
    on_a_small_stack(|| {
        assert_deep_value_survives(list(2000));
        assert_deep_value_survives(nest(2000, Tree::Leaf, |tree| Tree::Branch {
            children: vec![tree],
        }));
        assert_deep_value_survives(nest(2000, Tagged::Leaf, |it| Tagged::Branch {
            child: it.into(),
        }));
        assert_deep_value_survives(nest(2000, Untagged::Leaf(1), |it| {
            Untagged::Branch(vec![it])
        }));
        assert_deep_value_survives(nest(2000, serde_json::Value::Null, |it| vec![it].into()));
    });
}

#[test]
fn the_deepest_value_that_encodes_also_decodes() {
    on_a_small_stack(|| {
        let arrays = |depth| nest(depth, serde_json::json!([]), |it| vec![it].into());
        assert_deep_value_survives(arrays(MAX_DEPTH));
        assert_deep_value_survives(list(MAX_DEPTH / 2 - 1));
        assert_eq!(
            live(arrays(MAX_DEPTH + 1)).unwrap_err().kind(),
            ErrorKind::TooDeep
        );
    });
}

#[test]
fn values_100_000_deep_are_refused() {
    on_a_small_stack(|| {
        let value = list(100_000);
        let bytes = vec![0x91; 100_000];
        let errors = [
            live(value).err(),
            write_state(value, &mut io::sink()).err(),
            digest(value).err(),
            as_arg::<serde_json::Value>(&bytes, &[]).err(),
            as_state::<Untagged>(&bytes, &[]).err(),
            as_json(&bytes).err(),
            split_args(&bytes).err(),
        ];
        for error in errors.map(Option::unwrap) {
            assert_eq!(error.kind(), ErrorKind::TooDeep);
            assert!(error.to_string().len() < 200, "{error}");
        }
    });
}

#[test]
fn a_type_that_recurses_without_reading_is_stopped() {
    types! { struct Endless(Option<Box<Endless>>); }
    assert_eq!(
        as_arg::<Endless>(&[1], &[]).unwrap_err().kind(),
        ErrorKind::TooDeep
    );
}

#[test]
fn a_huge_argument_is_refused_before_it_is_copied() {
    let mut buffer = vec![1, 2];
    let mut writer = ArgsWriter::new(&mut buffer);
    assert_eq!(
        writer.push(&vec![0u8; 1 << 30]).unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(
        writer.push(&vec![0u16; 1 << 29]).unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(buffer, [1, 2]);
    assert!(buffer.capacity() < 100);
}

#[test]
fn the_size_limit_covers_all_arguments_and_nothing_before_them() {
    let mut buffer = vec![0; 100];
    let mut writer = ArgsWriter::new(&mut buffer);
    writer.push(&vec![0u8; MAX_ENTRY - 7]).unwrap();
    writer.push(&1).unwrap();
    assert_eq!(writer.push(&1).unwrap_err().kind(), ErrorKind::TooLarge);
    assert_eq!(buffer.len(), 100 + MAX_ENTRY);
}

#[test]
fn a_faulty_serialize_impl_leaves_nothing_behind() {
    enum Faulty {
        Fails,
        Miscounts,
        OmitsValue,
    }
    impl Serialize for Faulty {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            match self {
                Self::Fails => Err(serde::ser::Error::custom("no")),
                Self::Miscounts => serializer.serialize_seq(Some(2))?.end(),
                Self::OmitsValue => {
                    let mut map = serializer.serialize_map(None)?;
                    map.serialize_key("key")?;
                    map.end()
                }
            }
        }
    }
    let mut buffer = Vec::new();
    let mut writer = ArgsWriter::new(&mut buffer);
    for faulty in [Faulty::Fails, Faulty::Miscounts, Faulty::OmitsValue] {
        assert_eq!(
            writer.push(&("first", faulty)).unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
    writer.push(&5).unwrap();
    assert_eq!(buffer, [5]);
}

#[test]
fn values_may_straddle_and_exceed_blocks() {
    for len in BLOCK - 12..BLOCK + 2 {
        assert_exact((
            "x".repeat(len),
            u64::MAX,
            Some(()),
            vec![1u8; len],
            "y".repeat(len),
        ));
    }
}

#[test]
fn state_is_written_in_blocks_even_with_no_known_length() {
    struct Sizes(Vec<usize>);
    impl io::Write for Sizes {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(bytes.len());
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut sizes = Sizes(Vec::new());
    write_state(&Uncounted(vec![u64::MAX; BLOCK / 2]), &mut sizes).unwrap();
    assert_eq!(sizes.0.len(), 5);
    assert!(sizes.0.iter().all(|&size| size < BLOCK + 16));
}

#[test]
fn reading_state_uses_exactly_its_length() {
    let mut input = &[1u8, 2, 3][..];
    assert_eq!(read_state::<u8>(&mut input, 1, &[]).unwrap(), 1);
    assert_eq!(input, [2, 3]);
    assert_eq!(
        read_state::<u8>(&mut input, 2, &[]).unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

#[test]
fn stream_failures_keep_their_cause() {
    let full = write_state(&"text", &mut &mut [0u8; 2][..]).unwrap_err();
    assert_eq!(full.into_io().unwrap().kind(), io::ErrorKind::WriteZero);
    let bytes = encoded(&vec![1u8; 3 * BLOCK]);
    for cut in [5, 2 * BLOCK] {
        let short = read_state::<Vec<u8>>(&mut &bytes[..cut], bytes.len() as u64, &[]).unwrap_err();
        assert_eq!(
            short.into_io().unwrap().kind(),
            io::ErrorKind::UnexpectedEof
        );
    }
    assert!(as_state::<u8>(&[], &[]).unwrap_err().into_io().is_err());
}

#[test]
fn claimed_lengths_must_be_backed_by_the_input() {
    let long = [0xd7, 6, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
    for bytes in [
        &[0xdd, 0xff, 0xff, 0xff, 0xff][..],
        &[0xc6, 0xff, 0xff, 0xff, 0xff],
        &long,
    ] {
        assert_eq!(
            as_state::<Vec<u8>>(bytes, &[]).unwrap_err().kind(),
            ErrorKind::Invalid
        );
        assert_eq!(
            as_arg::<Vec<u8>>(bytes, &[]).unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
    // Each claim is plausible alone. Were they all believed, this would fail only as too deep.
    let nested = [0xdc, 0x40, 0x00].repeat(20_000);
    assert_eq!(
        as_state::<Untagged>(&nested, &[]).unwrap_err().kind(),
        ErrorKind::Invalid
    );
}
