//! The old build is missing, fails or is stopped.

use std::fs;
use std::process::{Child, Command, Stdio};

use pronto_testkit::{contents, eventually};

use super::{ACKNOWLEDGED, NEW, REWRITTEN, Said, Site, kept};

#[test]
fn without_the_old_build_fingerprints_decide_and_the_calls_are_counted() {
    let site = Site::edited_after("till,numbers,versioned");
    site.shell("rm -r store/pronto-build-*");
    let before = contents(&site.store);
    let refused = site.run("show till --same-build");
    refused.has(&["error: ", "last 1 call(s) of \"till\"", "does not have it"]);
    let changed = site.run("show numbers");
    changed
        .has(&["error: ", "has changed"])
        .warns("does not have it");
    assert!(contents(&site.store) == before);
    let said = site.run("show till,versioned");
    said.has(&[
        REWRITTEN,
        "replayed 1 foreign 1",
        "Cents(12500) | replayed 0 foreign 1",
    ]);
    said.warns("pronto: 1 call(s) of \"till\" were replayed by another build");
    site.run("show till").is_quiet().has(&["foreign 0"]);
}

#[test]
fn a_divergence_in_the_old_build_is_reported_by_the_new() {
    let site = Site::edited_after("probe");
    let before = contents(&site.store);
    for (mood, flag, cause) in [
        ("fail", "--", "now returned `Err`"),
        ("other", "--strict", "another value"),
    ] {
        let said = Said::by(site.command("show probe").arg(flag).env("MOOD", mood));
        said.has(&[
            "error: call 1 of \"probe\", to `poke`, cannot be replayed",
            cause,
            "No file was changed",
        ]);
        assert!(contents(&site.store) == before);
    }
    let said = Said::by(site.command("show probe").env("MOOD", "other"));
    said.has(&["foreign 0", "divergence Some((1, \"poke\", true))"]);
    said.warns("went otherwise when it was replayed");
    site.shell("ls store/probe-*/replayed-1/probe-*/*.segment >/dev/null");
    assert_eq!(kept(&site.store), [] as [std::path::PathBuf; 0]);
}

#[test]
fn an_old_build_that_crashes_counts_as_missing() {
    let site = Site::edited_after("probe");
    let said = Said::by(site.command("show probe").env("MOOD", "abort"));
    said.has(&["pokes: 1", "foreign 1"]).warns("ended early");
}

/// The new build, and the number of the old one, which hangs in the middle of its replay.
fn in_mid_replay(site: &Site) -> (Child, i32) {
    let mut command = site.command("show probe");
    let parent = command
        .env("MOOD", "hang")
        .env("WITNESS", "ran")
        .stdout(Stdio::piped());
    let parent = parent.spawn().unwrap();
    let child = || fs::read_to_string(site.path("ran-old")).ok()?.parse().ok();
    eventually("the old build runs", || child().is_some());
    (parent, child().unwrap())
}

#[test]
fn a_kill_of_the_old_build_alone_is_an_error_that_changes_no_file() {
    let site = Site::edited_after("probe");
    let before = contents(&site.store);
    let (parent, child) = in_mid_replay(&site);
    site.run("show till").has(&["already open for writing"]);
    // SAFETY: it only sends a signal, to a process that this test has brought about.
    unsafe { libc::kill(child, libc::SIGKILL) };
    let out = String::from_utf8(parent.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        out.contains("error: ") && out.contains("it was stopped"),
        "{out}"
    );
    assert!(contents(&site.store) == before);
    site.run("show probe")
        .is_quiet()
        .has(&["pokes: 1", "foreign 0"]);
}

#[test]
fn a_kill_of_the_new_build_alone_ends_the_old_and_frees_the_store() {
    let site = Site::edited_after("probe");
    let before = contents(&site.store);
    let (mut parent, child) = in_mid_replay(&site);
    parent.kill().unwrap();
    parent.wait().unwrap();
    assert!(contents(&site.store) == before);
    site.run("show probe")
        .is_quiet()
        .has(&["pokes: 1", "foreign 0"]);
    eventually("the old build ends", || {
        fs::read_link(format!("/proc/{child}/exe")).is_err()
    });
}

#[test]
fn kills_all_through_the_handover_lose_nothing() {
    const OBJECTS: &str = "till,bank,jobs,numbers,letters,imaged";
    let site = Site::built();
    let before = site.run(&format!("trade {OBJECTS} --kill"));
    site.build(NEW);
    // Each run gets a little further than the last, until one gets through.
    for step in 0.. {
        let mut command = site.command(&format!("show {OBJECTS} --same-build"));
        let mut program = command.stdout(Stdio::null()).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_micros(1500) * step);
        program.kill().unwrap();
        if program.wait().unwrap().code().is_some() {
            break;
        }
    }
    assert_eq!(
        site.run(&format!("show {OBJECTS}")).is_quiet().states(),
        before.states()
    );
}

/// Runs `script` with a file system of its own at `store`, where the system allows that.
fn on_a_mount(site: &Site, script: &str) -> Option<Said> {
    fs::create_dir(&site.store).unwrap();
    let run = |script: &str| {
        let script = format!("mount -t tmpfs -o size=128m none store && {script}");
        let mut command = Command::new("unshare");
        Said::by(
            command
                .args(["-rm", "sh", "-c", &script])
                .current_dir(&site.dir),
        )
    };
    let is_allowed =
        Command::new("unshare").arg("-V").output().is_ok() && run("echo yes").out == "yes\n";
    is_allowed.then(|| run(script))
}

#[test]
fn a_noexec_mount_runs_nothing_even_if_it_is_trusted() {
    let site = Site::edited_after("till");
    site.shell("mv store crashed");
    let script =
        "cp -a crashed store/a && mount -o remount,noexec store && ./app store/a show till --trust";
    if let Some(said) = on_a_mount(&site, script) {
        said.has(&[REWRITTEN, "foreign 1"]).warns("noexec");
    }
}

#[test]
fn on_a_full_disk_the_old_build_still_gives_the_state() {
    let site = Site::edited_after("till");
    site.shell("mv store crashed");
    let script = "cp -a --sparse=never crashed store/a && { cat /dev/zero >store/filler 2>/dev/null
        ./app store/a show till,failed-sale --trust --kill; rm store/filler; ./app store/a show till --trust; }";
    if let Some(said) = on_a_mount(&site, script) {
        assert_eq!(said.states(), [ACKNOWLEDGED; 3], "{}", said.err);
    }
}
