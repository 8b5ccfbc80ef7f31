//! An image causes one crash at most, and other ends of a process do not count against it.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::collections::VecDeque;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use pronto::prelude::*;
use pronto_testkit::{Child, TempDir, child_role, say, temp_dir};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Inbox(VecDeque<u64>);

#[persistent]
impl Inbox {
    fn send(&mut self) {
        self.0.push_back(1);
    }
}

fn descend(depth: u64) -> u64 {
    match std::hint::black_box(depth) {
        u64::MAX => 0,
        _ => std::hint::black_box(descend(depth + 1)) + 1,
    }
}

fn raise(signal: libc::c_int) {
    // SAFETY: these only affect a process that is meant to die.
    unsafe {
        if signal == libc::SIGINT {
            // A shell starts background jobs with it ignored.
            libc::signal(signal, libc::SIG_DFL);
        }
        // std's own handler lets one that was sent pass.
        libc::raise(signal);
        libc::raise(signal);
    }
}

/// In a child: says where the state came from, takes the steps, and ends with nothing closed.
fn play_role() {
    let Some([dir, steps]) = child_role().and_then(|role| <[String; 2]>::try_from(role).ok())
    else {
        return;
    };
    // SAFETY: zeros are a valid limit.
    unsafe { libc::setrlimit(libc::RLIMIT_CORE, &std::mem::zeroed()) };
    let store = Store::open(dir).unwrap();
    let inbox: PInbox = store.get_or_create("inbox").unwrap();
    let recovery = inbox.recovery();
    say(recovery
        .image_passed_over
        .unwrap_or(format!("{:?}", recovery.source)));
    for step in steps.split_whitespace() {
        match step {
            "send" => inbox.send().unwrap(),
            "overflow" => _ = descend(0),
            "image" => inbox.snapshot().unwrap(),
            // SAFETY: the block is freed twice so that the allocator aborts.
            "free-twice" => unsafe {
                let block = std::hint::black_box(libc::malloc(8));
                libc::free(block);
                libc::free(std::hint::black_box(block));
            },
            // SAFETY: the child only dies, and the status is optional.
            "child-crashes" => unsafe {
                match libc::fork() {
                    0 => raise(libc::SIGABRT),
                    child => _ = libc::waitpid(child, std::ptr::null_mut(), 0),
                }
            },
            signal => raise(signal.parse().unwrap()),
        }
    }
    std::process::exit(0);
}

fn run(dir: &TempDir, steps: impl std::fmt::Display) -> (ExitStatus, String) {
    let (status, mut lines) = Child::spawn(&[&dir.path().display(), &steps]).end();
    (status, lines.remove(0))
}

#[track_caller]
fn assert_passed_over((status, source): (ExitStatus, String)) {
    assert!(
        status.success() && source.contains("crashed"),
        "{status}: {source}"
    );
}

#[test]
fn an_image_that_a_crash_followed_is_not_loaded_again() {
    play_role();
    let dir = temp_dir();
    let sent =
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGABRT].map(|it| (it.to_string(), it));
    let caused = ["free-twice", "overflow"].map(|step| (step.to_owned(), libc::SIGABRT));
    run(&dir, "image");
    for (round, (step, signal)) in sent.into_iter().chain(caused).enumerate() {
        let (status, source) = run(&dir, format!("send {step}"));
        assert_eq!((status.signal(), &*source), (Some(signal), "Image"));
        let reader = Store::options().read_only(true).open(&dir).unwrap();
        let inbox: PInbox = reader.get_object("inbox").unwrap();
        assert!(
            inbox
                .recovery()
                .image_passed_over
                .unwrap()
                .contains("crashed")
        );
        assert_eq!(inbox.read().unwrap().0.len(), round + 1);
        assert_passed_over(run(&dir, "image"));
    }
}

#[test]
fn nor_is_one_that_descends_from_it() {
    play_role();
    let dir = temp_dir();
    run(&dir, "send image");
    assert_eq!(
        run(
            &dir,
            format!("send image send image send image {}", libc::SIGSEGV)
        )
        .1,
        "Image"
    );
    assert_passed_over(run(&dir, "send"));
}

#[test]
fn other_ends_do_not_count_against_an_image() {
    play_role();
    let dir = temp_dir();
    // This process has loaded none.
    run(&dir, format!("send image {}", libc::SIGSEGV));
    for signal in [libc::SIGKILL, libc::SIGINT, libc::SIGTERM] {
        for steps in ["send", "send image"] {
            let (status, source) = run(&dir, format!("{steps} {signal}"));
            assert_eq!((status.signal(), &*source), (Some(signal), "Image"));
        }
    }
    assert_eq!(run(&dir, "child-crashes").1, "Image");
    assert_eq!(run(&dir, "send").1, "Image");
}
