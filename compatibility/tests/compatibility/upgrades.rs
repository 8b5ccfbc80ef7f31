//! One binary writes a store, and another, built from changed source, opens it.

use std::process::Command;

use pronto_testkit::{TempDir, contents, temp_dir};

const BEFORE: &str = env!("CARGO_BIN_EXE_before");
const AFTER: &str = env!("CARGO_BIN_EXE_after");
const KILLED: &[&str] = &["--kill"];
const CLOSED: &[&str] = &[];

fn run(program: &str, dir: &TempDir, shape: &str, flags: &[&str]) -> String {
    let output = Command::new(program)
        .arg(dir.path())
        .arg(shape)
        .args(flags)
        .output()
        .unwrap();
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// A store in which the first release has sold 26 dollars' worth.
fn traded(ending: &[&str]) -> TempDir {
    let dir = temp_dir();
    assert_has(&run(BEFORE, &dir, "trade", ending), &["takings: 26"]);
    dir
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in: {text}");
    }
}

/// Asserts an error with `parts`, and that no file has changed.
#[track_caller]
fn assert_refused(program: &str, dir: &TempDir, shape: &str, parts: &[&str]) {
    let before = contents(dir);
    assert_has(
        &run(program, dir, shape, &[]),
        &[&["error: "], parts].concat(),
    );
    assert!(contents(dir) == before, "a file has changed");
}

#[test]
fn a_refactored_program_opens_everything_after_a_kill_and_after_a_close() {
    for ending in [KILLED, CLOSED] {
        let expected = "Item { format: Large, dollars: 20 } Item { format: Petite, dollars: 3 } 26 \"\" from Checkpoint";
        assert_eq!(run(AFTER, &traded(ending), "refactored", &[]), expected);
    }
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
fn an_image_serves_only_the_build_that_took_it() {
    for ending in [KILLED, CLOSED] {
        assert_has(
            &run(BEFORE, &traded(ending), "show", &[]),
            &["takings: 26", "from Image"],
        );
        assert_has(
            &run(AFTER, &traded(ending), "old-method-kept", &[]),
            &["takings: 26", "from Checkpoint"],
        );
    }
}

#[test]
fn logged_calls_to_a_changed_or_removed_method_are_an_error_with_the_ways_out() {
    let dir = traded(KILLED);
    let always = [
        "3 call(s) to `sell`",
        "open the object and close the store with the old build",
        "#[op(name = \"sell\")]",
    ];
    for shape in ["body-changed", "parameters-changed"] {
        assert_refused(
            AFTER,
            &dir,
            shape,
            &[&always[..], &["has changed", "replay_changed_ops(true)"]].concat(),
        );
    }
    assert_refused(
        AFTER,
        &dir,
        "method-removed",
        &[&always[..], &["does not have"]].concat(),
    );
}

#[test]
fn after_a_close_by_the_old_build_any_change_of_methods_opens() {
    for shape in ["body-changed", "parameters-changed", "method-removed"] {
        let dir = traded(KILLED);
        run(BEFORE, &dir, "show", CLOSED);
        assert_has(&run(AFTER, &dir, shape, &[]), &["takings: 26"]);
    }
}

#[test]
fn an_old_method_kept_under_its_logged_name_replays() {
    assert_has(
        &run(AFTER, &traded(KILLED), "old-method-kept", &[]),
        &["takings: 26"],
    );
}

#[test]
fn replay_changed_ops_runs_the_new_body_but_never_guesses_an_argument() {
    let dir = traded(KILLED);
    assert_has(
        &run(AFTER, &dir, "parameters-changed", &["--replay-changed"]),
        &["error: call 3", "`sell`"],
    );
    assert_has(
        &run(AFTER, &dir, "method-removed", &["--replay-changed"]),
        &["error: ", "`sell`"],
    );
    assert_has(
        &run(AFTER, &dir, "body-changed", &["--replay-changed"]),
        &["takings: 52"],
    );
}

#[test]
fn a_field_with_data_is_dropped_only_when_the_type_says_so() {
    for ending in [KILLED, CLOSED] {
        let dir = traded(ending);
        for shape in ["field-dropped", "field-renamed"] {
            assert_refused(AFTER, &dir, shape, &["`size`", "Item"]);
        }
        assert_has(
            &run(AFTER, &dir, "field-given-up", &[]),
            &["Item { dollars: 20 }", "takings: 26"],
        );
    }
}

#[test]
fn a_new_version_of_an_inner_type_needs_a_conversion() {
    assert_refused(
        AFTER,
        &traded(CLOSED),
        "inner-version",
        &["version 1 of `Item`", "version 2", "from ="],
    );
}

#[test]
fn a_chain_of_versions_converts_from_any_link_and_older_builds_refuse_the_result() {
    for ending in [KILLED, CLOSED] {
        for stops_at_2 in [false, true] {
            let dir = traded(ending);
            if stops_at_2 {
                assert_has(
                    &run(AFTER, &dir, "version-2", ending),
                    &["cents: 2000", "cents: 2600"],
                );
            }
            for _ in 0..2 {
                assert_has(
                    &run(AFTER, &dir, "version-3", ending),
                    &["Shop { items: 2, till: [2600] }"],
                );
            }
            assert_refused(
                BEFORE,
                &dir,
                "show",
                &["version 3 of `Shop`", "newer program"],
            );
            assert_refused(AFTER, &dir, "version-2", &["version 3 of `Shop`"]);
        }
    }
}

#[test]
fn a_conversion_that_fails_late_in_the_chain_leaves_the_first_version() {
    let dir = traded(KILLED);
    assert_refused(AFTER, &dir, "failing-version", &["a bug in the conversion"]);
    assert_has(&run(BEFORE, &dir, "show", &[]), &["takings: 26"]);
}

#[test]
fn the_values_of_a_collection_are_migrated_once() {
    for ending in [KILLED, CLOSED] {
        let dir = temp_dir();
        run(BEFORE, &dir, "map", ending);
        assert_refused(
            AFTER,
            &dir,
            "map-unmigrated",
            &["version 1 of `Item`", "Store::migrate"],
        );
        assert_eq!(
            run(AFTER, &dir, "map", ending),
            "Some(Item { cents: 300, size: Small }), migrated: true"
        );
        assert_eq!(
            run(AFTER, &dir, "map", ending),
            "Some(Item { cents: 300, size: Small }), migrated: false"
        );
        assert_refused(BEFORE, &dir, "map", &["version 2 of `Item`"]);
    }
}
