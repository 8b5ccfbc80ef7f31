//! The command line.

use std::path::PathBuf;

use lexopt::prelude::*;

pub const USAGE: &str = "Usage: wordcount [OPTIONS] [FILE]...";

const ABOUT: &str = "Counts whitespace-separated words, resuming after a crash. Each file is counted once per store";

const OPTIONS: &str = "\
Arguments:
  [FILE]...  Text files [default: the README]

Options:
      --store <DIR>         The store's folder [default: target/wordcount]
      --top <N>             Print only the N most frequent words [default: all]
      --kill-after <LINES>  Die by SIGKILL after counting this many lines in this run
  -h, --help                Print help";

#[derive(Default, PartialEq)]
pub struct Args {
    pub store: Option<PathBuf>,
    pub top: Option<usize>,
    pub kill_after: Option<u64>,
    pub files: Vec<PathBuf>,
}

impl Args {
    /// Reads this process's arguments. For `--help` it prints, and exits.
    pub fn parse() -> Result<Self, lexopt::Error> {
        let (mut args, mut parser) = (Self::default(), lexopt::Parser::from_env());
        while let Some(arg) = parser.next()? {
            match arg {
                Long("store") => args.store = Some(value(&mut parser, "--store")?.into()),
                Long("top") => args.top = Some(value(&mut parser, "--top")?.parse()?),
                Long("kill-after") => {
                    args.kill_after = Some(value(&mut parser, "--kill-after")?.parse()?);
                }
                Value(file) => args.files.push(file.into()),
                Short('h') | Long("help") => {
                    println!("{ABOUT}\n\n{USAGE}\n\n{OPTIONS}");
                    std::process::exit(0);
                }
                _ => return Err(arg.unexpected()),
            }
        }
        Ok(args)
    }
}

/// An option's value. It is not the next option, or `--store --top 5` would make a folder `--top`.
fn value(parser: &mut lexopt::Parser, option: &str) -> Result<std::ffi::OsString, lexopt::Error> {
    let value = parser.values()?.next().filter(|value| !value.is_empty());
    value.ok_or_else(|| format!("{option} needs a value").into())
}
