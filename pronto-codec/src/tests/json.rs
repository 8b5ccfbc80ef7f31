//! Stored values printed as JSON.

use std::collections::BTreeMap;

use super::*;

#[track_caller]
fn assert_prints(value: impl Serialize, expected: &str) {
    let text = as_json(&encoded(&value)).unwrap();
    assert_eq!(text, expected);
    serde_json::from_str::<serde_json::Value>(&text).unwrap();
}

#[test]
fn values_that_json_lacks_get_a_documented_form() {
    assert_prints(
        (f64::NAN, f32::INFINITY, f64::NEG_INFINITY),
        r#"["NaN","Infinity","-Infinity"]"#,
    );
    assert_prints((-0.0, 0.1f32, 1e300), "[-0.0,0.1,1e300]");
    assert_prints(
        (1u128 << 64, -1i128 << 64),
        "[18446744073709551616,-18446744073709551616]",
    );
    assert_prints(
        (vec![1u8, 2], c"a", Uncounted(vec![1, 2])),
        "[[1,2],[97],[1,2]]",
    );
    assert_prints(
        (None::<u8>, (), Some(None::<u8>)),
        r#"[null,null,{"Some":null}]"#,
    );
}

#[test]
fn keys_become_strings() {
    assert_prints(BTreeMap::from([(1, 2)]), r#"{"1":2}"#);
    assert_prints(BTreeMap::from([((1, "\""), 2)]), r#"{"[1,\"\\\"\"]":2}"#);
    assert_prints(
        BTreeMap::from([(BTreeMap::from([(1, 2)]), 3)]),
        r#"{"{1:2}":3}"#,
    );
}

#[test]
fn nothing_reaches_the_terminal_unescaped() {
    assert_prints(
        "\x1b[0m\n\x7f\u{9b}\u{202e}é\\",
        r#""\u001b[0m\n\u007f\u009b\u202eé\\""#,
    );
}
