//! The `pronto` command. The library knows the files; this crate only presents what it finds.

mod args;
mod check;
mod copy;
mod exit;
mod history;
mod info;
mod output;
mod session;

use std::process::ExitCode;

use clap::Parser;

use self::args::{Cli, Command};
use self::exit::{Exit, Failure};
use self::output::Output;

fn main() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let mut out = Output::new(json);
    let ran = run(&command, &mut out);
    let failures = [ran.as_ref().err().cloned(), out.finish().err()];
    let mut exit = ran.unwrap_or(Exit::Done);
    for failure in failures.into_iter().flatten() {
        out.complain(&failure);
        exit = failure.exit;
    }
    ExitCode::from(exit as u8)
}

fn run(command: &Command, out: &mut Output) -> Result<Exit, Failure> {
    match command {
        Command::Info(args) => info::run(args, out),
        Command::Log(args) => history::log(args, out),
        Command::Dump(args) => history::dump(args, out),
        Command::Check(args) => check::check(&args.store, out),
        Command::Repair(args) => check::repair(&args.store, out),
        Command::Backup(args) => copy::backup(args, out),
        Command::Salvage(args) => copy::salvage(args, out),
    }
}
