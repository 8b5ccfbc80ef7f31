//! Counts words in a struct that survives being killed. Run it again and it goes on where it was.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use encoding_rs_io::DecodeReaderBytes;
use pronto::prelude::*;
use serde::{Deserialize, Serialize};

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

#[derive(Default, Serialize, Deserialize, Persistent)]
struct WordCount {
    counts: HashMap<String, u64>,
    /// How far each file has been counted. It changes in the same call as the counts, so no kill
    /// can come between the two.
    places: HashMap<String, Place>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, Persistent)]
struct Place {
    lines: u64,
    /// A checksum of those lines, to notice a file that has changed since.
    checksum: u32,
}

impl Place {
    fn after(self, line: &str) -> Self {
        let mut checksum = crc32fast::Hasher::new_with_initial(self.checksum);
        checksum.update(line.as_bytes());
        Self {
            lines: self.lines + 1,
            checksum: checksum.finalize(),
        }
    }
}

#[persistent]
impl WordCount {
    fn count_line(&mut self, file: &str, line: &str) {
        for word in line.split_whitespace() {
            *self.counts.entry(word.to_owned()).or_default() += 1;
        }
        let place = self.places.entry(file.to_owned()).or_default();
        *place = place.after(line);
    }

    fn place(&self, file: &str) -> Place {
        self.places.get(file).copied().unwrap_or_default()
    }

    fn top(&self, n: usize) -> Vec<(u64, String)> {
        let mut words: Vec<_> = self.counts.iter().collect();
        words.sort_unstable_by_key(|&(word, &count)| (std::cmp::Reverse(count), word));
        words
            .into_iter()
            .take(n)
            .map(|(word, &count)| (count, word.clone()))
            .collect()
    }
}

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Counts whitespace-separated words, resuming after a crash. Each file is counted once per store.
#[derive(Parser)]
struct Args {
    /// The store's folder [default: target/wordcount]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    /// Print only the N most frequent words [default: all]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Die by SIGKILL after counting this many lines in this run
    #[arg(long, value_name = "LINES")]
    kill_after: Option<u64>,
    /// Text files [default: the README]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// Counts the lines of `path` that the store has not seen, calling `counted` after each.
fn count_file(words: &PWordCount, path: &Path, mut counted: impl FnMut()) -> Result<()> {
    // A byte-order mark chooses UTF-8 or UTF-16. Invalid bytes become U+FFFD.
    let lines = BufReader::new(DecodeReaderBytes::new(File::open(path)?)).split(b'\n');
    let mut lines = lines.map(|line| line.map(|line| String::from_utf8_lossy(&line).into_owned()));
    let name = path.canonicalize()?.display().to_string();
    let place = words.place(&name)?;
    let mut seen = lines.by_ref().take(place.lines as usize);
    let seen = seen.try_fold(Place::default(), |seen, line| {
        line.map(|line| seen.after(&line))
    })?;
    ensure!(
        seen == place,
        "it has changed since it was counted; choose a new --store"
    );
    let mut has_warned = false;
    for line in lines {
        let line = line?;
        if line.contains('\u{fffd}') && !std::mem::replace(&mut has_warned, true) {
            eprintln!("{path:?} is not all UTF-8: bad bytes count as U+FFFD");
        }
        words.count_line(&name, &line)?;
        counted();
    }
    eprintln!(
        "{path:?}: {} lines, {} of them from earlier runs",
        words.place(&name)?.lines,
        place.lines
    );
    Ok(())
}

fn run(mut args: Args) -> Result<()> {
    let store = Store::open(
        args.store
            .unwrap_or(Path::new(WORKSPACE).join("target/wordcount")),
    )?;
    let words: PWordCount = store.get_or_create("words")?;
    let pronto::Recovery {
        source,
        replayed,
        crashed,
        ..
    } = words.recovery();
    eprintln!("opened: source {source:?}, crashed {crashed}, {replayed} calls replayed");

    if args.files.is_empty() {
        args.files.push(Path::new(WORKSPACE).join("README.md"));
    }
    let die_at = |lines| {
        if args.kill_after == Some(lines) {
            eprintln!("sending SIGKILL after {lines} lines; run again to resume");
            // SAFETY: it only sends a signal to this process.
            unsafe { libc::raise(libc::SIGKILL) };
        }
    };
    let mut lines = 0;
    die_at(lines);
    for path in &args.files {
        let counted = || {
            lines += 1;
            die_at(lines);
        };
        count_file(&words, path, counted).with_context(|| format!("cannot count {path:?}"))?;
    }

    // Snapshots also happen by themselves. This one shows an image at work on even a small text.
    words.snapshot()?;
    let top = words.top(args.top.unwrap_or(usize::MAX))?;
    store.close()?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let printed = top
        .iter()
        .try_for_each(|(count, word)| writeln!(out, "{count}\t{word}"));
    match printed.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    run(Args::parse()).map_or_else(
        |error| {
            eprintln!("wordcount: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
