//! A server for a subset of Redis's commands, whose data survives being killed.
//!
//! `keyspace` is the state machine, `durable` makes it persistent, and the rest is the protocol and
//! the networking.

mod command;
mod connection;
pub(crate) mod durable;
pub(crate) mod keyspace;
mod reply;
mod request;
pub(crate) mod server;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use pronto::Durability;

use self::keyspace::Keyspace;
use self::server::Server;

#[derive(Parser)]
#[command(about = "A durable server for a subset of Redis's commands, on loopback")]
struct Arguments {
    /// The folder that holds the data
    #[arg(long, value_name = "DIR", required_unless_present = "volatile")]
    store: Option<PathBuf>,
    /// The port to listen on, or 0 for any free one
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// What a write has survived when it is answered
    #[arg(long, value_enum, default_value = "process")]
    durability: Level,
    /// Keep the data in a plain struct and store nothing
    #[arg(long, conflicts_with_all = ["store", "durability"])]
    volatile: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    /// Any death of the process
    Process,
    /// A power cut
    Power,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let durability = match arguments.durability {
        Level::Process => Durability::Process,
        Level::Power => Durability::Power,
    };
    let open = |dir| durable::open(dir, durability);
    let durable = arguments.store.as_deref().map(open).transpose()?;
    let server = Server::bind(arguments.port)?;
    println!("listening on {}", server.address()?);
    match durable {
        Some(keyspace) => server.serve(keyspace),
        None => server.serve(Keyspace::default()),
    }
}
