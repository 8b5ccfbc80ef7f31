//! `info`, `log`, `dump` and `backup`, and what all commands share.

use std::io::Read;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pronto::prelude::*;
use pronto_testkit::contents;
use serde_json::{Value, json};

use crate::support::{PNotes, Site, assert_has, fill, filled, options};

fn numbers(log: &str) -> Vec<u64> {
    let call = |line| serde_json::from_str::<Value>(line).unwrap()["call"].as_u64();
    log.lines().map(|line| call(line).unwrap()).collect()
}

#[test]
fn info_tells_crashed_from_open_from_clean() {
    let site = Site::crashed();
    let object = || site.json("info store", 0)["objects"][0].take();
    let crashed = object();
    assert_eq!(crashed["name"], "notes");
    assert_eq!(crashed["type"], "Notes");
    assert_eq!(crashed["state"], "crashed");
    assert_eq!(crashed["calls"], 250);
    assert_eq!(crashed["checkpoints"][1]["calls"], 100);
    assert_has(&site.run("info store notes", 0).out, "calls 1 to 250");

    let store = Store::open(&site.store).unwrap();
    store.get_object::<PNotes>("notes").unwrap();
    if std::path::Path::new("/proc/locks").exists() {
        assert_eq!(object()["state"], "open");
    }
    store.close().unwrap();
    assert_eq!(object()["state"], "clean");
}

#[test]
fn log_names_methods_arguments_batches_and_times() {
    let site = Site::crashed_after(options(), |store| {
        let notes: PNotes = store.get_or_create("notes").unwrap();
        notes.add("a", 2).unwrap();
        notes.batch(|it| it.add("b", 1).and(it.stamp())).unwrap();
    });
    let start =
        "1  add(line: \"a\", times: 2)\n2.1  add(line: \"b\", times: 1)\n2.2  stamp()  at 2";
    assert_has(&site.run("log store", 0).out, start);
    let call = site.json("log store notes --to 1", 0);
    assert_eq!(call["method"], "add");
    assert_eq!(call["arguments"], json!({ "line": "a", "times": 2 }));
}

#[test]
fn log_keeps_to_its_range_and_says_when_calls_are_gone() {
    let site = Site::crashed();
    let calls = |range: &str| numbers(&site.run(&format!("log store --json {range}"), 0).out);
    assert_eq!(calls("--from 99 --to 102"), [99, 100, 101, 102]);
    assert_eq!(calls("--last 2"), [249, 250]);
    assert_eq!(calls("--last 999").len(), 250);
    assert_eq!(calls("--from 251"), [0; 0]);

    let store = Store::open(&site.store).unwrap();
    store.get_object::<PNotes>("notes").unwrap();
    store.close().unwrap();
    assert_has(&site.run("log store --from 7", 2).err, "starts at call 251");
}

#[test]
fn dump_prints_the_checkpoint_and_counts_what_it_lacks() {
    let site = Site::crashed();
    let ran = site.run("dump store", 0);
    let state: Value = serde_json::from_str(&ran.out).unwrap();
    assert_eq!(state["lines"].as_array().unwrap().len(), 100);
    assert_has(&ran.err, "after call 100; it lacks 150 later calls");
    let whole = site.json("dump store notes", 0);
    assert_eq!(
        (&whole["later_calls"], &whole["state"]),
        (&150.into(), &state)
    );
}

#[test]
fn stored_text_cannot_steer_the_terminal() {
    const NASTY: &str = "a\u{1b}[2J\u{9b}\u{7f}\r\u{202e}\nb";
    let site = Site::crashed_after(options(), |store| {
        let notes: PNotes = store.get_or_create(NASTY).unwrap();
        notes.add(NASTY, 1).unwrap();
        notes.checkpoint().unwrap();
    });
    assert_eq!(site.json("info store", 0)["objects"][0]["name"], NASTY);
    assert_eq!(site.json("log store", 0)["arguments"]["line"], NASTY);
    assert_eq!(site.json("dump store", 0)["state"]["lines"][0], NASTY);
    let is_tame = |command: &str, code| {
        for flag in ["", " --json"] {
            _ = std::fs::remove_dir_all(site.beside("copy"));
            let ran = site.run(&format!("{command}{flag}"), code);
            let text = (ran.out + &ran.err).replace('\n', "");
            assert_has(&text, "[2J");
            assert!(text.chars().all(|it| matches!(it, ' '..='~')), "{text:?}");
        }
    };
    for command in ["info store", "log store", "dump store"] {
        is_tame(command, 0);
    }
    let files = [site.files(".checkpoint"), site.files(".parity")].concat();
    files
        .iter()
        .for_each(|it| std::fs::remove_file(it).unwrap());
    for command in ["check store", "dump store", "salvage store copy"] {
        is_tame(command, 3);
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_a_full_disk_does_not() {
    let site = Site::crashed();
    for arguments in ["log store", "dump store --json"] {
        let mut command = site.command(arguments);
        let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
    if let Ok(full) = std::fs::OpenOptions::new().write(true).open("/dev/full") {
        let output = site.command("dump store").stdout(full).output().unwrap();
        assert_eq!(output.status.code(), Some(5));
    }
}

#[test]
fn a_limit_on_file_sizes_is_a_failure_and_no_signal() {
    let site = Site::crashed();
    for arguments in ["dump store >state", "backup store copy"] {
        let script = format!("ulimit -f 8 && exec \"$0\" {arguments}");
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_pronto")]);
        let output = shell.current_dir(site.beside("")).output().unwrap();
        assert_eq!(output.status.code(), Some(5), "{output:?}");
    }
}

#[test]
fn mistakes_are_named_and_touch_nothing() {
    let site = Site::crashed();
    let before = contents(&site.store);
    for (arguments, message) in [
        ("repair nowhere", "no such folder"),
        ("repair .", "holds other files"),
        ("log store other", "no object \"other\""),
        ("log store --from 3 --to 2", "is after"),
        ("backup store live", "empty or new folder"),
        ("backup store store/inner", "inside the store"),
        ("salvage store live/../store/inner", "inside the store"),
        ("salvage store copy --object other=Notes", "no object"),
    ] {
        assert_has(&site.run(arguments, 2).err, message);
    }
    let error: Value = serde_json::from_str(&site.run("info nowhere --json", 2).err).unwrap();
    assert_eq!(error["exit_code"], 2);
    assert!(before == contents(&site.store) && !site.beside("nowhere").exists());
    assert_has(&site.run("--help", 0).out, "Exit codes");
}

#[test]
fn commands_read_beside_a_writer_that_checkpoints() {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (site, done) = (Site::empty(), AtomicBool::new(false));
    let store = Store::options().keep_calls(50).open(&site.store).unwrap();
    let notes: PNotes = store.get_or_create("notes").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for first in (1..9000).step_by(5).take_while(|_| !done.load(Relaxed)) {
                fill(&notes, first..=first + 4);
                if first % 20 == 1 {
                    notes.checkpoint().unwrap();
                }
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let _stop = SetOnDrop(&done);
        for round in 0..pronto_testkit::rounds(5) {
            let acknowledged = notes.stats().calls;
            assert_eq!(site.json("check store", 0)["damage"], json!([]));
            site.run("info store", 0);
            site.json("dump store", 0);
            let calls = numbers(&site.run("log store --json", 0).out);
            assert!(calls.windows(2).all(|pair| pair[0] + 1 == pair[1]));
            for command in ["backup", "salvage"] {
                site.run(&format!("{command} store {command}{round}"), 0);
                let copied = filled(&site.beside(&format!("{command}{round}")));
                assert!(copied.len() as u64 >= acknowledged);
                assert!(copied.iter().copied().eq(1..=copied.len() as u64));
            }
        }
        assert_has(&site.run("repair store", 4).err, "is open for writing");
    });
}
