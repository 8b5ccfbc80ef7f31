//! The command line. Its comments are the help.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use pronto_files::tools::Hint;

const EXIT_CODES: &str = "\
Exit codes:
  0  Done, and no damage is left
  1  Damage that `pronto repair` can mend
  2  A wrong command line, or no such store, object or call
  3  Damage beyond repair, or a salvage that lacks calls
  4  The store is open for writing, so it cannot be repaired from outside
  5  Any other failure, such as a full disk or a missing permission";

/// Inspect, check, repair, back up and salvage a Pronto store, without the program that wrote it
///
/// Every command but `repair` only reads the store, and is safe while a program is writing to it.
#[derive(Debug, Parser)]
#[command(name = "pronto", version, after_help = EXIT_CODES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print JSON: one document, or for `log` one line for each call
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// List the objects, with their types, sizes and snapshots, and whether they were closed
    Info(Selection),
    /// Print an object's logged calls, with their arguments
    ///
    /// Calls count from 1. The log reaches back to the oldest kept checkpoint, so a store that was
    /// closed may have none. The calls of a batch share a number: 7.1, 7.2 and so on.
    Log(Log),
    /// Print an object's last checkpoint as JSON, and say how many later calls it lacks
    ///
    /// The state goes to standard output and the count to standard error. With --json, one document
    /// holds both.
    Dump(Selection),
    /// Read every file and report damage, changing nothing
    #[command(after_help = EXIT_CODES)]
    Check(Store),
    /// Mend damaged files from their parity, and delete damaged images
    ///
    /// It takes the writer's lock. A running program can do the same with Store::scrub(). A file
    /// that is beyond repair is left as it is.
    #[command(after_help = EXIT_CODES)]
    Repair(Store),
    /// Copy the store, verified and synced, into a new folder
    ///
    /// The copy holds every call that was acknowledged before the command began. To restore it,
    /// open it, or move it to where the store was.
    Backup(Copy),
    /// Copy the longest intact history of a damaged store into a new one, and say what is missing
    ///
    /// Each object gets its newest intact checkpoint, and the calls after it up to the first that
    /// is lost. The original is never changed.
    #[command(after_help = EXIT_CODES)]
    Salvage(Salvage),
}

#[derive(Debug, Args)]
pub struct Store {
    /// The store's folder
    pub store: PathBuf,
}

#[derive(Debug, Args)]
pub struct Selection {
    /// The store's folder
    pub store: PathBuf,
    /// The object's name; `log` and `dump` need it if there are several
    pub object: Option<String>,
}

#[derive(Debug, Args)]
pub struct Log {
    #[command(flatten)]
    pub selection: Selection,
    /// Start at this call [default: the oldest that is kept]
    #[arg(long, value_name = "CALL", value_parser = clap::value_parser!(u64).range(1..))]
    pub from: Option<u64>,
    /// End with this call [default: the newest]
    #[arg(long, value_name = "CALL")]
    pub to: Option<u64>,
    /// Print only the newest calls
    #[arg(long, value_name = "COUNT", conflicts_with_all = ["from", "to"])]
    pub last: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Copy {
    /// The store's folder
    pub store: PathBuf,
    /// The folder of the copy, which must be empty or new
    pub target: PathBuf,
}

#[derive(Debug, Args)]
pub struct Salvage {
    #[command(flatten)]
    pub copy: Copy,
    /// The name and stored type of an object that has lost both manifests, as in bank=Bank
    #[arg(long = "object", value_name = "NAME=TYPE", value_parser = hint)]
    pub hints: Vec<Hint>,
}

fn hint(text: &str) -> Result<Hint, &'static str> {
    match text.rsplit_once('=') {
        Some((name, type_name)) if !name.is_empty() && !type_name.is_empty() => Ok(Hint {
            name: name.to_owned(),
            type_name: type_name.to_owned(),
        }),
        _ => Err("expected a name and a type, as in bank=Bank"),
    }
}
