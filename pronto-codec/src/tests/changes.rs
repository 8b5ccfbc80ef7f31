//! Data written by one version of a type and read by another.

use std::collections::{BTreeMap, HashMap};

use super::*;

/// Reads `old` as a `New`, both as an argument and as state.
fn read_as<New: Serialize + DeserializeOwned>(
    old: &impl Serialize,
    droppable: &[Droppable],
) -> [Result<New>; 2] {
    let bytes = encoded(old);
    [as_arg(&bytes, droppable), as_state(&bytes, droppable)]
}

#[track_caller]
fn assert_opens<New: Serialize + DeserializeOwned + PartialEq + Debug>(
    old: impl Serialize,
    droppable: &[Droppable],
    new: New,
) {
    for result in read_as::<New>(&old, droppable) {
        assert_eq!(result.unwrap(), new);
    }
}

#[track_caller]
fn assert_refused<New: Serialize + DeserializeOwned + Debug>(
    old: impl Serialize,
    kind: ErrorKind,
    words: &str,
) {
    for result in read_as::<New>(&old, &[]) {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

fn dropping(owner: &'static str, field: &'static str) -> [Droppable; 1] {
    [Droppable { owner, field }]
}

types! {
    struct Old { id: u8, note: String }
    struct Slim { id: u8 }
    struct Renamed { id: u8, #[serde(default)] remark: String }
    struct Evolved { #[serde(alias = "note")] remark: String, #[serde(default)] added: u32, id: u64 }
    struct Flat<T> { #[serde(flatten)] inner: T }
    #[serde(tag = "type")] enum Internal<T> { A(T) }
    #[serde(tag = "t", content = "c")] enum Adjacent<T> { A(T) }
    #[serde(untagged)] enum Untagged<T> { A(T) }
    struct Holder<T> { items: Vec<T> }
}

fn old() -> Old {
    Old {
        id: 7,
        note: "hello".into(),
    }
}

fn evolved() -> Evolved {
    Evolved {
        remark: "hello".into(),
        added: 0,
        id: 7,
    }
}

#[test]
fn a_dropped_field_is_named_with_its_struct_and_path() {
    let words = "`note` of `Slim`, which would be lost (at `items`)";
    assert_refused::<Holder<Slim>>(Holder { items: vec![old()] }, ErrorKind::WouldDrop, words);
    assert_opens(old(), &dropping("Slim", "note"), Slim { id: 7 });
    assert!(
        read_as::<Slim>(&old(), &dropping("Other", "note"))
            .iter()
            .all(Result::is_err)
    );
}

#[test]
fn changes_behind_serdes_buffer_are_told_apart() {
    macro_rules! check {
        ($type:ident, $wrap:expr) => {
            assert_refused::<$type<Slim>>($wrap(old()), ErrorKind::WouldDrop, "`note`");
            assert_refused::<$type<Renamed>>($wrap(old()), ErrorKind::WouldDrop, "`note`");
            assert_opens(
                $wrap(old()),
                &dropping("Slim", "note"),
                $wrap(Slim { id: 7 }),
            );
            assert_opens($wrap(old()), &[], $wrap(evolved()));
        };
    }
    check!(Flat, |inner| Flat { inner });
    check!(Internal, Internal::A);
    check!(Untagged, Untagged::A);
    assert_refused::<Adjacent<Slim>>(Adjacent::A(old()), ErrorKind::WouldDrop, "`note`");
    assert_opens(old(), &[], evolved());
}

#[test]
fn a_field_dropped_from_one_variant_is_found_though_others_keep_its_name() {
    types! {
        #[serde(tag = "t", content = "c")] enum Before { A { id: u8, n: u8 }, B { n: u8 } }
        #[serde(tag = "t", content = "c")] enum After { A { id: u8 }, B { n: u8 } }
    }
    let mut before = vec![Before::B { n: 0 }; 1000];
    before.push(Before::A { id: 1, n: 0 });
    assert_refused::<Vec<After>>(&before, ErrorKind::WouldDrop, "`n`");
    assert!(
        read_as::<Vec<After>>(&before, &dropping("A", "n"))
            .iter()
            .all(Result::is_ok)
    );
}

#[test]
fn a_renamed_struct_field_is_not_mistaken_for_an_alias() {
    types! {
        struct Before { old: Slim }
        struct After { #[serde(default = "other")] new: Slim }
        struct Aliased { #[serde(alias = "old")] new: Slim }
    }
    fn other() -> Slim {
        Slim { id: 1 }
    }
    let before = Internal::A(Before {
        old: Slim { id: 2 },
    });
    assert_refused::<Internal<After>>(&before, ErrorKind::WouldDrop, "`old`");
    assert_opens(
        &before,
        &[],
        Internal::A(Aliased {
            new: Slim { id: 2 },
        }),
    );
}

#[test]
fn many_distinct_keys_neither_hide_a_loss_nor_invent_one() {
    fn keyed<T: Clone>(value: T) -> Untagged<HashMap<String, T>> {
        Untagged::A(
            (0..10_000)
                .map(|n| (n.to_string(), value.clone()))
                .collect(),
        )
    }
    assert_opens(keyed(old()), &[], keyed(evolved()));
    assert_refused::<Untagged<BTreeMap<String, Slim>>>(
        keyed(old()),
        ErrorKind::WouldDrop,
        "`note`",
    );
}

#[test]
fn variants_may_be_added_reordered_aliased_and_given_defaulted_fields() {
    types! {
        enum Before { A, B(u8), C }
        enum After { New, C { #[serde(default)] x: u8 }, #[serde(alias = "B")] Bee(u16), A }
        #[serde(tag = "t")] enum TagBefore { A { x: u8 } }
        #[serde(tag = "t")] enum TagAfter { New, #[serde(alias = "A")] B { x: i64 } }
    }
    let before = (
        vec![Before::A, Before::B(1), Before::C],
        TagBefore::A { x: 1 },
    );
    let after = (
        vec![After::A, After::Bee(1), After::C { x: 0 }],
        TagAfter::B { x: 1 },
    );
    assert_opens(before, &[], after);
    assert_refused::<Before>(After::New, ErrorKind::Invalid, "`New`");
    assert_refused::<Before>(After::C { x: 1 }, ErrorKind::WouldDrop, "`x` of `C`");
}

#[test]
fn extra_tuple_elements_are_not_lost() {
    types! { struct Pair(u8, u8); }
    assert_refused::<Pair>((1, 2, "x"), ErrorKind::WouldDrop, "`2` of `Pair`");
    assert_refused::<[u8; 2]>([1u8, 2, 3], ErrorKind::WouldDrop, "`2`");
    assert_opens((1, 2, "x"), &dropping("Pair", "2"), Pair(1, 2));
}

#[test]
fn numbers_widen_but_are_never_cut_or_rounded() {
    assert_opens(
        (200u8, -5i8, 0.1f32, vec![1u8]),
        &[],
        (200i16, -5i128, f64::from(0.1f32), vec![1u32]),
    );
    assert_opens((5u8, 0.5f64), &[], (Some(5u8), 0.5f32));
    assert_refused::<u8>(300, ErrorKind::Invalid, "300");
    assert_refused::<f32>(0.1f64, ErrorKind::Inexact, "0.1");
    assert_refused::<f64>(u64::MAX, ErrorKind::Inexact, "rounded");
}

#[test]
fn a_droppable_field_excuses_itself_and_nothing_else() {
    types! {
        struct Before { items: Old, kept: Holder<Internal<Old>> }
        struct After<T> { kept: Holder<Internal<T>> }
    }
    let kept = Holder {
        items: vec![Internal::A(old())],
    };
    let bytes = encoded(&Before {
        items: old(),
        kept: kept.clone(),
    });
    let droppable = dropping("After", "items");
    assert_eq!(
        as_state::<After<Old>>(&bytes, &droppable).unwrap().kept,
        kept
    );
    let error = as_state::<After<Slim>>(&bytes, &droppable).unwrap_err();
    assert!(error.to_string().contains("`note`"), "{error}");
}

#[test]
fn packed_bytes_read_as_unpacked_ones_would() {
    types! {
        struct Level(u8);
        struct Endless(Option<Box<Endless>>);
    }
    assert_opens(vec![1u8, 255], &[], vec![Some(1u8), Some(255)]);
    assert_opens((1u8, 2u8), &[], (1u8, Some(2u8)));
    assert_opens([1u8, 2], &[], (Level(1), Some(Box::new(Level(2)))));
    assert_opens(vec![200u8], &[], vec![Some(200i128)]);
    assert_refused::<Vec<Option<i8>>>(vec![200u8], ErrorKind::Invalid, "200");
    assert_refused::<Vec<Endless>>(vec![1u8], ErrorKind::Invalid, "does not fit");
}

#[test]
fn times_read_whether_they_were_written_as_text_or_as_numbers() {
    use time::{Date, Duration, Month, Time, UtcOffset, Weekday};

    let date = Date::from_ordinal_date(2024, 33).unwrap();
    let clock = Time::from_hms_milli(3, 4, 5, 600).unwrap();
    let offset = UtcOffset::from_hms(1, 30, 0).unwrap();
    let values = (
        date,
        clock,
        offset,
        date.with_time(clock),
        date.with_time(clock).assume_offset(offset),
        Duration::milliseconds(-1500),
        (Month::May, Weekday::Friday),
    );
    let text = (
        "2024-02-02",
        "03:04:05.6",
        "+01:30:00",
        "2024-02-02 03:04:05.6",
        "2024-02-02 03:04:05.6 +01:30:00",
        "-1.500000000",
        ("May", "Friday"),
    );
    assert_opens(text, &[], values);
    let numbers = ((2024, 33), (1i8, 30i8, 0i8), (5u8, 5u8));
    assert_opens(numbers, &[], (date, offset, (Month::May, Weekday::Friday)));
}
