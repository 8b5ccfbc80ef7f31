//! The `pronto` crate, but for the options of its macros.

use std::alloc::{GlobalAlloc, System};
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pronto::prelude::*;
use pronto::{
    Allocator, CallRange, Durability, Error, Foreign, Lock, LockReadGuard, LockWriteGuard, Logging,
    Options, Pending, Progress, ReadGuard, Recovery, Result, ScrubReport, Snapshots, Source, Stats,
    Step, StepId, Task,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize, Persistent)]
pub struct Bank {
    accounts: BTreeMap<String, u64>,
}

#[persistent]
impl Bank {
    pub fn deposit(&mut self, who: &str, amount: u64) -> u64 {
        let balance = self.accounts.entry(who.to_owned()).or_default();
        *balance += amount;
        *balance
    }
    pub fn balance(&self, who: &str) -> u64 {
        self.accounts.get(who).copied().unwrap_or(0)
    }
}

#[test]
fn a_struct_is_kept_in_a_store_and_stays_a_plain_struct() -> Result<()> {
    let dir = pronto_testkit::temp_dir();
    let store = Store::open(&dir)?;
    let bank: PBank = store.get_or_create("bank")?;
    bank.deposit("savings", 5)?;
    assert_eq!(bank.recovery().source, Source::New);
    store.close()?;

    let bank: PBank = Store::open(&dir)?.get_object("bank")?;
    assert_eq!(bank.balance("savings")?, 5);
    assert_eq!(bank.read()?.accounts.len(), 1);
    assert_eq!(Bank::default().deposit("plain", 2), 2);
    Ok(())
}

implement!(Store, Options, PBank, Error, Recovery, Stats, ScrubReport => Clone + Debug + Send + Sync);
implement!(Store, PBank => UnwindSafe + RefUnwindSafe);
implement!(Durability, Logging, Snapshots, Source, StepId => Copy + Debug + Eq + Hash + Send + Sync);
implement!(Durability, Logging, Snapshots, Options, ScrubReport => Default);
implement!(Recovery, ScrubReport => Eq);
implement!(CallRange => Copy + Debug + Display + Eq + Send + Sync);
implement!(Progress<'static> => Copy + Debug + Send + Sync);
implement!(Error => std::error::Error + 'static);
implement!(Allocator, Allocator<System> => GlobalAlloc + Debug + Sync);
implement!(Pending<u8> => Future<Output = Result<u8>> + Debug + Send + Unpin);
implement!(Lock<u8>, Task<u8>, Foreign<u8>, StepId => Persistent + Serialize + DeserializeOwned + Send + Sync);
implement!(Lock<u8>, Task<u8>, Foreign<u8> => Clone + Debug + Default);
implement!(Lock<u8>, Foreign<u8> => From<u8>);
implement!(Foreign<u8>, StepId => Copy + Ord + Hash);
implement!(Task<u8> => Extend<u8> + FromIterator<u8>);
implement!(ReadGuard<'static, Bank> => std::ops::Deref<Target = Bank> + Debug);
implement!(LockReadGuard<'static, u8>, Step<'static, u8> => std::ops::Deref<Target = u8> + Debug);
implement!(LockWriteGuard<'static, u8>, Foreign<u8> => std::ops::DerefMut<Target = u8> + Debug);

const _: fn(&Store, &Path) = |store, dir| {
    typed! {
        Store::open(dir) => Result<Store>;
        Store::in_memory() => Result<Store>;
        store.get_object::<PBank>("") => Result<PBank>;
        store.get_object_at::<PBank>("", 1u64) => Result<PBank>;
        store.get_or_create::<PBank>("") => Result<PBank>;
        store.get_or_create_with::<PBank>("", Bank::default) => Result<PBank>;
        store.migrate::<PBank, PBank>("", |old: Bank| old) => Result<bool>;
        store.remove_object("") => Result<bool>;
        store.objects() => Result<Vec<String>>;
        store.sync() => Result<()>;
        store.scrub() => Result<ScrubReport>;
        store.backup(dir) => Result<()>;
        store.close() => Result<()>;
        Store::options()
            .durability(Durability::Process)
            .durability(Durability::Power)
            .flush_on_failure(true)
            .keep_calls(1u64)
            .on_progress(|at: &Progress<'_>| {
                let _: (&str, u64, u64) = (at.object, at.replayed, at.total);
            })
            .parity_percent(1u8)
            .pin_workers(true)
            .read_only(true)
            .replay_changed_ops(true)
            .scrub_every(Duration::MAX)
            .scrub_rate(1u64) => Options;
        [Logging::Auto, Logging::Sync, Logging::Async, Logging::Shared(1usize)]
            .map(|logging| Store::options().logging(logging)) => [Options; 4];
        [Snapshots::Auto, Snapshots::Manual, Snapshots::AfterBytes(1u64), Snapshots::AfterCalls(1u64)]
            .map(|snapshots| Store::options().snapshots(snapshots)) => [Options; 4];
        Store::options().open(dir) => Result<Store>;
        Store::options().open_in_memory() => Result<Store>;
    }
};

/// Generic over the handle, as a library built on Pronto would be.
fn _any_handle<H: Handle>(handle: &H, task: fn(&H::State) -> &Task<u8>) {
    typed! {
        handle.read() => Result<ReadGuard<'_, H::State>>;
        handle.batch(|_: &H| Ok(1u8)) => Result<u8>;
        handle.try_batch(|_: &H| Ok::<_, Error>(1u8)) => Result<u8>;
        handle.defer(|_: &H| Ok(1u8)) => Pending<u8>;
        handle.defer(|_| Ok(1u8)).wait() => Result<u8>;
        handle.run_task(1usize, task, |_: Step<'_, u8>| Ok(())) => anyhow::Result<()>;
        handle.snapshot() => Result<()>;
        handle.checkpoint() => Result<()>;
        handle.verify() => Result<()>;
        handle.catch_up() => Result<u64>;
        handle.recovery() => Recovery;
        handle.stats() => Stats;
    }
}

const _: fn(Lock<u8>, Task<u8>, Step<'_, u8>) = |mut lock, mut task, step| {
    typed! {
        pronto::now() => SystemTime;
        pronto::random() => u64;
        pronto::op_commit => fn();
        Lock::new(1u8) => Lock<u8>;
        lock.read() => LockReadGuard<'_, u8>;
        lock.write() => LockWriteGuard<'_, u8>;
        lock.get_mut() => &mut u8;
        lock.into_inner() => u8;
        Foreign(1u8).0 => u8;
        Task::push => fn(&mut Task<u8>, u8);
        task.finish(step.id()) => Option<u8>;
        task.remaining() => usize;
        step.id() => StepId;
        step.key() => Result<u128>;
    }
};

const _: fn(Recovery, Stats, ScrubReport, CallRange) = |recovery, stats, scrub, range| {
    typed! {
        [recovery.source, Source::New, Source::Checkpoint, Source::Image] => [Source; 4];
        [recovery.replayed, recovery.repaired, recovery.trimmed_bytes] => [u64; 3];
        [recovery.crashed, stats.huge_pages] => [bool; 2];
        [recovery.image_passed_over, stats.images_off] => [Option<String>; 2];
        [stats.calls, stats.synced_calls, stats.syncs, stats.rollbacks] => [u64; 4];
        [stats.checkpoints, stats.images] => [u64; 2];
        [stats.log_bytes, stats.heap_bytes, stats.checkpoint_bytes, stats.image_bytes] => [u64; 4];
        (stats.longest_pause, stats.durability, stats.logging) => (Duration, Durability, Logging);
        stats.background_error => Option<Error>;
        (scrub.bytes_read, [scrub.repaired, scrub.discarded]) => (u64, [Vec<PathBuf>; 2]);
        (range.first, range.last) => (u64, Option<u64>);
        Error::aborted("") => Error;
        Error::invalid_input("").io_kind() => Option<io::ErrorKind>;
    }
};

variants! { Error:
    Io { action: &'static str, path: PathBuf, source: Arc<io::Error> }
    SyncFailed { object: String, source: Box<Error> }
    Locked { path: PathBuf }
    NotAStore { path: PathBuf, reason: String }
    NewerFormat { path: PathBuf, version: u32 }
    InvalidInput { reason: String }
    NotFound { object: String }
    WrongType { object: String, stored: String, requested: String }
    WrongVersion { object: String, type_name: String, stored: u32, requested: u32 }
    Incompatible { object: String, reason: String }
    ChangedOperation { object: String, method: String, calls: u64, removed: bool }
    ReplayFailed { object: String, call: u64, method: String, reason: String }
    Damaged { object: String, path: PathBuf, problem: &'static str, missing: CallRange }
    TooDeep { object: String, reason: String }
    TooLarge { object: String, reason: String }
    Unstorable { object: String, reason: String }
    Panicked { object: String, method: String, message: String }
    Aborted { reason: String }
    NestedCall {}
    Deadlock { object: String, reason: &'static str }
    ReadOnly { path: PathBuf }
    Closed { path: PathBuf }
    Forked { path: PathBuf }
    Diverged { object: String }
    NoSuchCall { object: String, call: u64, kept: CallRange }
}
