//! The `wordcount` example.

use std::collections::{BTreeMap, BTreeSet};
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
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        Vec::from_iter("\u{feff}b a\r\né b".encode_utf16().flat_map(bytes))
    };
    for bytes in [
        "b a\né b\n".as_bytes(),
        "\u{feff}b a\r\né b".as_bytes(),
        "b a\ré\tb".as_bytes(),
        &utf16(u16::to_le_bytes),
        &utf16(u16::to_be_bytes),
    ] {
        assert_eq!(counts_of(bytes), expected);
    }
    assert_eq!(counts_of(b"a \xff b\n"), "1\ta\n1\tb\n1\t\u{fffd}\n");
    assert_eq!(counts_of(b"\xff\xfea\0b"), "1\ta\u{fffd}\n");
    assert_eq!(counts_of(b"a"), "1\ta\n");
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

#[test]
fn a_mistake_in_the_arguments_is_named_and_nothing_is_stored() {
    for (args, cause) in [
        (&["--top", "many"][..], "many"),
        (&["--tip"], "--tip"),
        (&["--kill-after", "--top", "1"], "--kill-after"),
    ] {
        let dir = temp_dir();
        let output = wordcount(&dir, args);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause));
        assert!(pronto_testkit::files(&dir).is_empty());
    }
}

#[test]
fn with_no_arguments_it_introduces_pronto_in_a_screenful() {
    // Cargo sets this variable for the program that it runs. Here it leads to a copy of the README.
    let dir = temp_dir();
    std::fs::write(dir.path().join("Cargo.lock"), "").unwrap();
    let wordcount = |args: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wordcount"));
        command.env("CARGO_MANIFEST_DIR", dir.path());
        command.current_dir(&dir).args(args).output().unwrap()
    };
    let introduction = |readme: &str| {
        std::fs::write(dir.path().join("README.md"), readme).unwrap();
        let output = wordcount(&[]);
        assert!(output.status.success() && output.stderr.is_empty());
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(text.lines().count() <= 25, "{text}");
        text
    };
    let edited = introduction("b a\n| b |\n");
    assert!(edited.contains("Words: 5,") && edited.contains("\n     2  b\n     1  a\n\n"));

    let (first, second) = (introduction(README), introduction(README));
    let lines = README.lines().count();
    assert!(first.contains(&format!(" 0 counted by earlier runs, {lines} by this one")));
    assert!(second.contains(&format!(" {lines} counted by earlier runs, 0 by this one")));
    let words = format!("Words: {},", README.split_whitespace().count());
    assert!(first.contains(&words) && second.contains(&words));

    let (_, advice) = first.split_once("--example wordcount -- ").unwrap();
    let advice = Vec::from_iter(advice.split_whitespace());
    for _ in 0..lines / 50 {
        assert_eq!(wordcount(&advice).status.signal(), Some(libc::SIGKILL));
    }
    assert!(wordcount(&advice).status.success());
}

#[test]
fn the_readmes_command_builds_at_most_sixty_crates() {
    // Like that command, this selects the default members, whose features are merged.
    let output = Command::new(env!("CARGO"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
        .args(["tree", "--frozen", "--no-dedupe", "--prefix", "none"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let trees = String::from_utf8(output.stdout).unwrap();
    let mut trees = trees.split("\n\n");
    let tree = trees.find(|tree| tree.starts_with("pronto-wordcount "));
    let crates = BTreeSet::from_iter(tree.unwrap().lines());
    assert!(crates.iter().any(|name| name.starts_with("pronto-derive ")));
    assert!(crates.len() <= 60, "{} crates: {crates:#?}", crates.len());
}
