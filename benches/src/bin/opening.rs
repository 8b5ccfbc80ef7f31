//! What keeping its build adds to the first opening of a store in a process.
//!
//! Each sample is a new process with an empty folder, and the two settings take turns.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;

/// Times `Store::open` with and without kept builds.
#[derive(Parser)]
struct Arguments {
    /// Where the stores go. On another file system than this program, the build is copied.
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir())]
    stores: PathBuf,
    /// How many times each setting runs.
    #[arg(long, default_value_t = 101, value_parser = clap::value_parser!(u16).range(1..))]
    samples: u16,
    /// Be the child process that opens a store with this setting.
    #[arg(long, hide = true)]
    keep: Option<bool>,
}

fn main() -> Result<()> {
    let Arguments {
        stores,
        samples,
        keep,
    } = Arguments::parse();
    if let Some(keep) = keep {
        let (dir, start) = (tempfile::tempdir_in(stores)?, Instant::now());
        let store = pronto::Store::options().keep_builds(keep).open(&dir)?;
        println!("{}", start.elapsed().as_secs_f64() * 1e3);
        return Ok(store.close()?);
    }
    let mut times = [Vec::new(), Vec::new()];
    for keep in [false, true].repeat(samples.into()) {
        times[usize::from(keep)].push(sample(&stores, keep)?);
    }
    for (name, mut times) in ["keep_builds(false)", "keep_builds(true)"]
        .into_iter()
        .zip(times)
    {
        times.sort_by(f64::total_cmp);
        let [least, median, most] = [0, times.len() / 2, times.len() - 1].map(|at| times[at]);
        println!("{name}: {median:.2} ms ({least:.2}–{most:.2})");
    }
    Ok(())
}

fn sample(stores: &Path, keep: bool) -> Result<f64> {
    let mut child = Command::new(std::env::current_exe()?);
    let output = child
        .args(["--keep", &keep.to_string(), "--stores"])
        .arg(stores)
        .output()?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}
