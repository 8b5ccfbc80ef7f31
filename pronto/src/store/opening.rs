//! Opens a store: checks its options, takes its folder and starts its threads.

use std::path::Path;
use std::sync::Arc;

use pronto_files::error::{Error, IoContext, Result};
use pronto_files::layout::Layout;
use pronto_files::storage::{Budget, Disk, MemoryDisk};

use super::Store;
use super::registry::Registry;
use crate::background::Background;
use crate::fork::Opener;
use crate::kept::Keeper;
use crate::logger::{Loggers, Logging};
use crate::operation::frame;
use crate::options::Options;
use crate::runtime::Runtime;

impl Options {
    /// Opens the store in the folder `dir`, creating it if the folder is empty or missing.
    pub fn open(&self, dir: impl AsRef<Path>) -> Result<Store> {
        self.open_on(self.disk.clone(), dir.as_ref())
    }

    /// Opens a new store that lives in memory alone, for tests. It runs the same code as any other.
    pub fn open_in_memory(&self) -> Result<Store> {
        self.open_on(Arc::new(MemoryDisk::default()), Path::new("/memory"))
    }

    fn open_on(&self, disk: Arc<dyn Disk>, dir: &Path) -> Result<Store> {
        frame::refuse_nested()?;
        self.validate()?;
        let layout = match self.read_only {
            true => Layout::open(disk, dir)?,
            false => Layout::create(disk, dir)?,
        };
        let lock = match self.read_only {
            true => layout.open_read_only().map(|()| None)?,
            false => Some(layout.open_for_logging()?),
        };
        if self.flush_on_failure && !self.read_only {
            crate::failure::listen().doing("listen for signals for", dir)?;
        }
        let layout = self.budgeted(layout)?;
        let loggers = Loggers::new(self.logging, self.pin_workers);
        let runtime = Runtime {
            options: Options {
                found_this_build: Keeper::has_this_build(&layout),
                ..self.clone()
            },
            opener: Opener::current().doing("open", dir)?,
            loggers,
            background: Background::default(),
            reserve: Default::default(),
        };
        let registry = Registry::new(layout, runtime, self.disk.clone(), lock);
        if self.background_threads && !self.read_only {
            registry
                .runtime
                .background
                .start()
                .and_then(|()| registry.scrubber.start())
                .doing("start the threads of", dir)?;
            registry.keeper.start();
        }
        Ok(Store(Arc::new(registry)))
    }

    fn validate(&self) -> Result<()> {
        let reason = match self {
            Self {
                parity_percent: percent @ 101..,
                ..
            } => format!("parity_percent takes 0 to 100, not {percent}"),
            Self {
                logging: Logging::Shared(0),
                ..
            } => "Logging::Shared needs at least one thread".to_owned(),
            Self { scrub_rate: 0, .. } => "scrub_rate must be more than 0".to_owned(),
            Self {
                scrub_every: Some(interval),
                ..
            } if interval.is_zero() || self.read_only => {
                "scrub_every needs an interval above 0, and a store that is not read-only"
                    .to_owned()
            }
            _ => return Ok(()),
        };
        Err(Error::invalid_input(reason))
    }

    /// Holds a store that is locked to the budget, if there is one.
    fn budgeted(&self, layout: Layout) -> Result<Layout> {
        let Some(limit) = self.disk_budget.filter(|_| !self.read_only) else {
            return Ok(layout);
        };
        let folders = Vec::from_iter(layout.object_folders()?.into_iter().map(|it| it.path));
        let disk = Budget::over(layout.disk, &folders, limit).doing("measure", &layout.path)?;
        Ok(Layout { disk, ..layout })
    }
}
