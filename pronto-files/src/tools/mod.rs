//! What the `pronto` command does to a store's files, without the types of its objects.
//!
//! Only [`Files::repair`] changes them or takes the lock. All else is safe beside a live writer.

mod history;
mod reconstruct;
mod salvage;
mod summary;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::history::{Argument, Calls, Checkpoint, LoggedCall, State};
pub use self::salvage::{Hint, Salvaged};
pub use self::summary::{Snapshot, Summary};
use crate::error::{Error, IoContext, Result};
use crate::journal::folder::Folder;
use crate::journal::held;
use crate::journal::manifest::Manifest;
use crate::layout::Layout;
use crate::parity;
use crate::scrub::{self, Mender};
pub use crate::scrub::{Finding, Outcome};
use crate::storage::{Access, Disk, MeteredDisk, OsDisk};

/// The files of a store that exists.
#[derive(Debug)]
pub struct Files {
    layout: Layout,
    /// Where copies go.
    outside: Arc<dyn Disk>,
}

/// The files of one object.
#[derive(Debug)]
pub struct ObjectFiles {
    folder: Folder,
    layout: Layout,
}

/// What a check or a repair has to say about an object, or about the store's own marker.
#[derive(Debug)]
pub struct Checked {
    /// The object's name.
    pub object: Option<String>,
    /// The damaged files.
    pub findings: Vec<Finding>,
    /// Why some of it could not be looked at, or not be mended.
    pub failure: Option<Error>,
}

impl Files {
    /// Checks that `dir` is a store. `on_read` hears the length of each read from then on.
    pub fn open(dir: &Path, on_read: impl Fn(u64) + Send + Sync + 'static) -> Result<Self> {
        let disk = MeteredDisk::over(Arc::new(OsDisk), move |bytes| {
            on_read(bytes);
            Ok(())
        });
        Self::open_on(disk, dir)
    }

    /// Checks that `dir` on `disk` is a store.
    pub fn open_on(disk: Arc<dyn Disk>, dir: &Path) -> Result<Self> {
        let layout = Layout::open(disk.clone(), dir)?;
        layout.open_read_only()?;
        Ok(Self {
            layout,
            outside: disk,
        })
    }

    /// The process that has the store open for writing, if it can be seen.
    pub fn writer(&self) -> Option<u32> {
        self.layout.disk.holder(&self.layout.path)
    }

    /// Every object, sorted by name. One whose manifests are lost goes by the name of its folder.
    pub fn objects(&self) -> Result<Vec<ObjectFiles>> {
        let mut folders = self.layout.object_folders()?;
        for folder in &mut folders {
            if let Ok(manifest) = held::current(folder) {
                folder.object = manifest.name;
            }
        }
        folders.sort_by(|a, b| a.object.cmp(&b.object));
        Ok(folders.into_iter().map(|it| self.files_in(it)).collect())
    }

    fn files_in(&self, folder: Folder) -> ObjectFiles {
        let layout = self.layout.clone();
        ObjectFiles { folder, layout }
    }

    /// The object `name`.
    pub fn object(&self, name: &str) -> Result<ObjectFiles> {
        let folder = self.layout.folder(name)?;
        match self.layout.has(&folder)? {
            true => Ok(self.files_in(folder)),
            false => Err(Error::NotFound {
                object: folder.object,
            }),
        }
    }

    /// Looks for damage in every file.
    pub fn check(&self) -> Result<Vec<Checked>> {
        let marker = self.layout.missing_marker()?;
        self.walk(marker, Outcome::Repairable, |_, _, found| Ok(found))
    }

    /// Takes the writer's lock, and mends all that can be mended.
    pub fn repair(&self) -> Result<Vec<Checked>> {
        let marker = self.layout.missing_marker()?;
        let _lock = self.layout.open_for_writing()?;
        self.walk(marker, Outcome::Repaired, |object, part, _| {
            let mender = Mender {
                folder: &object.folder,
                live: None,
                parity_percent: or_default(object.parity_percent()),
            };
            mender.mend(part)
        })
    }

    fn walk(
        &self,
        marker: Option<PathBuf>,
        outcome: Outcome,
        treat: impl Fn(&ObjectFiles, scrub::Part, Vec<Finding>) -> Result<Vec<Finding>>,
    ) -> Result<Vec<Checked>> {
        let mut all = Vec::from_iter(marker.map(|path| Checked {
            object: None,
            findings: vec![Finding { path, outcome }],
            failure: None,
        }));
        for object in self.objects()? {
            let mut findings = Vec::new();
            let walked = scrub::walk(&object.folder, 0, |part, found| {
                treat(&object, part, found).map(|found| findings.extend(found))
            });
            if !object.is_removed() {
                all.push(Checked {
                    object: Some(object.folder.object),
                    findings,
                    failure: walked.err(),
                });
            }
        }
        Ok(all)
    }

    /// As `Store::backup`, with the most parity that any object has.
    pub fn backup(&self, dir: &Path) -> Result<()> {
        self.refuse_inside(dir)?;
        let objects = self.objects()?;
        let percent = objects.iter().filter_map(ObjectFiles::parity_percent).max();
        let target = Layout::create(self.outside.clone(), dir)?;
        target.create_whole(|| {
            objects.iter().try_for_each(|object| {
                (self.layout).copy_object(&object.folder, &target, or_default(percent))
            })
        })
    }

    /// A copy inside the store would change the store.
    fn refuse_inside(&self, dir: &Path) -> Result<()> {
        let target = std::path::absolute(dir).doing("resolve", dir)?;
        let real = |path: &Path| path.canonicalize().ok();
        match target
            .ancestors()
            .find_map(real)
            .zip(real(&self.layout.path))
        {
            Some((existing, store)) if existing.starts_with(&store) => Err(Error::NotAStore {
                path: target,
                reason: "it is inside the store that is being copied".to_owned(),
            }),
            _ => Ok(()),
        }
    }
}

impl ObjectFiles {
    /// The object's name.
    pub fn name(&self) -> &str {
        &self.folder.object
    }

    /// Whether a writer has removed it since it was listed.
    pub fn is_removed(&self) -> bool {
        matches!(self.layout.has(&self.folder), Ok(false))
    }

    /// The length of all its files. Those that cannot be opened count as empty.
    pub fn stored_bytes(&self) -> u64 {
        bytes_in(&*self.folder.disk, &self.folder.path)
            + bytes_in(&*self.folder.disk, &self.folder.images_path())
    }

    fn parity_percent(&self) -> Option<u8> {
        parity_percent(&self.folder, &held::current(&self.folder).ok()?)
    }
}

/// The setting of an object's newest sidecar that can be read.
fn parity_percent(folder: &Folder, manifest: &Manifest) -> Option<u8> {
    let mut files: Vec<_> = manifest.files().collect();
    files.sort();
    files.into_iter().rev().find_map(|file| {
        let sidecar = folder.open_if_present(&folder.sidecar_path(file)).ok()??;
        parity::percent(&*sidecar, file.salt).ok()?
    })
}

fn or_default(parity_percent: Option<u8>) -> u8 {
    parity_percent.unwrap_or(parity::USUAL_PERCENT)
}

fn bytes_in(disk: &dyn Disk, dir: &Path) -> u64 {
    let size = |name| disk.open(&dir.join(name), Access::Read)?.size();
    let names = disk.list(dir).unwrap_or_default();
    names.into_iter().flat_map(size).sum()
}
