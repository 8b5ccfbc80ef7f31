//! One process on a simulated disk, with the model of what it has been promised.
//!
//! The model is widened by what is in flight, and narrowed only through [`Run::promise`]. So each
//! crash state is judged by the promises that had been made when it was drawn.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use pronto::{Error, Recovery, Store};
use pronto_files::image;
use pronto_testkit::sim::{Device, Fault, SimDisk};

use crate::book::Pen;
use crate::model::{Model, NAMES, State};
use crate::script::{Act, Setup};
use crate::tap::{Cause, Draw, Tap, Wreck};

pub const STORE: &str = "/data/store";
pub const BACKUP: &str = "/data/backup";

/// A crash state, and what it must hold.
pub struct Crash {
    pub wreck: Wreck,
    pub model: Model,
    pub setup: Setup,
}

pub struct Run {
    pub disk: SimDisk,
    pub setup: Setup,
    pub model: Model,
    pub rng: Rng,
    pub tap: Arc<Mutex<Tap>>,
    pub crashes: Vec<Crash>,
    pub recoveries: Vec<Recovery>,
    pub store: Option<Store>,
    pub pens: [Option<Pen>; NAMES.len()],
    /// The object that acts are about.
    pub object: usize,
    /// Whether the disk has a limit, so that any write may be refused.
    pub is_cramped: bool,
    /// Whether the next `sync()` or `close()` may return an earlier failure.
    pub may_owe_error: bool,
}

impl Run {
    pub fn new(setup: Setup, draw: Draw, seed: u64) -> Self {
        Self::on(
            SimDisk::new(setup.device, seed),
            setup,
            Model::default(),
            draw,
            seed,
        )
    }

    pub fn on(disk: SimDisk, setup: Setup, model: Model, draw: Draw, seed: u64) -> Self {
        let tap = Tap::new(draw, seed);
        Tap::attach(&tap, &disk);
        Self {
            disk,
            setup,
            model,
            rng: Rng::with_seed(!seed),
            tap,
            crashes: Vec::new(),
            recoveries: Vec::new(),
            store: None,
            pens: Default::default(),
            object: 0,
            is_cramped: false,
            may_owe_error: false,
        }
    }

    pub fn play(&mut self, acts: &[Act]) -> Result<()> {
        acts.iter().enumerate().try_for_each(|(number, &act)| {
            self.attempt(act)
                .with_context(|| format!("in act {number}, {act:?}"))
        })
    }

    /// Performs `act`, which may fail only for a fault, and compares memory with the model.
    fn attempt(&mut self, act: Act) -> Result<()> {
        let (failures, owed) = (self.failures(), self.may_owe_error);
        let outcome = self.perform(act);
        let was_struck = self.failures() > failures || self.is_cramped;
        self.may_owe_error |= was_struck;
        let collects = matches!(act, Act::Sync | Act::Close | Act::Migrate | Act::Rot);
        if let Err(error) = outcome {
            let is_io = error.downcast_ref().and_then(Error::io_kind).is_some();
            // Parity that cannot be read repairs nothing.
            let is_stuck = self.model.has_damage
                && matches!(error.downcast_ref(), Some(Error::Damaged { .. }));
            if !(is_io || is_stuck) || !(was_struck || (owed && collects)) {
                return Err(error);
            }
        }
        self.promise(|_| {});
        self.compare_memory()?;
        let mut tap = self.tap.lock();
        if tap.draw != Draw::Nothing {
            tap.crash(&self.disk, None);
        }
        drop(tap);
        // Persistent memory has no unsynced calls, so only one in flight leaves bytes to trim.
        self.model.is_tidy = self.setup.device == Device::Pmem && self.is_all_open();
        self.promise(|model| model.is_tidy = false);
        Ok(())
    }

    fn compare_memory(&mut self) -> Result<()> {
        for (pen, history) in self.pens.iter().zip(&self.model.objects) {
            let failures = self.failures();
            match pen.as_ref().map(Pen::state) {
                None | Some(Err(Error::SyncFailed { .. })) => {}
                Some(Err(_)) if self.failures() > failures => {}
                Some(state) => {
                    let (state, logged) = (state?, history.newest());
                    ensure!(
                        state == *logged,
                        "memory has {state:x?}, the log {logged:x?}"
                    );
                }
            }
        }
        Ok(())
    }

    fn failures(&self) -> u64 {
        self.tap.lock().failures
    }

    pub fn is_all_open(&self) -> bool {
        let mut objects = self.pens.iter().zip(&self.model.objects);
        objects.all(|(pen, history)| pen.is_some() || history.visible() == [State::Absent])
    }

    /// Files the crash states drawn so far, and then narrows the model.
    pub fn promise<R>(&mut self, narrow: impl FnOnce(&mut Model) -> R) -> R {
        self.model.had_fault |= self.failures() > 0 || self.is_cramped;
        for wreck in self.tap.lock().wrecks.drain(..) {
            let (mut model, setup) = (self.model.clone(), self.setup);
            if wreck.cause == Cause::PowerCut {
                model.lose_power();
            }
            model.is_tidy &= wreck.before.is_none();
            model.is_protected &= wreck.before.is_none() && !model.had_fault;
            self.crashes.push(Crash {
                wreck,
                model,
                setup,
            });
        }
        narrow(&mut self.model)
    }

    pub fn store(&mut self) -> Result<Store> {
        let store = match self.store.take() {
            Some(store) => store,
            None => self.setup.options(&self.disk).open(STORE)?,
        };
        Ok(self.store.insert(store).clone())
    }

    /// Opens an object if it exists, and checks what it holds.
    pub fn open(&mut self, object: usize) -> Result<Option<Pen>> {
        if self.pens[object].is_none() {
            let pen = Pen::open(&self.store()?, NAMES[object])?;
            self.adopt(object, pen)
                .with_context(|| format!("in {:?}", NAMES[object]))?;
        }
        Ok(self.pens[object].clone())
    }

    /// Takes over an object that was just opened. Whatever it shows is durable from now on.
    pub fn adopt(&mut self, object: usize, pen: Option<Pen>) -> Result<()> {
        let state = pen.as_ref().map_or(Ok(State::Absent), Pen::state)?;
        self.promise(|model| {
            model.objects[object].found(&state)?;
            // A removal that failed at its sync shows, and yet may be undone.
            if pen.is_some() || !model.had_fault {
                model.objects[object].sync_but(0);
            }
            anyhow::Ok(())
        })?;
        if let Some(pen) = &pen {
            let recovery = pen.recovery();
            self.judge(&recovery)?;
            self.recoveries.push(recovery);
        }
        self.pens[object] = pen;
        Ok(())
    }

    fn judge(&self, recovery: &Recovery) -> Result<()> {
        let Model {
            has_damage,
            had_fault,
            is_tidy,
            ..
        } = self.model;
        // A read that fails with `EIO` is a bad block, and is mended as one.
        ensure!(
            has_damage || self.failures() > 0 || recovery.repaired == 0,
            "no damage, yet {recovery:?}"
        );
        // An open on a full disk leaves a torn tail for the next one to trim again.
        ensure!(
            has_damage || had_fault || !is_tidy || recovery.trimmed_bytes == 0,
            "idle, yet {recovery:?}"
        );
        ensure!(recovery.divergence.is_none(), "{recovery:?}");
        // These two are no doubts about the image's files.
        let excuses = [image::Error::DiedLoading, image::Error::AddressTaken];
        if let Some(reason) = &recovery.image_passed_over
            && !(has_damage || had_fault || excuses.iter().any(|it| it.to_string() == *reason))
        {
            bail!("a published image was not whole: {reason}");
        }
        Ok(())
    }

    /// Ends the process without a close, and goes on with the disk that `cause` leaves.
    pub fn restart(&mut self, cause: Cause) {
        self.promise(|model| {
            if cause == Cause::PowerCut {
                model.lose_power();
            }
        });
        let next = cause.strike(&self.disk);
        self.abandon();
        Tap::attach(&self.tap, &next);
        self.disk = next;
    }

    /// Frees the store. With every step failing, its drop is quick.
    fn abandon(&mut self) {
        self.disk.clear_hook();
        self.disk.fail_from(0, Fault::Io);
        self.forget_store();
    }

    pub fn forget_store(&mut self) {
        (self.pens, self.store, self.may_owe_error) = Default::default();
    }

    /// Ends the run, which frees the addresses of its heaps for the images in its crash states.
    pub fn into_crashes(mut self) -> Vec<Crash> {
        std::mem::take(&mut self.crashes)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.abandon();
    }
}
