//! Processes that block signals, fork workers, filter system calls or run under Valgrind.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::collections::HashSet;
use std::io::{ErrorKind, Read, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, mem, ptr, thread};

use pronto::prelude::*;
use pronto::{Lock, Logging, Source};
use pronto_testkit::{Child, child_role, eventually, say, temp_dir};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Tally {
    count: Lock<u64>,
    ballast: Vec<u8>,
}

#[persistent]
impl Tally {
    fn grow(&mut self, bytes: usize) {
        self.ballast.resize(bytes, 1);
    }

    fn add(&mut self, _padding: &[u8]) {
        *self.count.write() += 1;
    }

    fn count(&self) -> u64 {
        *self.count.read()
    }
}

fn alone(test: impl FnOnce()) {
    match child_role() {
        None => drop(Child::spawn(&[&"alone"]).succeed()),
        Some(_) => {
            test();
            say("done");
        }
    }
}

/// Blocks every signal, or none.
fn block_signals(all: bool) {
    // SAFETY: a zeroed set is a valid empty one, and the old mask is optional.
    unsafe {
        let mut mask = mem::zeroed();
        all.then(|| libc::sigfillset(&mut mask));
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, ptr::null_mut());
    }
}

/// Takes five images beside a thread that keeps calling `read`, and restarts from the last.
fn take_images_beside(options: pronto::Options, read: impl Fn(&PTally) + Sync) {
    let (dir, done) = (temp_dir(), AtomicBool::new(false));
    let store = options.open(&dir).unwrap();
    let tally: PTally = store.get_or_create("tally").unwrap();
    tally.grow(6 << 20).unwrap();
    tally.checkpoint().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                read(&tally);
            }
        });
        let images = (0..5).try_for_each(|_| tally.add(&[0; 5000]).and_then(|()| tally.snapshot()));
        done.store(true, Relaxed);
        images.unwrap();
    });
    assert!(tally.stats().images >= 5, "{:?}", tally.stats());
    store.close().unwrap();
    let tally: PTally = Store::open(&dir).unwrap().get_object("tally").unwrap();
    assert_eq!(
        (tally.recovery().source, tally.count().unwrap()),
        (Source::Image, 5)
    );
}

#[test]
fn a_program_that_blocks_all_signals_for_sigwait_gets_its_images() {
    alone(|| {
        block_signals(true);
        take_images_beside(Store::options(), |tally| _ = tally.count().unwrap());
    });
}

#[test]
fn a_reader_may_block_signals_in_the_middle_of_an_image() {
    use pronto_testkit::sim::{Device, SimDisk};
    alone(|| {
        let disk = SimDisk::new(Device::Block, 1);
        let store = Store::options()
            .simulated(disk.clone())
            .open("/store")
            .unwrap();
        let tally: PTally = store.get_or_create("tally").unwrap();
        tally.add(&[]).unwrap();
        let (reader, has_read) = (tally.clone(), AtomicBool::new(false));
        disk.before_each_step(move |_, _| {
            if !has_read.swap(true, Relaxed) {
                block_signals(true);
                assert_eq!(reader.count().unwrap(), 1);
                block_signals(false);
            }
        });
        tally.snapshot().unwrap();
        disk.clear_hook();
        assert_eq!(tally.stats().images, 1);
    });
}

#[test]
fn workers_forked_from_one_parent_draw_different_numbers() {
    alone(|| {
        pronto::random();
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        let mut draw = || writer.write_all(&pronto::random().to_ne_bytes());
        for _ in 0..3 {
            // SAFETY: each child only draws, writes and forks.
            unsafe {
                if libc::fork() == 0 {
                    _ = (draw(), libc::fork(), draw());
                    libc::_exit(0);
                }
            }
        }
        draw().unwrap();
        drop(writer);
        let mut drawn = Vec::new();
        reader.read_to_end(&mut drawn).unwrap();
        assert_eq!(drawn.chunks(8).collect::<HashSet<_>>().len(), 10);
    });
}

/// From now on, any thread that makes one of these calls kills the process.
fn forbid(calls: &[libc::c_long]) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        steps.push(step(BPF_JMP | BPF_JEQ, call as u32, 1));
        steps.push(step(BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0));
    }
    steps.push(step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    let (mode, all_threads) = (
        libc::SECCOMP_SET_MODE_FILTER,
        libc::SECCOMP_FILTER_FLAG_TSYNC,
    );
    // SAFETY: the program is valid, and the kernel copies it.
    unsafe {
        assert_eq!(
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64),
            0
        );
        assert_eq!(
            libc::syscall(libc::SYS_seccomp, mode, all_threads, &program),
            0
        );
    }
}

/// systemd's `@resources`, and a call that its `@system-service` leaves out.
const UNWELCOME: [libc::c_long; 13] = [
    libc::SYS_ioprio_set,
    libc::SYS_mbind,
    libc::SYS_migrate_pages,
    libc::SYS_move_pages,
    libc::SYS_sched_setaffinity,
    libc::SYS_sched_setattr,
    libc::SYS_sched_setparam,
    libc::SYS_sched_setscheduler,
    libc::SYS_set_mempolicy,
    libc::SYS_set_mempolicy_home_node,
    libc::SYS_setpriority,
    libc::SYS_setrlimit,
    libc::SYS_mincore,
];

#[test]
fn a_store_runs_under_a_filter_that_kills_for_changing_resources() {
    alone(|| {
        forbid(&UNWELCOME);
        let options = Store::options().logging(Logging::Async).pin_workers(true);
        take_images_beside(options.clone(), |_| thread::yield_now());
        // A thread that blocks signals makes the images forks.
        take_images_beside(options, |_| block_signals(true));
        let dir = temp_dir();
        let options = Store::options().snapshots(pronto::Snapshots::AfterCalls(10));
        let tally: PTally = options.open(&dir).unwrap().get_or_create("tally").unwrap();
        eventually("a snapshot is taken in the background", || {
            tally.add(&[]).unwrap();
            tally.stats().images + tally.stats().checkpoints > 0
        });
    });
}

#[test]
fn threads_are_pinned_under_a_filter_until_one_forbids_it() {
    alone(|| {
        let cpus = || {
            let status = fs::read_to_string("/proc/thread-self/status").unwrap();
            let list = status
                .lines()
                .find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
            list.unwrap().trim().to_owned()
        };
        let dir = temp_dir();
        let store = Store::options().pin_workers(true).open(&dir).unwrap();
        let tally: PTally = store.get_or_create("tally").unwrap();
        let call = || tally.add(&[]).map(|()| cpus()).unwrap();
        let of_a_worker = || thread::scope(|scope| scope.spawn(call).join().unwrap());
        forbid(&[libc::SYS_mbind]);
        assert!(of_a_worker().parse::<usize>().is_ok());
        forbid(&UNWELCOME);
        assert_eq!(of_a_worker(), cpus());
    });
}

#[test]
fn under_valgrind_a_checkpoint_stands_in_for_an_image() {
    const DIR: &str = "PRONTO_VALGRIND_STORE";
    if let Some(dir) = std::env::var_os(DIR) {
        let tally: PTally = Store::open(dir).unwrap().get_object("tally").unwrap();
        tally.add(&[]).unwrap();
        tally.snapshot().unwrap();
        tally.add(&[]).unwrap();
        let stats = tally.stats();
        assert_eq!(stats.images, 0);
        assert!(stats.images_off.unwrap().contains("Valgrind"));
        std::process::exit(0);
    }
    let dir = temp_dir();
    let open = || -> PTally { Store::open(&dir).unwrap().get_or_create("tally").unwrap() };
    open().snapshot().unwrap();
    let run = Command::new("valgrind")
        .args(["--tool=none", "--quiet"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(DIR, dir.path())
        .output();
    match run {
        Err(error) if error.kind() == ErrorKind::NotFound => return println!("no valgrind here"),
        run => assert!(run.as_ref().unwrap().status.success(), "{run:?}"),
    }
    assert_eq!(open().count().unwrap(), 2);
}
