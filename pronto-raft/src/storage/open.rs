//! Creates a node's folder, and recovers one.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use pronto::replica::{Storable, write_whole};
use pronto_files::entropy::word as entropy;
use pronto_files::error::IoContext;
use pronto_files::journal::{
    self, Catalog, CheckpointRef, FileId, Folder, Log, LogReader, LoggedMethod, Manifest,
    MethodTable, Survey, checkpoint, slots,
};
use pronto_files::layout::Layout;
use pronto_files::scrub;
use pronto_files::storage::{Disk, Pace};

use super::Files;
use super::entries::{self, Window};
use super::record::{Record, Summary};
use crate::consensus::{Members, Position};
use crate::entry::{Body, OWN_METHODS};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::{schema, value};

/// The name of the store's one object.
const OBJECT: &str = "replica";

/// Where a node's files are.
pub struct Site {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub parity_percent: u8,
}

/// The start of a cluster: a checkpoint that holds one entry, which names one member.
///
/// That entry is in no log, so every other node starts from a copy of a checkpoint.
pub struct Founding<'s> {
    address: String,
    state: &'s dyn Storable,
}

impl<'s> Founding<'s> {
    pub fn new(address: String, state: &'s dyn Storable) -> Self {
        Self { address, state }
    }
}

impl Files {
    /// Opens the folder. A new one gets `founding`, or else a node that waits to be added.
    pub fn open(site: &Site, model: Model, founding: Option<Founding<'_>>) -> Result<Self> {
        let layout = Layout::create(site.disk.clone(), &site.path)?;
        let (lock, folder) = (layout.open_for_logging()?, layout.folder(OBJECT)?);
        let path = &layout.path;
        if !layout.has(&folder)? {
            if !layout.object_folders()?.is_empty() {
                return Err(Error::invalid(format!(
                    "{path:?} is an ordinary store; give the node a new folder, and pass the object's state to bootstrap"
                )));
            }
            layout.add(&folder, |draft| create(draft, site, &model, founding))?;
            layout.sync()?;
        } else if founding.is_some() {
            return Err(Error::invalid(format!(
                "{path:?} already holds a node; a cluster is bootstrapped once, and its nodes are restarted with start"
            )));
        }
        let found = slots::read(&folder)?;
        let record = Record::of(&found.manifest)?;
        (model.check_type)(OBJECT, &found.manifest.identity)?;
        let (window, survey) = survey(&folder, &found.manifest, &record, &model)?;
        let catalog = Catalog::new(folder, found.manifest, found.slots, site.parity_percent);
        catalog.assume(|manifest| manifest.identity = model.schema.identity.clone());
        scrub::take_over(
            &catalog,
            &survey,
            Some(catalog.manifest().checkpoint().file),
        )?;
        layout.update_marker();
        Ok(Self {
            log: Log::new(
                catalog,
                MethodTable::new(&Vec::from_iter(
                    model.table.iter().map(|it| it.logged(None)),
                )),
                Pace::Synced,
                window.end(),
            ),
            model,
            cluster: record.cluster.into(),
            record: record.into(),
            window: window.into(),
            history: ().into(),
            _lock: lock,
        })
    }
}

fn create(
    folder: &Folder,
    site: &Site,
    model: &Model,
    founding: Option<Founding<'_>>,
) -> pronto::Result<()> {
    let mut record = Record {
        id: entropy(),
        cluster: None,
        vote: None,
        summary: Summary::default(),
    };
    if let Some(Founding { address, .. }) = &founding {
        record.cluster = Some(entropy());
        record.summary.last = Some(Position::default());
        record.summary.members_since = record.summary.last;
        record.summary.members = Members::only(record.id, address.clone());
    }
    let write = |file| match founding {
        None => write_placeholder(folder, file, site.parity_percent),
        Some(it) => write_whole(folder, file, 1, it.state)?.finish(site.parity_percent),
    };
    journal::create(folder, model.schema.identity.clone(), write, |manifest| {
        manifest.replica = Some(record.to_bytes());
    })
}

/// A manifest always names a checkpoint, even before there is a state.
fn write_placeholder(
    folder: &Folder,
    file: FileId,
    parity_percent: u8,
) -> pronto::Result<CheckpointRef> {
    let mut writer = checkpoint::Writer::create(folder, file, 0)?;
    writer
        .write_all(&value::encode(&()))
        .doing("write", &folder.data_path(file))?;
    writer.finish(parity_percent)
}

/// Checks the checkpoint and the log after it, and changes no file.
fn survey(
    folder: &Folder,
    manifest: &Manifest,
    record: &Record,
    model: &Model,
) -> Result<(Window, Survey)> {
    let repair = checkpoint::Reader::open(folder, manifest.checkpoint())?.into_repair();
    let mut window = Window::after(record.summary.last_id());
    let mut reader = LogReader::new(folder, manifest, manifest.checkpoint().calls)?;
    let mut checked = None;
    while reader.advance()? {
        let (logged, entry) = (reader.entry(), entries::parse(reader.entry())?);
        if matches!(entry.body, Body::Calls(_))
            && checked.replace(logged.segment) != Some(logged.segment)
        {
            check_methods(logged.methods, model)?;
        }
        window.mark(reader.bookmark());
        window.push(entry);
    }
    let mut survey = reader.finish();
    survey.repairs.extend(repair);
    Ok((window, survey))
}

fn check_methods(logged: &[LoggedMethod], model: &Model) -> Result<()> {
    let logged = logged.iter().skip(OWN_METHODS.len());
    let logged = logged
        .map(|method| (method.name.clone(), method.fingerprint))
        .collect();
    match schema::difference(&logged, &model.schema.operations, "this build") {
        Some(difference) => Err(Error::ChangedMethods { difference }),
        None => Ok(()),
    }
}
