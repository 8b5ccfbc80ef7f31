//! A small store whose writer was killed, with a checkpoint, a sealed segment and an open one.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Once};

use pronto::prelude::*;
use pronto::{Error, Logging, Options};
use pronto_files::journal::Folder;
use pronto_files::journal::Manifest;
use pronto_files::journal::slots;
use pronto_files::storage::{Access, Disk, MemoryDisk};
use pronto_testkit::sim::{Device, SimDisk};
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

/// Parity would take most of the time, and undo the edits. It has a target of its own.
fn options(disk: &(impl Disk + Clone)) -> Options {
    Store::options()
        .logging(Logging::Sync)
        .parity_percent(0)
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

fn read(disk: &dyn Disk, path: &Path) -> Vec<u8> {
    let file = disk.open(path, Access::Read).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}

/// The store as plain bytes, which are much quicker to copy than a simulated disk.
struct Original {
    files: Vec<(PathBuf, Vec<u8>)>,
    folder: Folder,
    manifest: Manifest,
}

static ORIGINAL: LazyLock<Original> = LazyLock::new(|| {
    let disk = killed_store().unwrap();
    let paths = disk.files().into_iter().map(|(path, _)| path);
    let files = Vec::from_iter(paths.map(|path| (path.clone(), read(&disk, &path))));
    let manifest = files.iter().find(|(path, _)| path.ends_with("manifest-a"));
    let folder = Folder {
        path: manifest.unwrap().0.parent().unwrap().to_owned(),
        disk: Arc::new(disk),
        object: OBJECT.to_owned(),
    };
    Original {
        manifest: slots::read(&folder).unwrap().manifest,
        files,
        folder,
    }
});

/// A copy of the store, to be spoilt.
pub struct Sample {
    disk: MemoryDisk,
    /// The object's folder.
    pub folder: Folder,
    /// Its manifest.
    pub manifest: Manifest,
}

impl Sample {
    /// A fresh copy.
    pub fn copy() -> Self {
        let (disk, mut folder) = (MemoryDisk::default(), ORIGINAL.folder.clone());
        folder.disk = Arc::new(disk.clone());
        disk.create_dir(STORE.as_ref()).unwrap();
        disk.create_dir(&folder.path).unwrap();
        let manifest = ORIGINAL.manifest.clone();
        let copy = Self {
            disk,
            folder,
            manifest,
        };
        for (path, bytes) in &ORIGINAL.files {
            copy.write(path, bytes);
        }
        copy
    }

    /// The bytes of a file.
    pub fn read(&self, path: &Path) -> Vec<u8> {
        read(&self.disk, path)
    }

    /// Replaces a file.
    pub fn write(&self, path: &Path, bytes: &[u8]) {
        let file = self.disk.open(path, Access::Create).unwrap();
        file.allocate(bytes.len() as u64).unwrap();
        file.write_at(bytes, 0).unwrap();
    }

    /// Recovers the object and goes on with it, as far as that works.
    pub fn recover(&self) {
        static IS_SOUND: Once = Once::new();
        IS_SOUND.call_once(|| Self::copy().go_on().expect("the sample opens unspoilt"));
        let outcome = self.go_on();
        // A panic under the user's own code is caught, and would else go unseen.
        assert!(
            !matches!(outcome, Err(Error::Panicked { .. })),
            "{outcome:?}"
        );
    }

    fn go_on(&self) -> pronto::Result<()> {
        let store = options(&self.disk).open(STORE).unwrap();
        let state: PState = store.get_object(OBJECT)?;
        state.stats();
        state.draw("more", Shape::Dot)?;
        store.run_background();
        store.close()
    }
}
