//! Flush on failure: after `SIGPWR` or `SIGTERM`, nothing that was acknowledged is left unsynced.
//!
//! The handler raises [`ALARM`] and wakes a thread, which syncs the log of every watched object and
//! then lets the signal through. A call reads the alarm after it commits, and a commit and a sync
//! take the same lock. So the flush covers the call, or the call sees the alarm and waits for a
//! sync of its own. The flush takes no gate, so no guard, batch or operation can hold it up.

mod signals;

use std::io::{self, PipeReader, Read};
use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use self::signals::ALARM;
use crate::options::{Durability, Options};

/// An object that a flush covers.
pub trait Flush: Send + Sync {
    /// Syncs its log.
    fn flush(&self);
}

static WATCHED: Mutex<Vec<Weak<dyn Flush>>> = Mutex::new(Vec::new());

/// Whether an object's results wait for the disk. It only ever changes from no to yes.
#[derive(Clone, Copy)]
pub struct Waits(&'static AtomicBool);

impl Waits {
    /// For an object of a store with these options.
    pub fn new(options: &Options, is_writer: bool) -> Self {
        static NEVER: AtomicBool = AtomicBool::new(false);
        static ALWAYS: AtomicBool = AtomicBool::new(true);
        Self(match options.durability {
            _ if !is_writer => &NEVER,
            Durability::Power => &ALWAYS,
            Durability::Process if options.flush_on_failure => &ALARM,
            Durability::Process => &NEVER,
        })
    }

    /// The answer now.
    #[inline]
    pub fn get(self) -> bool {
        self.0.load(Relaxed)
    }
}

/// Starts listening for the signals, for the rest of the process's life.
pub fn listen() -> io::Result<()> {
    signals::listen(|wakeups| {
        let builder = std::thread::Builder::new().name("pronto-failure".to_owned());
        builder.spawn(move || serve(wakeups)).map(drop)
    })
}

/// Gets ahead of any handler that the program has installed since [`listen`].
pub fn stay_ahead() {
    if let Err(error) = signals::install() {
        tracing::warn!(%error, "a signal may not flush the stores");
    }
}

/// Includes `object` in every flush for as long as it lives.
pub fn watch(object: Weak<dyn Flush>) {
    let mut watched = WATCHED.lock();
    if watched.len() == watched.capacity() {
        watched.retain(|object| object.strong_count() > 0);
    }
    watched.push(object);
}

fn serve(mut wakeups: PipeReader) {
    while wakeups.read_exact(&mut [0]).is_ok() {
        signals::hold_during(|| {
            let watched = WATCHED.lock().clone();
            for object in watched.iter().filter_map(Weak::upgrade) {
                object.flush();
            }
        });
    }
}
