//! `check`, `repair` and `salvage`.

use std::fs;
use std::path::Path;

use pronto::prelude::*;
use pronto_testkit::{contents, flip_byte};
use serde_json::{Value, json};

use crate::support::{PNotes, Site, assert_has, fill, filled, options};

/// Zeroes the last three quarters of the entries or the state, which is more than parity mends.
fn wreck(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let used = bytes.iter().rposition(|&byte| byte == b'0').unwrap();
    bytes[used / 4..used].fill(0);
    fs::write(path, bytes).unwrap();
}

/// Salvages into "copy", shows that the original is as it was, and returns the first object.
fn salvage(site: &Site, flags: &str, code: i32) -> Value {
    let before = contents(&site.store);
    _ = fs::remove_dir_all(site.beside("copy"));
    let mut report = site.json(&format!("salvage store copy{flags}"), code);
    assert!(before == contents(&site.store));
    site.run("check copy", 0);
    report["objects"][0].take()
}

#[test]
fn check_finds_what_repair_then_mends() {
    let site = Site::crashed();
    assert_eq!(site.run("check store", 0).out, "1 object: no damage\n");
    let whole = contents(&site.store);
    let data = [
        site.segment_of(1),
        site.segment_of(250),
        site.files(".checkpoint").remove(1),
    ];
    data.iter().for_each(|path| flip_byte(path, 40));
    let small = [".parity", "manifest-b", "format-2"].map(|it| site.files(it).remove(0));
    small.iter().for_each(|path| fs::remove_file(path).unwrap());

    let damaged = contents(&site.store);
    assert_eq!(
        site.json("check store", 1)["damage"]
            .as_array()
            .unwrap()
            .len(),
        6
    );
    assert!(damaged == contents(&site.store));
    assert_has(&site.run("repair store", 0).out, "6 damaged files mended");
    site.run("check store", 0);
    let mended = contents(&site.store);
    assert!(
        data.iter()
            .chain(&small[..1])
            .all(|it| mended[it] == whole[it])
    );
    assert!(filled(&site.store).into_iter().eq(1..=250));
}

#[test]
fn repairs_and_copies_keep_the_parity_setting() {
    let site = Site::crashed_after(options().parity_percent(20), |store| {
        fill(&store.get_or_create("notes").unwrap(), 1..=3);
    });
    let sidecar = site.files(".parity").remove(0);
    let whole = fs::read(&sidecar).unwrap();
    fs::remove_file(&sidecar).unwrap();
    site.run("repair store", 0);
    assert!(fs::read(&sidecar).unwrap() == whole);
    for command in ["backup", "salvage"] {
        site.run(&format!("{command} store {command}"), 0);
        let info = site.json(&format!("info {command}"), 0);
        assert_eq!(info["objects"][0]["parity_percent"], 20);
    }
}

#[test]
fn a_lost_segment_is_named_and_salvage_keeps_the_calls_before_it() {
    let site = Site::crashed();
    let segment = site.segment_of(150);
    wreck(&segment);
    let before = contents(&site.store);
    let lost = site.json("repair store", 3)["damage"][0].take();
    assert!(before == contents(&site.store));
    assert_eq!(lost["status"], "lost");
    assert!(
        segment.ends_with(
            Path::new(lost["path"].as_str().unwrap())
                .file_name()
                .unwrap()
        )
    );
    let first = lost["missing"]["first"].as_u64().unwrap();
    assert!((102..250).contains(&first));
    assert_eq!(
        site.run("log store", 3).out.lines().count() as u64,
        first - 1
    );
    site.run("backup store backup", 3);
    assert_has(&site.run("info backup", 2).err, "never finished");

    assert_eq!(salvage(&site, "", 3)["missing"]["first"], first);
    assert!(filled(&site.beside("copy")).into_iter().eq(1..first));
}

#[test]
fn salvage_falls_back_on_an_older_checkpoint() {
    let site = Site::crashed();
    wreck(&site.files(".checkpoint")[1]);
    site.run("check store", 3);
    let salvaged = salvage(&site, "", 0);
    assert_eq!(salvaged["damage"].as_array().unwrap().len(), 1);
    assert!(filled(&site.beside("copy")).into_iter().eq(1..=250));
}

#[test]
fn an_object_with_no_checkpoint_does_not_cost_the_others() {
    let site = Site::empty();
    let store = Store::open(&site.store).unwrap();
    for name in ["lost", "notes"] {
        fill(&store.get_or_create(name).unwrap(), 1..=100);
    }
    store.close().unwrap();
    wreck(&site.files(".checkpoint")[0]);
    assert_eq!(salvage(&site, "", 3)["calls"], Value::Null);
    assert!(filled(&site.beside("copy")).into_iter().eq(1..=100));
    let copy = Store::open(site.beside("copy")).unwrap();
    assert_eq!(copy.objects().unwrap(), ["notes"]);
}

#[test]
fn salvage_does_without_manifests() {
    let site = Site::crashed();
    for manifest in ["manifest-a", "manifest-b"] {
        fs::remove_file(&site.files(manifest)[0]).unwrap();
    }
    flip_byte(&site.files(".checkpoint")[1], 5000);
    site.run("info store", 3);
    site.run("repair store", 3);

    let untyped = salvage(&site, "", 3);
    assert_eq!(
        (&untyped["name"], &untyped["lacks_type"]),
        (&"notes".into(), &true.into())
    );
    assert_eq!(untyped["missing"], json!({ "first": 251, "last": null }));
    assert_eq!(site.json("dump copy", 0)["later_calls"], 150);
    let opened = Store::open(site.beside("copy"))
        .unwrap()
        .get_object::<PNotes>("notes");
    assert!(matches!(opened, Err(pronto::Error::WrongType { .. })));

    salvage(&site, " --object notes=Notes", 3);
    assert!(filled(&site.beside("copy")).into_iter().eq(1..=250));

    // With its hash gone, a checkpoint that its sidecar cannot vouch for is not believed.
    let newest = site.files(".checkpoint").remove(1);
    fs::remove_file(newest.with_extension("parity")).unwrap();
    salvage(&site, " --object notes=Notes", 3);
    assert!(filled(&site.beside("copy")).into_iter().eq(1..=250));
}

#[test]
fn a_replica_is_read_repaired_and_copied_as_a_replica() {
    use pronto_files::journal::{Folder, slots};
    let site = Site::crashed();
    let folder = Folder {
        disk: std::sync::Arc::new(pronto_files::storage::OsDisk),
        path: site.files("manifest-a")[0].parent().unwrap().to_owned(),
        object: "notes".to_owned(),
    };
    let mut found = slots::read(&folder).unwrap();
    found.manifest.generation += 1;
    found.manifest.replica = Some(vec![1, 2, 3]);
    found.slots.write(&folder, &found.manifest).unwrap();
    fs::remove_file(&site.files("manifest-a")[0]).unwrap();

    for command in [
        "repair store",
        "log store",
        "dump store",
        "backup store backup",
    ] {
        site.run(command, 0);
    }
    wreck(&site.segment_of(150));
    assert_has(&site.run("salvage store copy", 3).out, "must not rejoin");
    for store in ["backup", "copy"] {
        let info = site.json(&format!("info {store}"), 0);
        assert_eq!(info["objects"][0]["replica"], true);
    }
}
