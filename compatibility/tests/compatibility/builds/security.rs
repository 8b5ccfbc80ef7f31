//! A store from elsewhere never makes a program run its code. See SECURITY.md.

use std::fs;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use super::{ACKNOWLEDGED, NEW, REWRITTEN, Said, Site, is_root, kept};

/// A crashed store whose build is hashed to its end, with `new` deployed.
fn crashed() -> Site {
    let site = Site::deployed();
    site.trade_until_kept("probe", &site.whole("copy"));
    site.build(NEW);
    site
}

/// Opens `store` without changing it, and tells whether any code of the old build's was run.
fn runs_old_code(site: &Site, store: &str, flag: &str) -> (bool, Said) {
    let mut command = std::process::Command::new(site.path("app"));
    command.args([store, "show", "probe", "--read-only", flag]);
    let said = Said::by(command.env("WITNESS", "ran").current_dir(&site.dir));
    said.has(&["pokes: 1"]);
    (fs::remove_file(site.path("ran-old")).is_ok(), said)
}

#[track_caller]
fn assert_not_run(site: &Site, store: &str, flag: &str, why: &str) {
    let (has_run, said) = runs_old_code(site, store, flag);
    assert!(!has_run, "{why}");
    said.has(&["foreign 1"]).warns(why);
}

#[track_caller]
fn assert_run(site: &Site, store: &str, flag: &str) {
    let (has_run, said) = runs_old_code(site, store, flag);
    assert!(has_run, "{}", said.err);
}

const NOT_OURS: &str = "not the very file";

#[test]
fn no_kind_of_copy_is_run_unless_it_is_trusted() {
    let site = crashed();
    for script in [
        "cp -a store copy",
        "cp -r store copy",
        "cp -al store copy",
        "mkdir copy; tar -C store -cf - . | tar -C copy -xpf -",
    ] {
        site.shell(&format!("umask 022; rm -rf copy; {script}"));
        assert_not_run(&site, "copy", "--", NOT_OURS);
        assert_run(&site, "copy", "--trust");
    }
    site.shell("mv store moved; ln -s moved alias");
    assert_run(&site, "alias", "--");
    site.shell("mv copy store");
    let said = Said::by(site.command("show probe").env("WITNESS", "ran"));
    said.warns(NOT_OURS);
    assert!(!site.path("ran-old").exists());
}

#[test]
fn nor_is_a_store_that_was_restored_over_itself() {
    for script in [
        "tar -C store -cf all.tar .; tar -C store -xpf all.tar",
        // As rsync replaces a file.
        "f=$(echo store/pronto-build-*/*); cp -p $f temporary; mv temporary $f",
        "mv store was; mkdir store; mv was/* store",
        "d=$(echo store/pronto-build-*); mv $d was; mkdir -m 700 $d; mv was/* $d",
    ] {
        let site = crashed();
        site.shell(script);
        assert_not_run(&site, "store", "--", NOT_OURS);
    }
}

#[test]
fn a_restore_that_writes_into_the_files_reaches_neither_the_program_nor_a_run() {
    let site = Site::built();
    site.trade_until_kept("probe", &site.whole("copy"));
    site.shell("cp app was; chmod -R u+w store; cp -a store other; echo exit > $(echo other/pronto-build-*/*)");
    site.shell("cp -r other/. store; cmp app was");
    site.build(NEW);
    assert_not_run(&site, "store", "--trust", "has been changed");
}

#[test]
fn the_calls_of_a_build_that_was_not_run_are_set_aside_with_it_and_no_more_trusted() {
    let site = Site::edited_after("till");
    site.shell("mv store was; cp -a was store");
    site.run("show till").has(&[REWRITTEN]).warns("replayed-1");
    site.shell("mv store/till-*/replayed-1 aside");
    let site = Site {
        store: site.path("aside"),
        ..site
    };
    site.run("show till --read-only")
        .has(&[REWRITTEN])
        .warns(NOT_OURS);
    site.run("show till --trust")
        .is_quiet()
        .has(&[ACKNOWLEDGED]);
}

#[test]
fn a_backup_has_no_build() {
    let site = crashed();
    let store = pronto::Store::options().read_only(true).open(&site.store);
    store.unwrap().backup(site.path("backup")).unwrap();
    assert!(kept(&site.path("backup")).is_empty());
    assert_not_run(&site, "backup", "--trust", "does not have it");
}

#[test]
fn symbolic_links_and_pipes_are_not_followed_even_with_trust() {
    let site = crashed();
    for (script, why) in [
        ("cp -as $PWD/store copy", "cannot be opened"),
        (
            "mkdir copy; cp -a store/probe-* store/pronto-f* copy; ln -s $PWD/store/pronto-build-* copy",
            "cannot be opened",
        ),
        (
            "cp -al store copy; f=$(echo copy/pronto-build-*/*); rm $f; mkfifo $f",
            "not a plain executable",
        ),
    ] {
        site.shell(&format!("umask 022; rm -rf copy; {script}"));
        assert_not_run(&site, "copy", "--trust", why);
    }
}

#[test]
fn a_file_that_was_changed_in_place_is_not_run_even_with_trust() {
    let site = crashed();
    site.shell("chmod u+w store/pronto-build-*/*");
    let file = fs::File::options()
        .write(true)
        .open(&kept(&site.store)[0])
        .unwrap();
    let before = file.metadata().unwrap();
    file.write_all_at(b"changed", before.len() - 7).unwrap();
    file.set_modified(before.modified().unwrap()).unwrap();
    drop(file);
    for flag in ["--", "--trust"] {
        assert_not_run(&site, "store", flag, "has been changed");
    }
}

#[test]
fn a_planted_build_is_not_run_whatever_its_name() {
    let (site, other) = (crashed(), crashed());
    let planted = other.store.display();
    site.shell(&format!(
        "cp '{NEW}' $(echo store/pronto-build-*)/libc.so.6"
    ));
    assert_not_run(&site, "store", "--trust", "exactly one file");
    site.shell(&format!(
        "rm -r store/pronto-build-*; mv '{planted}'/pronto-build-* store"
    ));
    assert_not_run(&site, "store", "--", NOT_OURS);
}

#[test]
fn a_name_cannot_be_changed_to_vouch_for_less() {
    let site = crashed();
    let folder = kept(&site.store)[0].parent().unwrap().to_owned();
    fs::rename(&folder, format!("{}0", folder.display())).unwrap();
    assert_not_run(&site, "store", "--", NOT_OURS);
}

#[test]
fn loosened_permissions_stop_it() {
    let site = crashed();
    for (mode, part, flag, why) in [
        ("g+w", "", "--trust", "others may write"),
        ("o+w", "", "--trust", "others may write"),
        ("o+w", "/*", "--trust", "others may write"),
        ("g+w", "/*", "--", NOT_OURS),
        ("u+s", "/*", "--trust", "not a plain executable"),
    ] {
        site.shell(&format!("chmod {mode} store/pronto-build-*{part}"));
        assert_not_run(&site, "store", flag, why);
        site.shell(&format!(
            "chmod {} store/pronto-build-*{part}",
            mode.replace('+', "-")
        ));
    }
    assert_run(&site, "store", "--");
}

#[test]
fn another_users_build_is_not_run_and_a_set_gid_program_runs_and_keeps_none() {
    if !is_root() {
        return;
    }
    let site = crashed();
    for part in ["", "/*"] {
        site.shell(&format!("chown 12345 store/pronto-build-*{part}"));
        assert_not_run(&site, "store", "--trust", "another user");
        site.shell("chown -R 0 store");
    }
    site.shell("cp $(command -v id) id; chgrp 12345 app id; chmod g+s app id");
    if Said::by(std::process::Command::new(site.path("id")).arg("-g")).out == "12345\n" {
        assert_not_run(&site, "store", "--trust", "privileged");
        site.shell("rm -r store");
        site.run("trade till --kill");
        assert!(kept(&site.store).is_empty());
    }
}

#[test]
fn the_variable_alone_changes_nothing() {
    let site = Site::built();
    let (_ours, stream) = UnixStream::pair().unwrap();
    for stdin in [std::process::Stdio::null(), OwnedFd::from(stream).into()] {
        let mut command = site.command("show till");
        Said::by(command.env("PRONTO_KEPT_BUILD", "1").stdin(stdin)).has(&["total: 0"]);
    }
}

#[test]
fn a_program_that_was_started_by_its_path_serves_nobody() {
    let (site, mut ends) = (Site::built(), [0; 2]);
    let kind = libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC;
    // SAFETY: the call fills in two new descriptors.
    let [_ours, theirs] = unsafe {
        assert_eq!(
            libc::socketpair(libc::AF_UNIX, kind, 0, ends.as_mut_ptr()),
            0
        );
        ends.map(|end| OwnedFd::from_raw_fd(end))
    };
    // One that served would wait for a request.
    let output = site
        .command("show till")
        .env("PRONTO_KEPT_BUILD", "1")
        .stdin(theirs)
        .output();
    assert_eq!(output.unwrap().status.code(), Some(1));
    assert!(!site.store.exists());
}
