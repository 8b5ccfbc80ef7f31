//! What a store does with an object as a whole: opens it, has it checked, and closes it.

use std::any::Any;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use pronto_files::error::{Error, Result};
use pronto_files::journal::{Folder, ImageRef, Log};
use pronto_files::scrub::Live;

use super::Core;
use super::calls::Runner;
use super::recovery::{Memory, Opened, Status};
use super::snapshots::{Closing, Commons, Sacrifice, Snapshotter};
use crate::background::aside::Aside;
use crate::locks::deadlock::Stuck;
use crate::report::say;
use crate::runtime::Runtime;
use crate::state::Root;

/// Debug builds verify objects whose files are smaller than this.
const SMALL: u64 = 1 << 20;

/// An open object of any type.
pub trait Open: Any + Live {
    /// Makes every call so far durable and protected, and returns any failure that is on record.
    fn sync(&self) -> Result<()>;
    /// Frees what `sacrifice` allows.
    fn give_room(&self, sacrifice: Sacrifice) -> Result<()>;
    /// Whether this thread could close it without waiting for itself.
    fn can_close(&self) -> Result<()>;
    /// Tells background work to give up, ahead of [`Open::close`].
    fn announce_close(&self);
    /// After this no file is touched, whatever the outcome.
    fn close(&self, closing: Closing) -> Result<()>;
}

impl<T: Root> Core<T> {
    /// Puts the other parts around `memory`.
    pub fn new(memory: Memory<T>, commons: &Arc<Commons>) -> Arc<Self> {
        let memory = Arc::new(memory);
        let snapshots = Snapshotter::new(memory.clone(), commons.clone());
        let calls = Runner::new(memory.clone(), snapshots.clone());
        Arc::new(Self {
            calls,
            snapshots,
            memory,
        })
    }

    /// Recovers an object and takes it over for writing. `is_new` says that it was just created.
    pub fn open(
        runtime: &Arc<Runtime>,
        commons: &Arc<Commons>,
        folder: Folder,
        is_new: bool,
    ) -> Result<Arc<Self>> {
        let Opened {
            memory,
            took,
            is_suspect,
        } = Memory::open(runtime, folder, is_new)?;
        let core = Self::new(memory, commons);
        core.snapshots.start(took, is_suspect);
        // A state that cannot be written, or finds no room, can still be read.
        let settled = (core.snapshots.pay_checkpoint()).or_else(|error| match error.io_kind() {
            Some(kind) if !error.is_disk_full() && kind != ErrorKind::FileTooLarge => Err(error),
            _ => {
                core.note(error);
                Ok(())
            }
        });
        settled
            .and_then(|()| core.calls.run_restart_handler())
            .inspect_err(|_| _ = core.close(Closing::Discard))?;
        Ok(core)
    }

    /// Holds a replay of the log against the live state, until `cancel` is set.
    pub fn verify(&self, cancel: &AtomicBool) -> Result<()> {
        self.memory.verify(|it| self.snapshots.base(it), cancel)
    }

    /// The check that a debug build makes on closing.
    fn warn_if_diverged(&self) {
        let Ok(log) = self.memory.log() else { return };
        let base = self.snapshots.base(&log.catalog.manifest());
        if cfg!(debug_assertions)
            && base.size + log.bytes_after(base.calls) < SMALL
            && log.committed() > base.calls
            && self.memory.status() == Status::Ready
            && let Err(error @ (Error::Diverged { .. } | Error::ReplayFailed { .. })) =
                self.verify(&false.into())
        {
            const WARNING: &str = "a crash would have changed this object";
            tracing::warn!(object = self.memory.folder.object, %error, "{WARNING}");
            say(&format_args!("{WARNING}: {error}"));
        }
    }
}

impl<T: Root> Open for Core<T> {
    fn sync(&self) -> Result<()> {
        let Ok(log) = self.memory.log() else {
            return Ok(());
        };
        self.memory
            .with_trouble(log.sync().and_then(|()| log.protect()))
    }

    fn give_room(&self, sacrifice: Sacrifice) -> Result<()> {
        self.snapshots.give_room(sacrifice)
    }

    fn can_close(&self) -> Result<()> {
        match self.memory.gate.is_held_here() {
            true => Err(self.memory.stuck(Stuck::OnItself)),
            false => Ok(()),
        }
    }

    fn announce_close(&self) {
        self.snapshots.announce_close();
    }

    fn close(&self, closing: Closing) -> Result<()> {
        let outcome = self.snapshots.close(closing, || self.warn_if_diverged());
        self.calls.close();
        outcome
    }
}

impl<T: Root> Live for Core<T> {
    fn log(&self) -> Option<&Log> {
        self.memory.log().ok()
    }

    fn rewrite(&self) -> Result<()> {
        self.snapshots.rewrite()
    }

    fn drop_image(&self, image: ImageRef) -> Result<()> {
        self.snapshots.drop_image(image)
    }

    fn note(&self, failure: Error) {
        self.memory.note(Err(failure));
    }

    /// A state that a replay would not give gets a checkpoint.
    fn verify_aside(self: Arc<Self>, gives_up: &mut dyn FnMut() -> bool) -> io::Result<()> {
        let verify = move |_: &dyn Fn(())| {
            let outcome = self.verify(self.snapshots.closing());
            if let Err(error @ (Error::Diverged { .. } | Error::ReplayFailed { .. })) = &outcome {
                self.memory.doubt();
                say(error);
            }
            self.memory.note(outcome);
        };
        Aside::default().run(verify, |_| gives_up()).map(drop)
    }
}
