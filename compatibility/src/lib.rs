//! What the two versions of the shop share: `before` and `after` are one program, a release apart.
//!
//! Both take `DIR SHAPE [--replay-changed] [--kill]`. They open the object `shop` as the type that
//! `SHAPE` names, and print it or the error. They keep no builds, to show what holds without them.

use std::process::ExitCode;

use pronto::Store;

/// The snippets of the README and of every page in `docs/`, as doctests.
#[cfg(doctest)]
mod manual {
    include!(concat!(env!("OUT_DIR"), "/manual.rs"));
}

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// Runs `program` on the store and the shape named on the command line, then ends as it asks.
pub fn run(program: fn(&Store, &str) -> pronto::Result<String>) -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let has = |flag: &str| args.iter().any(|arg| arg == flag);
    let outcome = Store::options()
        .replay_changed_ops(has("--replay-changed"))
        .keep_builds(false)
        .open(&args[0])
        .and_then(|store| {
            println!("{}", program(&store, &args[1])?);
            if has("--kill") {
                // SAFETY: it only sends a signal to this process.
                unsafe { libc::raise(libc::SIGKILL) };
            }
            store.close()
        });
    outcome.map_or_else(
        |error| {
            println!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
