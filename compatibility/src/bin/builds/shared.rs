//! What `old` and `new` have in common. They are one program, some careless edits apart.
//!
//! Both take `DIR ACTION OBJECTS [FLAG..]`. The action is `trade`, which makes calls and shows each
//! object, or `show`. The flags set options, and say how the program ends.

use std::fmt::Debug;
use std::io::Read;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU32, Ordering};

use pronto::prelude::*;
use pronto::{ReplayCheck, Snapshots};
use serde::{Deserialize, Serialize};

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// A constant with a pointer in it, for a test to edit.
static PRICES: (&str, [u8; 12]) = ("tea", *b"costs 3 cent");

static SET_BY_MAIN: AtomicU32 = AtomicU32::new(0);

/// Its operations do what no operation should.
#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
pub struct Probe {
    pokes: u32,
    restarts: u32,
}

#[persistent]
impl Probe {
    pub fn poke(&mut self) -> Result<u32, String> {
        self.pokes += 1;
        misbehave()
    }

    pub fn add_setting(&mut self) -> u32 {
        self.pokes += SET_BY_MAIN.load(Ordering::Relaxed);
        self.pokes
    }

    #[op(on_restart)]
    fn restart(&mut self) {
        self.restarts += 1;
    }
}

/// Tells the file `WITNESS` which program this is, and then does as `MOOD` says.
fn misbehave() -> Result<u32, String> {
    let program = env!("CARGO_BIN_NAME");
    if let Ok(witness) = std::env::var("WITNESS") {
        let path = format!("{witness}-{program}");
        std::fs::write(path, std::process::id().to_string()).unwrap();
    }
    match std::env::var("MOOD").unwrap_or_default().as_str() {
        "other" => return Ok(1),
        "fail" => return Err("no".to_owned()),
        "hang" => std::thread::sleep(std::time::Duration::MAX),
        "abort" if program == "old" => std::process::abort(),
        "chatter" => {
            println!("{}", "chatter".repeat(100_000));
            eprintln!("{}", "chatter".repeat(100_000));
            _ = std::io::stdin().read_to_end(&mut Vec::new());
        }
        _ => {}
    }
    Ok(0)
}

pub fn describe<H: Handle<State: Debug>>(object: &H) -> pronto::Result<String> {
    let recovery = object.recovery();
    let divergence = recovery
        .divergence
        .map(|it| (it.call, it.method, it.kept.is_some()));
    Ok(format!(
        "{:?} | replayed {} foreign {} crashed {} divergence {divergence:?}",
        object.read()?,
        recovery.replayed,
        recovery.replayed_by_another_build,
        recovery.crashed,
    ))
}

/// Shows the object `name`, after `calls` if it is to `trade`.
pub fn visit<H: Handle<State: Debug + Default>>(
    store: &Store,
    name: &str,
    trade: bool,
    calls: impl FnOnce(&H) -> pronto::Result<()>,
) -> pronto::Result<String> {
    let object: H = store.get_or_create(name)?;
    trade.then(|| calls(&object)).transpose()?;
    describe(&object)
}

pub fn run(program: fn(&Store, &str, bool) -> pronto::Result<String>) -> ExitCode {
    std::hint::black_box(&PRICES);
    SET_BY_MAIN.store(7, Ordering::Relaxed);
    let args: Vec<String> = std::env::args().skip(1).collect();
    let (has, trade) = (
        |flag: &str| args.iter().any(|it| it == flag),
        args[1] == "trade",
    );
    let options = Store::options()
        .snapshots(Snapshots::Manual)
        .read_only(has("--read-only"))
        .replay_changed_ops(has("--replay-changed"))
        .keep_builds(!has("--keep-none"))
        .trust_kept_builds(has("--trust"))
        .require_same_build(has("--same-build"))
        .replay_check(match has("--strict") {
            true => ReplayCheck::Strict,
            false => ReplayCheck::Normal,
        });
    let outcome = options.open(&args[0]).and_then(|store| {
        for name in args[2].split(',') {
            let shown = match name {
                "probe" => visit(&store, name, trade, |it: &PProbe| it.poke().map(drop)),
                "setting" => visit(&store, name, trade, |it: &PProbe| {
                    it.add_setting().map(drop)
                }),
                _ => program(&store, name, trade),
            };
            println!("{}", shown?);
        }
        if has("--wait") {
            _ = std::io::stdin().read_to_end(&mut Vec::new());
        }
        if has("--exit") {
            std::process::exit(0);
        }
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
