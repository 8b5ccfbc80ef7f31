//! Performs each act of a script on the real store, and records what its outcome promises.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use pronto::{Durability, Error, Handle, Logging};
use pronto_testkit::sim::Action;
use xxhash_rust::xxh3::xxh3_64;

use crate::book::{LAST_LINE, MEANWHILE, Method, PBook, PTome, Pen, Tome, with};
use crate::model::{Backup, NAMES, State};
use crate::run::{BACKUP, Run, STORE};
use crate::script::{Act, Call};
use crate::tap::Cause;

/// A call that was made inside something else.
struct Inner {
    line: pronto::Result<u64>,
    /// How many crash states had been drawn when it returned.
    wrecks: usize,
}

impl Run {
    pub fn perform(&mut self, act: Act) -> Result<()> {
        match act {
            Act::Use(object) => self.object = object,
            Act::Open => self.open_all()?,
            Act::Do(method, len) => self.call(&[Call(method, len)])?,
            Act::Batch(calls) => self.call(&calls)?,
            Act::Overlap(outer, inner) => self.overlap(outer, inner)?,
            Act::Sync => {
                self.store()?.sync()?;
                self.all_synced();
            }
            Act::Background => self.background()?,
            Act::BusyBackground => self.busy_background()?,
            Act::Snapshot => self.save(|pen| with!(pen, handle => handle.snapshot()))?,
            Act::Checkpoint => self.save(|pen| with!(pen, handle => handle.checkpoint()))?,
            Act::Remove => self.remove()?,
            Act::Migrate => self.migrate()?,
            Act::Upgrade => self.upgrade()?,
            Act::Backup => self.backup()?,
            Act::Peek => self.peek()?,
            Act::Close => self.close()?,
            Act::Drop => self.drop_store(),
            Act::Kill => self.restart(Cause::Kill),
            Act::PowerCut => self.restart(Cause::PowerCut),
            Act::Break(action, spared) => self.tap.lock().breaking = Some((action, spared)),
            Act::Rot => self.rot()?,
        }
        Ok(())
    }

    fn open_all(&mut self) -> Result<()> {
        let is_fresh = self.pens.iter().all(Option::is_none);
        (0..NAMES.len()).try_for_each(|object| self.open(object).map(drop))?;
        // A recovery repairs and protects all that it reads, which without images is everything.
        let reads_all = self.setup.keep_calls == 0
            && self
                .pens
                .iter()
                .flatten()
                .all(|pen| pen.stats().image_bytes == 0);
        self.promise(|model| {
            model.has_damage &= model.had_fault || model.has_cached_repair || !reads_all;
            model.is_protected |= is_fresh && reads_all;
        });
        Ok(())
    }

    /// The current object, created if there is none.
    fn pen(&mut self) -> Result<Pen> {
        if let Some(pen) = self.open(self.object)? {
            return Ok(pen);
        }
        self.allow(State::Book(Vec::new()));
        let pen = Pen::Book(self.store()?.get_or_create(NAMES[self.object])?);
        self.adopt(self.object, Some(pen.clone()))?;
        Ok(pen)
    }

    fn allow(&mut self, state: State) {
        self.model.is_protected = false;
        self.model.objects[self.object].allow(state);
    }

    fn allow_lines(&mut self, lines: &[u64]) {
        self.allow(self.model.objects[self.object].newest().with(lines));
    }

    fn text(&mut self, len: usize) -> Vec<u8> {
        let mut text = self.rng.u64(..).to_le_bytes().repeat(len / 8 + 1);
        text.truncate(len);
        text
    }

    /// Makes one call, or several as a batch.
    fn call(&mut self, calls: &[Call]) -> Result<()> {
        let pen = self.pen()?;
        let texts: Vec<_> = calls.iter().map(|call| self.text(call.1)).collect();
        let (before, mut lines) = (pen.stats().calls, Vec::new());
        let mut make_all = || {
            calls.iter().zip(&texts).try_for_each(|(call, text)| {
                let outcome = pen.call(call.0, text);
                lines.push(LAST_LINE.get());
                outcome
            })
        };
        let outcome = if calls.len() == 1 {
            MEANWHILE.set(Some(Box::new(self.wait_for_logger())));
            make_all()
        } else {
            with!(&pen, handle => handle.batch(|_| make_all()))
        };
        MEANWHILE.take();
        let panics = calls.iter().any(|call| call.0 == Method::Blot);
        match (&outcome, pen.stats().calls - before) {
            (Ok(()) | Err(Error::SyncFailed { .. }), 1) if !panics => self.allow_lines(&lines),
            (Err(_), 0) => {}
            (_, logged) => bail!("{outcome:?}, with {logged} entries logged"),
        }
        self.acknowledge(&pen, outcome.is_ok());
        match outcome {
            Err(Error::Panicked { .. }) if panics => Ok(()),
            other => Ok(other?),
        }
    }

    /// Holds an operation until the logger has fenced its arguments. The worker would else often
    /// take the job back, and then its own fence would hide a missing one.
    fn wait_for_logger(&self) -> impl FnOnce() + use<> {
        let has_logger = self.setup.logging == Logging::Async
            && thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        let (tap, steps) = (self.tap.clone(), self.tap.lock().trace.len());
        move || {
            let deadline = Instant::now() + Duration::from_millis(20);
            let is_staged = || {
                let trace = &tap.lock().trace[steps..];
                let opens_segment = trace.contains(&Action::Map);
                let fences = trace
                    .iter()
                    .filter(|&&action| action == Action::Fence)
                    .count();
                fences > usize::from(opens_segment)
            };
            while has_logger && !is_staged() && Instant::now() < deadline {
                thread::sleep(Duration::from_micros(50));
            }
        }
    }

    fn acknowledge(&mut self, pen: &Pen, succeeded: bool) {
        let (stats, object) = (pen.stats(), self.object);
        let waits = self.setup.calls_are_durable();
        let unsynced = if waits && succeeded {
            0
        } else {
            stats.calls - stats.synced_calls
        };
        self.promise(|model| model.objects[object].sync_but(unsynced as usize));
    }

    /// Has another thread make a whole call inside the next operation that this one runs.
    fn call_meanwhile(&mut self, pen: &Pen, len: usize) -> mpsc::Receiver<Inner> {
        let (text, pen, wait) = (self.text(len), pen.clone(), self.wait_for_logger());
        let ((sender, receiver), tap) = (mpsc::channel(), self.tap.clone());
        let call = move || pen.call(Method::Share, &text).map(|()| xxh3_64(&text));
        MEANWHILE.set(Some(Box::new(move || {
            wait();
            let line = thread::spawn(call).join().unwrap();
            let wrecks = tap.lock().wrecks.len();
            sender.send(Inner { line, wrecks }).unwrap();
        })));
        receiver
    }

    /// The crash states drawn after the inner call returned must hold it.
    fn acknowledge_inner(&mut self, inner: Inner) -> Result<()> {
        self.allow_lines(&[inner.line?]);
        let (later, object, waits) = (
            self.tap.lock().wrecks.split_off(inner.wrecks),
            self.object,
            self.setup.calls_are_durable(),
        );
        self.promise(|model| match waits {
            true => model.objects[object].sync_but(0),
            false => model.objects[object].acknowledge(),
        });
        self.tap.lock().wrecks = later;
        Ok(())
    }

    fn overlap(&mut self, outer: usize, inner: usize) -> Result<()> {
        // After a fault the inner call would wait to run alone, and the outer one for it.
        if self.promise(|model| model.had_fault) || self.tap.lock().is_armed() {
            return self.call(&[Call(Method::Share, outer)]);
        }
        let (pen, text) = (self.pen()?, self.text(outer));
        let inner = self.call_meanwhile(&pen, inner);
        pen.call(Method::Share, &text)?;
        self.acknowledge_inner(inner.try_recv()?)?;
        self.allow_lines(&[xxh3_64(&text)]);
        self.acknowledge(&pen, true);
        Ok(())
    }

    fn busy_background(&mut self) -> Result<()> {
        let pen = self.pen()?;
        let (inner, checkpoints) = (self.call_meanwhile(&pen, 30), pen.stats().checkpoints);
        self.store()?.run_background();
        MEANWHILE.take();
        self.acknowledge_inner(inner.try_recv()?)?;
        ensure!(
            pen.stats().checkpoints > checkpoints,
            "no checkpoint was written"
        );
        self.acknowledge(&pen, true);
        Ok(())
    }

    fn background(&mut self) -> Result<()> {
        self.store()?.run_background();
        if !self.promise(|model| model.had_fault) {
            self.all_synced();
        }
        Ok(())
    }

    /// Records that every open object was synced and protected.
    fn all_synced(&mut self) {
        let is_all_open = self.is_all_open();
        let open = self.pens.each_ref().map(Option::is_some);
        self.promise(|model| {
            let histories = model.objects.iter_mut().zip(open).filter(|(_, open)| *open);
            histories.for_each(|(history, _)| history.sync_but(0));
            model.is_protected |= is_all_open;
        });
    }

    fn save(&mut self, save: impl FnOnce(&Pen) -> pronto::Result<()>) -> Result<()> {
        save(&self.pen()?)?;
        self.durable();
        Ok(())
    }

    fn durable(&mut self) {
        let object = self.object;
        self.promise(|model| model.objects[object].sync_but(0));
    }

    fn remove(&mut self) -> Result<()> {
        let store = self.store()?;
        self.allow(State::Absent);
        self.pens[self.object] = None;
        store.remove_object(NAMES[self.object])?;
        self.durable();
        Ok(())
    }

    /// What a migration would make of the current object, if that is certain.
    fn migrated(&self) -> Option<State> {
        match self.model.objects[self.object].visible() {
            [only] => only.migrated(),
            _ => None,
        }
    }

    fn migrate(&mut self) -> Result<()> {
        let (Some(migrated), store) = (self.migrated(), self.store()?) else {
            return Ok(());
        };
        self.allow(migrated);
        self.pens[self.object] = None;
        ensure!(store.migrate::<PBook, PTome>(NAMES[self.object], Tome::from)?);
        self.durable();
        Ok(())
    }

    fn upgrade(&mut self) -> Result<()> {
        let Some(migrated) = self.migrated() else {
            return Ok(());
        };
        self.restart(Cause::Kill);
        let store = self.store()?;
        self.allow(migrated);
        self.adopt(
            self.object,
            Some(Pen::Tome(store.get_object(NAMES[self.object])?)),
        )
    }

    fn backup(&mut self) -> Result<()> {
        if self.model.backup.is_some() {
            return Ok(());
        }
        let (store, objects) = (self.store()?, self.model.objects.clone());
        self.model.backup = Some(Backup {
            objects: objects.clone(),
            is_finished: false,
        });
        store.backup(BACKUP)?;
        self.promise(|model| {
            model.backup = Some(Backup {
                objects,
                is_finished: true,
            })
        });
        Ok(())
    }

    fn peek(&mut self) -> Result<()> {
        let (object, _writer) = (self.object, self.pen()?);
        let options = self.setup.options(&self.disk).durability(Durability::Power);
        let reader = Pen::open(&options.read_only(true).open(STORE)?, NAMES[object])?;
        let state = reader.map_or(Ok(State::Absent), |pen| pen.state())?;
        self.promise(|model| model.objects[object].found(&state))?;
        // A reader cannot make up for a sync that failed.
        if !self.model.had_fault {
            self.durable();
        }
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        let outcome = self.store()?.close();
        if outcome.is_ok() {
            self.all_synced();
        }
        self.forget_store();
        Ok(outcome?)
    }

    fn drop_store(&mut self) {
        let open = self.pens.each_ref().map(Option::is_some);
        self.forget_store();
        self.promise(|model| {
            for (history, _) in model.objects.iter_mut().zip(open).filter(|(_, open)| *open) {
                if !model.had_fault {
                    history.sync_but(0);
                }
            }
        });
    }

    fn rot(&mut self) -> Result<()> {
        self.open_all()?;
        self.close()?;
        let mut files = self.disk.files();
        files.retain(|(path, _)| {
            !path.starts_with(BACKUP) && path.extension().is_some_and(|it| it == "checkpoint")
        });
        // One flip at a time is always within the parity's reach.
        if let Some((path, len)) = self.rng.choice(files).filter(|_| !self.model.has_damage) {
            self.promise(|model| {
                model.has_damage = true;
                model.is_protected = false;
            });
            self.disk
                .flip_bit(&path, self.rng.u64(..(len * 8).max(1)))
                .ok();
        }
        Ok(())
    }
}
