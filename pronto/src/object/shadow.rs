//! Checkpoints that stop no writer: a shadow copy is built from the last checkpoint and the log.
//!
//! That repeats all of the writers' work, so it runs at a low priority, on the CPU time that they
//! leave. It can take long, and so is called off when something more urgent waits behind it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::load::{self, Goal, Placement};
use super::{Core, stored};
use crate::background;
use crate::error::{Error, IoContext, Result};
use crate::journal::folder::{Folder, Kind};
use crate::journal::log::Log;
use crate::state::Root;
use crate::storage::MeteredDisk;

impl<T: Root> Core<T> {
    /// It is no failure to be called off. The checkpoint then stays due.
    pub(super) fn checkpoint_by_replay(&self, log: &Log) -> Result<()> {
        self.runtime.is_overrun.store(false, Relaxed);
        let manifest = log.catalog.manifest();
        let backlog = log.bytes_after(manifest.checkpoint().calls);
        // Stopping at a fresh image keeps that image usable.
        let image = manifest.image.map(|image| image.calls);
        let calls = image
            .filter(|&calls| log.bytes_after(calls) * 2 < backlog)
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
        let watch = || _ = stop.fetch_or(self.has_more_urgent_work(log), Relaxed);
        let built = match options.background_threads {
            true => background::politely(build, watch).doing("checkpoint", &folder.path)?,
            false => build(),
        };
        drop(pinned);
        match built {
            Err(Error::Closed { .. } | Error::Io { .. }) if stop.load(Relaxed) => Ok(()),
            built => self.publish(log, built?),
        }
    }

    fn has_more_urgent_work(&self, log: &Log) -> bool {
        let upkeep = &self.upkeep;
        let flags = [
            &upkeep.closing,
            &upkeep.checkpoint_is_asked,
            &self.runtime.is_overrun,
        ];
        flags.iter().any(|flag| flag.load(Relaxed)) || log.failure().is_some()
    }
}

/// The same folder, whose reads fail once `stop` is set.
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

    use parking_lot::Mutex;
    use pronto_testkit::{eventually, temp_dir};
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::Snapshots;
    use crate::handle::Wrapper;
    use crate::prelude::*;

    /// The notes that shadows have reached.
    static SHADOWED: Mutex<Vec<String>> = Mutex::new(Vec::new());

    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Notes(Vec<String>);

    #[persistent]
    impl Notes {
        /// Only a shadow is slowed down.
        #[op(allow_nondeterminism)]
        fn add(&mut self, note: String, shadow_millis: u64) {
            if std::thread::current().name() == Some("pronto-shadow") {
                SHADOWED.lock().push(note.clone());
                std::thread::sleep(Duration::from_millis(shadow_millis));
            }
            self.0.push(note);
        }
    }

    fn open(dir: &std::path::Path) -> PNotes {
        let store = Store::options().snapshots(Snapshots::Manual).open(dir);
        let notes: PNotes = store.unwrap().get_or_create("notes").unwrap();
        notes.add("first".into(), 0).unwrap();
        notes.checkpoint().unwrap();
        notes
    }

    /// Runs a shadow that takes 20 s unless `meanwhile` calls it off, and gives the checkpoint then.
    fn checkpoint_after(meanwhile: impl FnOnce(&PNotes)) -> u64 {
        let dir = temp_dir();
        let notes = open(dir.as_ref());
        let name = format!("{:?}", std::thread::current().id());
        (0..1000).for_each(|_| notes.add(name.clone(), 20).unwrap());
        let (core, log) = (&notes.object().core, notes.object().core.log().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let _turn = core.take_turn().unwrap();
                core.checkpoint_by_replay(log).unwrap();
            });
            eventually("the shadow", || SHADOWED.lock().contains(&name));
            notes.add("late".into(), 0).unwrap();
            meanwhile(&notes);
        });
        notes.verify().unwrap();
        core.sync().expect("being called off is no failure");
        log.catalog.manifest().checkpoint().calls
    }

    #[test]
    fn a_shadow_that_is_left_alone_is_published() {
        let dir = temp_dir();
        let notes = open(dir.as_ref());
        notes.add("more".into(), 0).unwrap();
        let (core, log) = (&notes.object().core, notes.object().core.log().unwrap());
        core.checkpoint_by_replay(log).unwrap();
        assert_eq!(log.catalog.manifest().checkpoint().calls, 2);
    }

    #[test]
    fn a_shadow_is_called_off_when_a_log_of_the_store_overruns() {
        let overrun = |notes: &PNotes| notes.object().core.runtime.is_overrun.store(true, Relaxed);
        assert_eq!(checkpoint_after(overrun), 1);
    }

    #[test]
    fn a_shadow_gives_way_to_a_checkpoint_that_is_asked_for() {
        let checkpoint = |notes: &PNotes| {
            let before = notes.stats().checkpoints;
            notes.checkpoint().unwrap();
            assert_eq!(notes.stats().checkpoints, before + 1);
        };
        assert_eq!(checkpoint_after(checkpoint), 1002);
    }
}
