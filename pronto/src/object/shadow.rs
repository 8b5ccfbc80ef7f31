//! Checkpoints that stop no writer: a shadow copy is built from the last checkpoint and the log.
//!
//! That repeats all of the writers' work, so it runs at a low priority, on the CPU time that they
//! leave. If that is too little, the log grows until the shadow is given up.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::load::{self, Goal, Placement};
use super::{Core, stored};
use crate::background;
use crate::error::Result;
use crate::journal::folder::{Folder, Kind};
use crate::journal::log::Log;
use crate::state::Root;
use crate::storage::MeteredDisk;

/// How a shadow ended, short of an error.
pub(super) enum Shadowed {
    Published,
    /// The log passed its bound first.
    Outrun,
}

impl<T: Root> Core<T> {
    /// Gives up once the log after the last checkpoint is longer than `most_log`.
    pub(super) fn checkpoint_by_replay(&self, log: &Log, most_log: u64) -> Result<Shadowed> {
        let manifest = log.catalog.manifest();
        let backlog = || log.bytes_after(manifest.checkpoint().calls);
        // Stopping at a fresh image keeps that image usable.
        let image = manifest.image.map(|image| image.calls);
        let calls = image
            .filter(|&calls| log.bytes_after(calls) * 2 < backlog())
            .unwrap_or_else(|| self.cut(log));
        log.sync()?;
        let (options, stop) = (&self.runtime.options, Arc::new(AtomicBool::new(false)));
        let folder = stoppable(&self.folder, stop.clone());
        // Unpinned, a segment could be sealed and trimmed meanwhile, and would then look cut short.
        let (pinned, draft) = (log.catalog.pin(), log.catalog.draft(Kind::Checkpoint));
        let build = || {
            let goal = Goal::new(Placement::Scratch).until(calls);
            let shadow = load::load::<T>(&folder, &pinned, options, goal.cancelled_by(&stop))?;
            let parity_percent = log.catalog.parity_percent;
            stored::write(&folder, draft.file, calls, shadow.resident, parity_percent)
        };
        let is_closing = || self.upkeep.closing.load(Relaxed);
        let watch = || _ = stop.fetch_or(is_closing() || backlog() > most_log, Relaxed);
        watch();
        let built = match options.background_threads {
            true => background::politely(&build, watch),
            false => build(),
        };
        drop(pinned);
        match built {
            Err(_) if is_closing() => Err(self.closed()),
            Err(_) if stop.load(Relaxed) => Ok(Shadowed::Outrun),
            built => self.publish(log, built?).map(|()| Shadowed::Published),
        }
    }
}

/// The same folder, whose reads fail once `stop` is set. Every long step of a shadow reads.
fn stoppable(folder: &Folder, stop: Arc<AtomicBool>) -> Folder {
    let meter = move |_| match stop.load(Relaxed) {
        true => Err(io::Error::other("the checkpoint was called off")),
        false => Ok(()),
    };
    Folder {
        disk: MeteredDisk::over(folder.disk.clone(), meter),
        ..folder.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use pronto_testkit::temp_dir;
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::Snapshots;
    use crate::handle::Wrapper;
    use crate::object::policy::Due;
    use crate::prelude::*;

    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Notes(Vec<String>);

    #[persistent]
    impl Notes {
        /// Only a shadow is slowed down.
        #[op(allow_nondeterminism)]
        fn add(&mut self, note: String, shadow_millis: u64) {
            if std::thread::current().name() == Some("pronto-shadow") {
                std::thread::sleep(Duration::from_millis(shadow_millis));
            }
            self.0.push(note);
        }
    }

    /// The state is too large to be checkpointed live as a matter of course.
    fn open(dir: &std::path::Path) -> PNotes {
        let store = Store::options().snapshots(Snapshots::Manual).open(dir);
        let notes: PNotes = store.unwrap().get_or_create("notes").unwrap();
        notes.add("x".repeat(1 << 20), 0).unwrap();
        notes.checkpoint().unwrap();
        notes
    }

    #[test]
    fn a_shadow_that_keeps_up_is_published() {
        let dir = temp_dir();
        let notes = open(dir.as_ref());
        notes.add("more".into(), 0).unwrap();
        let (core, log) = (&notes.object().core, notes.object().core.log().unwrap());
        let outcome = core.checkpoint_by_replay(log, 1 << 20);
        assert!(matches!(outcome, Ok(Shadowed::Published)));
        assert_eq!(log.catalog.manifest().checkpoint().calls, 2);
    }

    #[test]
    fn a_shadow_that_the_log_outruns_gives_way_to_a_checkpoint_of_the_live_state() {
        let dir = temp_dir();
        let notes = open(dir.as_ref());
        (0..1000).for_each(|_| notes.add("slow".into(), 20).unwrap());
        let (core, log) = (&notes.object().core, notes.object().core.log().unwrap());
        std::thread::scope(|scope| {
            let upkeep = scope.spawn(|| core.snapshot_in_background(log, Due::Checkpoint, 1 << 20));
            pronto_testkit::eventually("the shadow's cut", || log.durable() == 1001);
            std::thread::sleep(Duration::from_millis(50));
            notes.add("y".repeat(2 << 20), 0).unwrap();
            upkeep.join().unwrap().unwrap();
        });
        // The shadow would have stopped one call earlier.
        assert_eq!(log.catalog.manifest().checkpoint().calls, 1002);
        notes.verify().unwrap();
        assert!(core.sync().is_ok(), "giving up is no failure");
    }
}
