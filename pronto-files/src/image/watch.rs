//! Keeps an image from causing a second crash.
//!
//! An image that points outside its heap can crash its program at any time after loading. So each
//! image that a loaded heap comes from or leads to has a file of one word, which stays mapped, and
//! a fatal signal sets that word. A kill or a power cut sets nothing. The word has to outlive the
//! process, not the machine, so it is never synced.

#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{process, thread};

use pronto_alloc::{Crash, Heap};

use super::folder::Folder;
use super::{Error, Token};
use crate::storage::{Access, Disk, Mapping, Pace};

const CRASHED: [u8; 8] = *b"CRASHED\n";

/// Std's lock, whose `try_lock` and unlocking are safe in a signal handler.
static WORDS: Mutex<Vec<Word>> = Mutex::new(Vec::new());
/// The last process to add a word. The crash of a child that has only inherited some is no news.
static OWNER: AtomicU32 = AtomicU32::new(0);

struct Word {
    watch: u64,
    token: Token,
    process: u32,
    /// The signals that no handler has returned from.
    alarms: u32,
    mapping: Box<dyn Mapping>,
}

impl Word {
    fn set_alarms(&mut self, alarms: u32) {
        if (alarms > 0) != (self.alarms > 0) && self.process == process::id() {
            let word = if alarms > 0 { CRASHED } else { [0; 8] };
            self.mapping.mark(0, u64::from_le_bytes(word));
        }
        self.alarms = alarms;
    }
}

fn words() -> MutexGuard<'static, Vec<Word>> {
    WORDS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs in a signal handler, perhaps on the very thread that has the lock.
fn hear(news: Crash) {
    if OWNER.load(Relaxed) != process::id() {
        return;
    }
    for _ in 0..1000 {
        if let Ok(mut words) = WORDS.try_lock() {
            return words.iter_mut().for_each(|word| match news {
                Crash::Imminent => word.set_alarms(word.alarms.saturating_add(1)),
                Crash::Averted => word.set_alarms(word.alarms.saturating_sub(1)),
            });
        }
        thread::sleep(Duration::from_millis(1));
    }
}

/// Whether a crash has ruled the image out.
pub(super) fn has_crashed(folder: Folder<'_>, token: Token) -> Result<bool, Error> {
    let (path, mut word) = (folder.watch(token), [0; 8]);
    let file = folder.disk.open(&path, Access::Read);
    match file.and_then(|file| file.read_at(&mut word, 0)) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::Io { path, cause }),
        _ => Ok(word == CRASHED),
    }
}

/// Runs `recover`, which loads the image `token` and drops it again if it fails. A recovery that
/// fails changes no file, so the word then goes if it is new.
pub fn leaving_no_trace<T, E>(
    disk: &dyn Disk,
    dir: &Path,
    token: Token,
    recover: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let path = Folder { disk, dir }.watch(token);
    // It is never synced, so a power cut can leave its file without it.
    let is_new = match disk.open(&path, Access::Read).and_then(|file| file.size()) {
        Ok(size) => size == 0,
        Err(error) => error.kind() == ErrorKind::NotFound,
    };
    recover().inspect_err(|_| _ = is_new.then(|| disk.remove(&path)))
}

/// Watches for as long as `heap`, which was loaded from the image `token`, lives.
pub(super) fn start(heap: &mut Heap, folder: Folder<'_>, token: Token) -> Result<(), Error> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let watch = Watch(NEXT.fetch_add(1, Relaxed));
    watch.extend(folder, token, None)?;
    heap.set_companion(Arc::new(watch));
    Ok(())
}

/// The watch over one loaded heap.
#[derive(Debug)]
pub(super) struct Watch(u64);

impl Watch {
    pub fn of(heap: &Heap) -> Option<Arc<Self>> {
        heap.companion()?.downcast().ok()
    }

    /// Takes in the image `token`, before it is published. Of the others only `current` matters.
    pub fn extend(
        &self,
        folder: Folder<'_>,
        token: Token,
        current: Option<Token>,
    ) -> Result<(), Error> {
        // SAFETY: `hear` allocates nothing, waits for no lock, and only stores into mappings.
        unsafe { pronto_alloc::on_crash(hear) }.map_err(Error::Unwatched)?;
        let word = Word {
            watch: self.0,
            token,
            process: process::id(),
            alarms: 0,
            mapping: map(folder, token).map_err(Error::io(&folder.watch(token)))?,
        };
        OWNER.store(word.process, Relaxed);
        self.keep_only(current);
        words().push(word);
        Ok(())
    }

    fn keep_only(&self, token: Option<Token>) {
        let is_spare = |word: &mut Word| word.watch == self.0 && Some(word.token) != token;
        let spare: Vec<_> = words().extract_if(.., is_spare).collect();
        // The process is alive, so a handler that never returned has left by `longjmp`.
        spare.into_iter().for_each(|mut word| word.set_alarms(0));
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let _outside = pronto_alloc::outside();
        self.keep_only(None);
    }
}

/// A file that is there is used again, so that a restart needs no room for it.
fn map(folder: Folder<'_>, token: Token) -> io::Result<Box<dyn Mapping>> {
    let path = folder.watch(token);
    let file = match folder.disk.open(&path, Access::Write) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            folder.disk.open(&path, Access::Create)
        }
        opened => opened,
    }?;
    file.allocate(CRASHED.len() as u64)?;
    file.map(CRASHED.len(), Pace::Synced)
}
