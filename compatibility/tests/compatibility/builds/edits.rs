//! Whatever the edit, the state is the one that was acknowledged.

use pronto_testkit::{contents, files_ending};

use super::{ACKNOWLEDGED, NEW, OLD, REWRITTEN, Said, Site};

const ALL: &str = "till,bank,jobs,numbers,letters,imaged";

#[test]
fn constants_helpers_inner_calls_variant_order_and_signatures_may_all_change() {
    let site = Site::built();
    let before = site.run(&format!("trade {ALL} --kill"));
    before.has(&[
        ACKNOWLEDGED,
        "a: -11",
        "done: [1]",
        "[3, 2, 1]",
        "['c', 'b', 'a']",
        "total: 360",
    ]);
    site.build(NEW);
    let after = site.run(&format!("show {ALL} --same-build --kill"));
    assert_eq!(after.is_quiet().states(), before.states());
    after.has(&["[3, 2, 1] } | replayed 4 foreign 0 crashed true"]);
    assert!(files_ending(&site.store, ".segment").is_empty());
    assert_eq!(
        site.run(&format!("show {ALL}")).is_quiet().states(),
        before.states()
    );
}

#[test]
fn each_build_replays_its_own_calls_through_a_deploy_and_its_rollback() {
    let site = Site::edited_after("till");
    site.run("trade till --kill").has(&["total: 245"]);
    site.build(OLD);
    site.run("trade till --kill")
        .is_quiet()
        .has(&["total: 365"]);
    site.run("trade till --kill")
        .is_quiet()
        .has(&["total: 485"]);
    site.build(NEW);
    site.run("show till")
        .is_quiet()
        .has(&["total: 485", "replayed 2 "]);
}

#[test]
fn conversions_start_from_the_acknowledged_state() {
    let site = Site::edited_after("versioned,migrated,nested,large");
    let said = site.run("show versioned,migrated,nested,large --same-build");
    let expected = [
        "Cents(12000)",
        "Some(Price(300))",
        "Some(Price(300))",
        "300",
    ];
    assert_eq!(said.is_quiet().states(), expected);
    said.has(&["crashed true"]);
}

#[test]
fn a_stripped_executable_serves() {
    let site = Site::built();
    site.shell("strip app");
    site.run("trade till --kill");
    site.build(NEW);
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn replay_changed_ops_means_the_new_code() {
    let said = Site::edited_after("till").run("show till --replay-changed --same-build");
    said.has(&[REWRITTEN, "foreign 1"]);
}

#[test]
fn a_reader_gets_the_acknowledged_state_and_changes_no_file() {
    let site = Site::edited_after("till,imaged,large");
    let before = contents(&site.store);
    let said = site.run("show till,first-sale,large --read-only");
    assert_eq!(
        said.is_quiet().states(),
        [ACKNOWLEDGED, ACKNOWLEDGED, "300"]
    );
    assert!(contents(&site.store) == before);
}

#[test]
fn a_reader_beside_another_build_replays_by_itself_and_counts_the_calls() {
    let site = Site::built();
    let mut writer = site.start("trade till");
    site.build(NEW);
    site.run("show till --read-only")
        .has(&[REWRITTEN, "foreign 1"]);
    site.run("show till --read-only --same-build")
        .has(&["error: ", "still writing"]);
    writer.wait().unwrap();
}

#[test]
fn a_type_that_cannot_read_the_state_leaves_it_to_the_old_build() {
    let site = Site::edited_after("unreadable");
    let before = contents(&site.store);
    site.run("show unreadable")
        .has(&["error: ", "does not fit"]);
    assert!(contents(&site.store) == before);
    site.build(OLD);
    site.run("show unreadable").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn the_new_build_sees_the_crash_and_runs_the_restart_handler_once() {
    let site = Site::edited_after("probe");
    let state = "Probe { pokes: 1, restarts: 1 }";
    site.run("show probe").has(&[state, "crashed true"]);
    site.run("show probe").has(&[state, "crashed false"]);
}

#[test]
fn operations_get_the_environment_and_the_working_folder_but_no_stdio() {
    let site = Site::edited_after("probe");
    let mut command = site.command("show probe");
    let said = Said::by(command.env("MOOD", "chatter").env("WITNESS", "ran"));
    assert_eq!(
        said.is_quiet().states(),
        ["Probe { pokes: 1, restarts: 1 }"]
    );
    assert!(site.path("ran-old").exists() && !site.path("ran-new").exists());
}

#[test]
fn calls_that_count_on_main_are_replayed_by_the_build_whose_main_has_run() {
    let said = Site::edited_after("setting").run("show setting");
    said.has(&["pokes: 7", "foreign 1", "divergence None"]);
    said.warns("its own replay went otherwise");
}

#[test]
fn without_a_build_id_a_constant_in_a_table_still_makes_another_build() {
    let site = Site::built();
    let edit = |from: &[u8], to: &[u8]| {
        let mut bytes = std::fs::read(site.path("app")).unwrap();
        let at = bytes.windows(from.len()).position(|it| it == from).unwrap();
        bytes[at..][..to.len()].copy_from_slice(to);
        std::fs::write(site.path("edited"), bytes).unwrap();
        site.build("edited");
    };
    edit(b"\x03\0\0\0GNU\0", b"\x7f");
    site.run("trade till --kill");
    site.run("show till --keep-none --read-only")
        .has(&["foreign 0"]);
    edit(b"costs 3 cent", b"costs 4");
    site.run("show till --keep-none --read-only")
        .has(&["foreign 1"]);
    site.run("show till")
        .is_quiet()
        .has(&["replayed 1 foreign 0"]);
}
