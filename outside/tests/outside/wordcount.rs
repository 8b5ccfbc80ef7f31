//! The `wordcount` example.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};

use pronto_testkit::{TempDir, temp_dir};

const README: &str = include_str!("../../../README.md");

fn wordcount(dir: &TempDir, args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wordcount"));
    command
        .current_dir(dir)
        .args(["--store", "store"])
        .args(args)
        .output()
        .unwrap()
}

fn counts_of(bytes: &[u8]) -> String {
    let dir = temp_dir();
    std::fs::write(dir.path().join("text"), bytes).unwrap();
    String::from_utf8(wordcount(&dir, &["text"]).stdout).unwrap()
}

#[test]
fn killed_again_and_again_it_ends_with_the_exact_counts_of_the_readme() {
    let (dir, mut kills) = (temp_dir(), 0);
    let last = loop {
        let output = wordcount(&dir, &["--kill-after", "17"]);
        if output.status.signal() != Some(libc::SIGKILL) {
            break output;
        }
        kills += 1;
    };
    assert_eq!(kills, README.lines().count() / 17);
    assert!(String::from_utf8_lossy(&last.stderr).contains("crashed true"));
    let mut expected = BTreeMap::new();
    README
        .split_whitespace()
        .for_each(|word| *expected.entry(word).or_insert(0) += 1);
    let text = String::from_utf8(last.stdout).unwrap();
    let lines = text.lines().map(|line| line.split_once('\t').unwrap());
    assert_eq!(
        lines
            .map(|(count, word)| (word, count.parse().unwrap()))
            .collect::<BTreeMap<_, u64>>(),
        expected
    );

    let top = String::from_utf8(wordcount(&dir, &["--top", "2"]).stdout).unwrap();
    assert_eq!(
        top.lines().collect::<Vec<_>>(),
        text.lines().take(2).collect::<Vec<_>>()
    );
}

#[test]
fn the_way_a_text_was_saved_does_not_change_its_counts() {
    let expected = "2\tb\n1\ta\n1\té\n";
    let utf16: Vec<u8> = "\u{feff}b a\r\né b"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        "b a\né b\n".as_bytes(),
        "\u{feff}b a\r\né b".as_bytes(),
        "b a\ré\tb".as_bytes(),
        &utf16,
    ] {
        assert_eq!(counts_of(bytes), expected);
    }
    assert_eq!(counts_of(b"a \xff b\n"), "1\ta\n1\tb\n1\t\u{fffd}\n");
}

#[test]
fn a_file_may_grow_but_one_that_is_changed_or_missing_is_an_error() {
    let dir = temp_dir();
    let count = |text: &str| {
        std::fs::write(dir.path().join("text"), text).unwrap();
        wordcount(&dir, &["text"])
    };
    assert_eq!(count("a\n").stdout, b"1\ta\n");
    assert_eq!(count("a\na\n").stdout, b"2\ta\n");
    for (output, cause) in [
        (count("b\na\n"), "has changed"),
        (wordcount(&dir, &["absent"]), "absent"),
    ] {
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause)
        );
    }
}
