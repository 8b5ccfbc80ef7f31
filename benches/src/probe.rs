//! Readings of this process, its files and the machine. What a system does not offer is NaN.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::sample::megabytes;

/// The CPU time so far of all threads, and of the children that have ended.
pub fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    // SAFETY: zeros are a valid record, and it is valid for the write.
    let children = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        [usage.ru_utime, usage.ru_stime]
    };
    let children = children.map(|it| Duration::new(it.tv_sec as u64, it.tv_usec as u32 * 1000));
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32) + children.iter().sum::<Duration>()
}

/// What follows `name:` in a file of `/proc`.
fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields.find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}

fn amount(file: &str, name: &str) -> f64 {
    let parse = |value: String| value.trim_end_matches(" kB").parse().ok();
    field(file, name).and_then(parse).unwrap_or(f64::NAN)
}

/// In MB. The kernel counts reserved huge pages apart from the rest.
fn memory(name: &str) -> f64 {
    let status = "/proc/self/status";
    (amount(status, name) + amount(status, "HugetlbPages").max(0.0)) / 1024.0
}

/// The MB of resident memory that no file backs.
pub fn private_memory() -> f64 {
    memory("RssAnon")
}

/// The MB that forked children do not share with this process. The kernel walks their page tables.
pub fn memory_of_children() -> f64 {
    let threads = fs::read_dir("/proc/self/task")
        .into_iter()
        .flatten()
        .flatten();
    let lists = threads.flat_map(|thread| fs::read_to_string(thread.path().join("children")));
    let own = |child| {
        let rollup = fs::read_to_string(format!("/proc/{child}/smaps_rollup")).unwrap_or_default();
        let lines = rollup.lines().filter(|line| line.starts_with("Private_"));
        let amounts = lines.filter_map(|line| line.split_whitespace().nth(1)?.parse::<f64>().ok());
        amounts.sum::<f64>() / 1024.0
    };
    lists.collect::<String>().split_whitespace().map(own).sum()
}

/// The most MB that were ever resident, with the pages of mapped files.
pub fn peak_resident() -> f64 {
    memory("VmHWM")
}

/// The MB passed to `write` and its kin so far.
pub fn written() -> f64 {
    amount("/proc/self/io", "wchar") * megabytes(1)
}

/// Every file under `dir`. Files may come and go meanwhile.
pub fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let within = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => vec![path],
    };
    entries.map(|entry| entry.path()).flat_map(within).collect()
}

pub fn files_ending(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = files(dir);
    found.retain(|path| path.extension().is_some_and(|ending| ending == extension));
    found
}

/// The MB of disk under `dir`: reserved space counts, and holes do not.
pub fn disk_in_use(dir: &Path) -> f64 {
    let files = files(dir).into_iter().flat_map(fs::metadata);
    megabytes(files.map(|file| file.blocks() * 512).sum())
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|run| run.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The type of the file system that holds `dir`.
pub fn file_system(dir: &Path) -> Option<String> {
    let listing = output(Command::new("df").arg("--output=fstype").arg(dir))?;
    listing.lines().last().map(str::to_owned)
}

/// One line on the hardware and the system, with stores in `dir`.
pub fn machine(dir: &Path) -> String {
    let cpu = |name| field("/proc/cpuinfo", name);
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let memory = amount("/proc/meminfo", "MemTotal") / f64::from(1 << 20);
    let huge_pages = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").ok();
    let chosen = |modes: String| Some(format!("huge pages `{}`", modes.split(['[', ']']).nth(1)?));
    let release = |name: String| name.split('-').next().map(str::to_owned);
    let parts = [
        cpu("model name"),
        Some(format!("{cpus} CPUs")),
        (cpu("siblings") != cpu("cpu cores")).then(|| "hyperthreads".to_owned()),
        cpu("flags")
            .filter(|flags| flags.contains("hypervisor"))
            .map(|_| "a virtual machine".to_owned()),
        memory.is_finite().then(|| format!("{memory:.0} GB")),
        output(Command::new("uname").arg("-sr")).and_then(release),
        file_system(dir),
        huge_pages.and_then(chosen),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
