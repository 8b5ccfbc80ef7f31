//! A small store whose writer was killed, with a checkpoint, a sealed segment and an open one.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use pronto_files::journal::folder::Folder;
use pronto_files::journal::manifest::Manifest;
use pronto_files::journal::slots;
use pronto_testkit::sim::{Device, SimDisk};
use pronto_files::storage::{Access, Disk};
use pronto::prelude::*;
use pronto::{Error, Logging, Options};
use serde::{Deserialize, Serialize};

const STORE: &str = "/store";
const OBJECT: &str = "sample";

#[derive(Clone, Serialize, Deserialize, Persistent)]
enum Shape {
    Dot,
    Line(i128, f32),
    Group { name: char, parts: Vec<Shape> },
}

#[derive(Clone, Serialize, Deserialize, Persistent)]
#[serde(untagged)]
enum Loose {
    Number(u64),
    List(Vec<Loose>),
}

/// A state that takes most of the decoder's paths.
#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct State {
    shapes: BTreeMap<String, Shape>,
    bytes: Vec<u8>,
    maybe: Option<Option<()>>,
    loose: Vec<Loose>,
}

#[persistent]
impl State {
    fn draw(&mut self, name: &str, shape: Shape) {
        self.shapes.insert(name.to_owned(), shape);
    }

    fn note(&mut self, bytes: &[u8], loose: Loose) {
        self.bytes = bytes.to_vec();
        self.maybe = pronto::random().is_multiple_of(2).then_some(None);
        self.loose.push(loose);
    }
}

fn options(disk: &SimDisk) -> Options {
    Store::options()
        .logging(Logging::Sync)
        .simulated(disk.clone())
}

fn make_calls(state: &PState) -> pronto::Result<()> {
    let parts = vec![Shape::Dot, Shape::Line(-1 << 70, 0.5)];
    state.draw("group", Shape::Group { name: 'é', parts })?;
    state.batch(|state| {
        state.note(b"bytes", Loose::List(vec![Loose::Number(7)]))?;
        state.draw("dot", Shape::Dot)
    })
}

fn killed_store() -> pronto::Result<SimDisk> {
    let disk = SimDisk::new(Device::Block, 0);
    let state: PState = options(&disk).open(STORE)?.get_or_create(OBJECT)?;
    make_calls(&state)?;
    state.checkpoint()?;
    make_calls(&state)?;
    let disk = disk.process_kill();
    let state: PState = options(&disk).open(STORE)?.get_object(OBJECT)?;
    make_calls(&state)?;
    Ok(disk.process_kill())
}

/// A copy of the store, to be spoilt.
pub struct Sample {
    disk: SimDisk,
    /// The object's folder.
    pub folder: Folder,
    /// Its manifest.
    pub manifest: Manifest,
}

impl Sample {
    /// A fresh copy.
    pub fn copy() -> Self {
        static ORIGINAL: LazyLock<SimDisk> = LazyLock::new(|| killed_store().unwrap());
        let disk = ORIGINAL.process_kill();
        let (manifest, _) = disk
            .files()
            .into_iter()
            .find(|(path, _)| path.ends_with("manifest-a"))
            .unwrap();
        let folder = Folder {
            disk: Arc::new(disk.clone()),
            path: manifest.parent().unwrap().to_owned(),
            object: OBJECT.to_owned(),
        };
        Self {
            manifest: slots::read(&folder).unwrap().manifest,
            disk,
            folder,
        }
    }

    /// The bytes of a file.
    pub fn read(&self, path: &Path) -> Vec<u8> {
        let file = self.disk.open(path, Access::Read).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        bytes
    }

    /// Replaces a file.
    pub fn write(&self, path: &Path, bytes: &[u8]) {
        self.disk
            .open(path, Access::Create)
            .unwrap()
            .write_at(bytes, 0)
            .unwrap();
    }

    /// Recovers the object and goes on with it, as far as that works.
    pub fn recover(&self) {
        let store = options(&self.disk).open(STORE).unwrap();
        let outcome = store.get_object::<PState>(OBJECT).and_then(|state| {
            state.stats();
            state.draw("more", Shape::Dot)?;
            store.run_background();
            store.close()
        });
        // A panic under the user's own code is caught, and would else go unseen.
        assert!(
            !matches!(outcome, Err(Error::Panicked { .. })),
            "{outcome:?}"
        );
    }
}
