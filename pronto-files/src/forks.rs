//! The one hook on `fork`. It tells a process from its children, and closes descriptors in those.
//!
//! A lock lasts until the last copy of its descriptor is closed. A child that had one would keep a
//! store locked after its parent has died.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io};

static FORKS: AtomicU32 = AtomicU32::new(0);

struct Table {
    files: Vec<(u64, fs::File)>,
    /// A child counts on from its parent, so a key that it inherited never finds a file.
    last_key: u64,
}

static TABLE: Mutex<Table> = Mutex::new(Table {
    files: Vec::new(),
    last_key: 0,
});

fn table() -> MutexGuard<'static, Table> {
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local! {
    /// The table, held by the thread that forks. It needs no destructor, which would allocate.
    static FORKING: Cell<Option<ManuallyDrop<MutexGuard<'static, Table>>>> =
        const { Cell::new(None) };
}

extern "C" fn before_fork() {
    let table = (FORKING.take()).unwrap_or_else(|| ManuallyDrop::new(table()));
    FORKING.set(Some(table));
}

extern "C" fn in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    if let Some(mut table) = FORKING.take().map(ManuallyDrop::into_inner) {
        table.files.clear();
    }
}

fn hook() -> io::Result<()> {
    // Threads that race here each add the hooks, which do no harm when they run twice.
    static IS_HOOKED: AtomicBool = AtomicBool::new(false);
    if !IS_HOOKED.load(Acquire) {
        // SAFETY: the child's hook only counts, closes descriptors and unlocks a mutex that its own
        // thread holds. It frees no memory.
        match unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) } {
            0 => IS_HOOKED.store(true, Release),
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
    Ok(())
}

/// Stands for one process, and for none of its forked children.
#[derive(Clone, Copy, Debug)]
pub struct Generation(u32);

impl Generation {
    /// This process.
    pub fn current() -> io::Result<Self> {
        hook().map(|()| Self(FORKS.load(Relaxed)))
    }

    /// Whether it is this process. That takes no system call.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}

/// An open file that only this process has.
#[derive(Debug)]
pub(crate) struct Unshared {
    key: u64,
}

impl Unshared {
    /// No fork can come between `open` and the entry in the table.
    pub fn open(open: impl FnOnce() -> io::Result<fs::File>) -> io::Result<Self> {
        hook()?;
        let mut table = table();
        table.last_key += 1;
        let key = table.last_key;
        table.files.push((key, open()?));
        Ok(Self { key })
    }

    /// Runs `work` on the file. In a forked child there is none, and it does nothing.
    pub fn with(&self, work: impl FnOnce(&fs::File) -> io::Result<()>) -> io::Result<()> {
        let table = table();
        let entry = table.files.iter().find(|(key, _)| *key == self.key);
        entry.map_or(Ok(()), |(_, file)| work(file))
    }
}

impl Drop for Unshared {
    fn drop(&mut self) {
        table().files.retain(|(key, _)| *key != self.key);
    }
}
