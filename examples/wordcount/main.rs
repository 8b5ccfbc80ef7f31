//! Counts words in a struct that survives being killed. Run it again and it goes on where it was.

mod args;
mod text;

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

use self::args::{Args, USAGE};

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

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Counts the lines of `path` that the store has not seen, calling `counted` after each. Returns
/// how many it had seen, and how many there are.
fn count_file(words: &PWordCount, path: &Path, mut counted: impl FnMut()) -> Result<(u64, u64)> {
    let mut lines = text::lines(path)?;
    let name = path.canonicalize()?.display().to_string();
    let place = words.place(&name)?;
    let mut seen = lines.by_ref().take(place.lines as usize);
    let seen = seen.try_fold(Place::default(), |seen, line| {
        line.map(|line| seen.after(&line))
    })?;
    if seen != place {
        return Err("it has changed since it was counted; choose a new --store".into());
    }
    let mut has_warned = false;
    for line in lines {
        let line = line?;
        if line.contains('\u{fffd}') && !std::mem::replace(&mut has_warned, true) {
            eprintln!("{path:?} is not all UTF-8: bad bytes count as U+FFFD");
        }
        words.count_line(&name, &line)?;
        counted();
    }
    Ok((place.lines, words.place(&name)?.lines))
}

/// Does what the arguments ask, and returns the table of counts.
fn run(mut args: Args) -> Result<String> {
    let store = Store::open(args.store.unwrap_or(checkout().join("target/wordcount")))?;
    let words: PWordCount = store.get_or_create("words")?;
    let pronto::Recovery {
        source,
        replayed,
        crashed,
        ..
    } = words.recovery();
    eprintln!("opened: source {source:?}, crashed {crashed}, {replayed} calls replayed");

    if args.files.is_empty() {
        args.files.push(checkout().join("README.md"));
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
        let (earlier, all) = count_file(&words, path, counted)
            .map_err(|error| format!("cannot count {path:?}: {error}"))?;
        eprintln!("{path:?}: {all} lines, {earlier} of them from earlier runs");
    }

    // Snapshots also happen by themselves. This one shows an image at work on even a small text.
    words.snapshot()?;
    let top = words.top(args.top.unwrap_or(usize::MAX))?;
    store.close()?;
    let row = |(count, word)| format!("{count}\t{word}\n");
    Ok(top.into_iter().map(row).collect())
}

/// With no arguments: counts the README, and says what happened and what to try next.
fn introduce() -> Result<String> {
    let readme = checkout().join("README.md");
    let store = Store::open(checkout().join("target/wordcount"))?;
    // Each edition of the README has an object of its own, so an edit is no error here.
    let edition = crc32fast::hash(&std::fs::read(&readme)?);
    let words: PWordCount = store.get_or_create(&format!("readme-{edition:08x}"))?;
    let (earlier, all) = count_file(&words, &readme, || {})?;
    let counts = words.top(usize::MAX)?;
    store.close()?;

    let total: u64 = counts.iter().map(|(count, _)| count).sum();
    let top: String = (counts.iter())
        .filter(|(_, word)| word.chars().all(char::is_alphabetic))
        .take(5)
        .map(|(count, word)| format!("{count:6}  {word}\n"))
        .collect();
    let next = match earlier {
        0 => "Run this again: it goes on from here, and finds every line counted.",
        _ => "This run went on from the last one. The program has no code to save or load.",
    };
    let new = all - earlier;
    Ok(format!(
        "\
Counting the words of README.md in a Rust struct, which Pronto keeps in target/wordcount.

Lines: {earlier} counted by earlier runs, {new} by this one.
Words: {total}, and the most frequent are

{top}
{next}

To see it survive a kill, repeat this until it prints. Each run dies by SIGKILL after 50 lines,
and the next goes on from there to the same counts:

  cargo run --release --example wordcount -- --store target/demo --top 5 --kill-after 50
"
    ))
}

/// The top of the repository.
fn checkout() -> PathBuf {
    // `cargo run` sets it again, which is right even if the checkout has moved since the build.
    let package = std::env::var_os("CARGO_MANIFEST_DIR");
    let package = PathBuf::from(package.unwrap_or(env!("CARGO_MANIFEST_DIR").into()));
    let top = package
        .ancestors()
        .find(|dir| dir.join("Cargo.lock").exists());
    top.unwrap_or(&package).to_owned()
}

fn print(text: String) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    let output = match Args::parse() {
        Ok(args) if args == Args::default() => introduce(),
        Ok(args) => run(args),
        Err(error) => {
            eprintln!("error: {error}\n\n{USAGE}\n\nFor more information, try '--help'.");
            return ExitCode::from(2);
        }
    };
    output.and_then(print).map_or_else(
        |error| {
            eprintln!("wordcount: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
