//! Scrubs a store, on demand or on a thread of its own, at a limited rate.
//!
//! The thread does not hold the store, so dropping the last handle still closes it at once.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Finding, Live, Mender, OpenObjects, Outcome, Part};
use crate::error::{Error, IoContext, Result};
use crate::journal::folder::Folder;
use crate::journal::held;
use crate::layout::Layout;
use crate::storage::MeteredDisk;

/// What a scrub found. No call was lost with any of these files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The bytes that it read while looking. Data is read twice: by its checksums and by its parity.
    pub bytes_read: u64,
    /// The files that were damaged or missing, and are whole again.
    pub repaired: Vec<PathBuf>,
    /// The damaged files that were given up: those of an image, and those of an open object that a
    /// checkpoint from memory has replaced.
    pub discarded: Vec<PathBuf>,
}

/// When and how a store is scrubbed.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The time between scrubs that nobody asks for.
    pub every: Option<Duration>,
    /// Whether those also verify the open objects.
    pub verifies: bool,
    /// The most bytes that are read in a second.
    pub rate: u64,
    /// The parity that new sidecars get.
    pub parity_percent: u8,
}

/// Lets sleepers and readers know that the store is closing.
#[derive(Default)]
struct Stop {
    is_set: Mutex<bool>,
    changed: Condvar,
}

impl Stop {
    /// Sleeps for `span`. Fails at once if the store closes.
    fn sleep(&self, span: Duration) -> io::Result<()> {
        let mut is_set = self.is_set.lock();
        if !span.is_zero() {
            self.changed.wait_while_for(&mut is_set, |it| !*it, span);
        }
        match *is_set {
            true => Err(io::Error::other("the store is closing")),
            false => Ok(()),
        }
    }
}

/// A store's scrubs.
pub struct Scrubber {
    layout: Layout,
    objects: Box<dyn OpenObjects>,
    plan: Plan,
    stop: Arc<Stop>,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// The first failure of a scheduled scrub that no open object has on record.
    trouble: Mutex<Option<Error>>,
}

/// One scrub of the whole store.
struct Pass<'a> {
    scrubber: &'a Scrubber,
    report: ScrubReport,
    /// Hears of each failure, with the object that it is about if that is open.
    fail: &'a mut dyn FnMut(Option<&dyn Live>, Error),
}

impl Scrubber {
    /// Nothing runs until it is started or asked.
    pub fn new(layout: Layout, objects: Box<dyn OpenObjects>, plan: Plan) -> Arc<Self> {
        Arc::new(Self {
            layout,
            objects,
            plan,
            stop: Arc::default(),
            thread: Mutex::default(),
            trouble: Mutex::default(),
        })
    }

    /// Starts the thread, if the plan has an interval.
    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        let Some(interval) = self.plan.every else {
            return Ok(());
        };
        let this = self.clone();
        let serve = move || {
            // A program that restarts more often than it scrubs would otherwise never scrub.
            let mut wait = interval / 1024 * (crate::entropy::word() % 1024) as u32;
            while this.stop.sleep(wait).is_ok() {
                this.scrub_unattended();
                wait = interval;
            }
        };
        let thread = Builder::new().name("pronto-scrub".into()).spawn(serve)?;
        *self.thread.lock() = Some(thread);
        Ok(())
    }

    /// Ends every scrub at its next read, and waits for the thread.
    pub fn stop(&self) {
        *self.stop.is_set.lock() = true;
        self.stop.changed.notify_all();
        let thread = self.thread.lock().take();
        if let Some(thread) = thread.filter(|it| it.thread().id() != std::thread::current().id()) {
            _ = thread.join();
        }
    }

    /// Returns, once, a failure of a scheduled scrub.
    pub fn take_trouble(&self) -> Result<()> {
        self.trouble.lock().take().map_or(Ok(()), Err)
    }

    /// Scrubs everything, and then returns the first failure if there was one.
    pub fn scrub(&self) -> Result<ScrubReport> {
        let mut first = None;
        let report = self.pass(&mut |_, error| _ = first.get_or_insert(error))?;
        first.map_or(Ok(report), Err)
    }

    fn scrub_unattended(&self) {
        _ = self.pass(&mut |object, error| match object {
            Some(object) => object.note(error),
            None => _ = self.trouble.lock().get_or_insert(error),
        });
        let names = self.plan.verifies.then(|| self.objects.names());
        let objects = names.into_iter().flatten();
        objects
            .filter_map(|name| self.objects.live(&name))
            .for_each(|object| self.verify(object));
    }

    /// A replay ends at its next call when the store closes, unless it waits for the closing thread.
    fn verify(&self, object: Arc<dyn Live>) {
        const PATIENCE: Duration = Duration::from_secs(1);
        let mut closed = None;
        let mut gives_up = || {
            self.check().is_err() && closed.get_or_insert_with(Instant::now).elapsed() > PATIENCE
        };
        if let Err(error) = object
            .verify_aside(&mut gives_up)
            .doing("verify", &self.layout.path)
        {
            self.trouble.lock().get_or_insert(error);
        }
    }

    /// Fails only if the store closes.
    fn pass(&self, fail: &mut dyn FnMut(Option<&dyn Live>, Error)) -> Result<ScrubReport> {
        let bytes_read = Arc::new(AtomicU64::new(0));
        let paced = self.paced(bytes_read.clone());
        let mut pass = Pass {
            scrubber: self,
            report: ScrubReport::default(),
            fail,
        };
        let marker = self.layout.restore_marker();
        let folders = marker.and_then(|restored| {
            pass.report.repaired.extend(restored);
            paced.object_folders()
        });
        match folders {
            Ok(folders) => folders.into_iter().for_each(|folder| pass.object(folder)),
            Err(error) => pass.failed(None, error),
        }
        self.check()?;
        pass.report.bytes_read = bytes_read.load(Relaxed);
        tracing::info!(path = ?self.layout.path, report = ?pass.report, "scrubbed");
        Ok(pass.report)
    }

    fn check(&self) -> Result<()> {
        self.stop.sleep(Duration::ZERO).map_err(|_| Error::Closed {
            path: self.layout.path.clone(),
        })
    }

    /// The store, on a disk that keeps to the rate.
    fn paced(&self, total: Arc<AtomicU64>) -> Layout {
        /// Time that was lost elsewhere is made up for only this far, so bursts are short.
        const SLACK: Duration = Duration::from_millis(10);
        let (stop, rate) = (self.stop.clone(), self.plan.rate);
        let (start, due) = (Instant::now(), Mutex::new(Duration::ZERO));
        let meter = move |bytes: u64| {
            total.fetch_add(bytes, Relaxed);
            let (now, mut due) = (start.elapsed(), due.lock());
            *due = now.saturating_sub(SLACK).max(*due)
                + Duration::from_secs_f64(bytes as f64 / rate as f64);
            stop.sleep(due.saturating_sub(now))
        };
        Layout {
            disk: MeteredDisk::over(self.layout.disk.clone(), meter),
            path: self.layout.path.clone(),
        }
    }

    /// The name of the object in `folder`. Memory may know it when the disk does not.
    fn name_of(&self, folder: &Folder) -> Result<String> {
        let is_it =
            |name: &String| (self.layout.folder(name)).is_ok_and(|it| it.path == folder.path);
        let known = self.objects.names().into_iter().find(is_it);
        known.map_or_else(|| Ok(held::current(folder)?.name), Ok)
    }

    /// Holds the object still, so it runs at full speed.
    fn mend(&self, folder: &Folder, part: Part) -> Result<Vec<Finding>> {
        let stop = self.stop.clone();
        let disk = MeteredDisk::over(self.layout.disk.clone(), move |_| {
            stop.sleep(Duration::ZERO)
        });
        let folder = Folder {
            disk,
            ..folder.clone()
        };
        self.objects.hold(&folder.object, &|| {
            self.check()?;
            let object = self.objects.live(&folder.object);
            let live = object.as_deref().and_then(|it| Some((it, it.log()?)));
            // The object may have been removed and made anew since the first look.
            let part = match part {
                Part::Tail(_) => Part::Tail(live.map_or(0, |(_, log)| log.committed())),
                other => other,
            };
            let mender = Mender {
                folder: &folder,
                live,
                parity_percent: self.plan.parity_percent,
            };
            match self.layout.has(&folder)? {
                true => mender.mend(part),
                false => Ok(Vec::new()),
            }
        })
    }
}

impl Pass<'_> {
    fn object(&mut self, mut folder: Folder) {
        let scrubber = self.scrubber;
        let outcome = scrubber.name_of(&folder).and_then(|name| {
            folder.object = name;
            let open = scrubber.objects.live(&folder.object);
            let calls = open.and_then(|object| Some(object.log()?.committed()));
            super::walk(&folder, calls.unwrap_or(0), |part, _| {
                for Finding { path, outcome } in scrubber.mend(&folder, part)? {
                    self.record(&folder.object, path, outcome);
                }
                Ok(())
            })
        });
        if let Err(error) = outcome
            && !matches!(scrubber.layout.has(&folder), Ok(false))
        {
            self.failed(Some(&folder.object), error);
        }
    }

    fn record(&mut self, object: &str, path: PathBuf, outcome: Outcome) {
        let list = match outcome {
            Outcome::Lost(error) => return self.failed(Some(object), error),
            Outcome::Repairable => return,
            Outcome::Repaired => &mut self.report.repaired,
            Outcome::Dropped | Outcome::Replaced => &mut self.report.discarded,
        };
        tracing::warn!(object, ?path, ?outcome, "a scrub found damage");
        list.push(path);
    }

    fn failed(&mut self, object: Option<&str>, error: Error) {
        if self.scrubber.check().is_ok() {
            tracing::error!(object, %error, "a scrub failed");
            let open = object.and_then(|name| self.scrubber.objects.live(name));
            (self.fail)(open.as_deref(), error);
        }
    }
}
