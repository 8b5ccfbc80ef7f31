//! The writer's view of the manifest: updates it, and deletes the files that nothing needs.
//!
//! A file is needed while it is a [`Draft`], or is named by the current manifest, by one that a
//! reader has [pinned](Catalog::pin), or by one that may be on the disk after a failed update.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::{FileId, Folder, Kind};
use super::manifest::Manifest;
use super::slots::Slots;
use crate::error::{IoContext, Result};

/// The manifest of an object that is open for writing.
#[derive(Debug)]
pub struct Catalog {
    /// Where the object is.
    pub folder: Folder,
    /// The parity that new files get.
    pub parity_percent: u8,
    /// Held through an update, while `books` is only ever held briefly.
    slots: Mutex<Slots>,
    books: Mutex<Books>,
}

#[derive(Debug)]
struct Books {
    current: Arc<Manifest>,
    generation: u64,
    next_number: u64,
    /// Manifests other than `current` that a crash might bring back.
    in_doubt: Vec<Arc<Manifest>>,
    /// How many drafts and pins need each file.
    users: BTreeMap<FileId, usize>,
}

impl Catalog {
    /// Takes over from the manifest that is on the disk.
    pub fn new(folder: Folder, manifest: Manifest, slots: Slots, parity_percent: u8) -> Self {
        let books = Books {
            generation: manifest.generation,
            next_number: manifest
                .files()
                .map(|file| file.number + 1)
                .max()
                .unwrap_or(1),
            current: Arc::new(manifest),
            in_doubt: Vec::new(),
            users: BTreeMap::new(),
        };
        Self {
            folder,
            parity_percent,
            slots: Mutex::new(slots),
            books: Mutex::new(books),
        }
    }

    /// Makes the manifest that was taken over durable. That comes before anything relies on it,
    /// and before any file is deleted.
    pub fn secure(&self) -> Result<()> {
        self.slots.lock().secure(&self.folder)
    }

    /// The current manifest. Its files may be deleted at any time: see [`Catalog::pin`].
    pub fn manifest(&self) -> Arc<Manifest> {
        self.books.lock().current.clone()
    }

    /// The current manifest, with its files kept for as long as the pin lives.
    pub fn pin(&self) -> Pin<'_> {
        let mut books = self.books.lock();
        let manifest = books.current.clone();
        manifest
            .files()
            .for_each(|file| *books.users.entry(file).or_default() += 1);
        Pin {
            catalog: self,
            manifest,
        }
    }

    /// Names a new file. It is deleted with the draft, unless a manifest has taken it by then.
    pub fn draft(&self, kind: Kind) -> Draft<'_> {
        let mut books = self.books.lock();
        let file = FileId {
            number: books.next_number,
            salt: crate::entropy::word(),
            kind,
        };
        books.next_number += 1;
        books.users.insert(file, 1);
        Draft {
            catalog: self,
            file,
        }
    }

    /// Makes an edited manifest durable. The files it adds must be synced, names included.
    pub fn update(&self, edit: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut slots = self.slots.lock();
        let next = self.edited(edit);
        let outcome = slots.write(&self.folder, &next);
        let mut books = self.books.lock();
        if outcome.is_ok() {
            books.current = next;
            books.in_doubt.clear();
        } else {
            books.in_doubt.push(next);
        }
        outcome
    }

    /// Edits the manifest in memory alone. The next update carries the edit to the disk.
    pub fn assume(&self, edit: impl FnOnce(&mut Manifest)) {
        let _updates = self.slots.lock();
        let next = self.edited(edit);
        let mut books = self.books.lock();
        let on_disk = std::mem::replace(&mut books.current, next);
        books.in_doubt.push(on_disk);
    }

    fn edited(&self, edit: impl FnOnce(&mut Manifest)) -> Arc<Manifest> {
        let mut next = Manifest::clone(&self.manifest());
        edit(&mut next);
        let mut books = self.books.lock();
        books.generation += 1;
        next.generation = books.generation;
        Arc::new(next)
    }

    /// Whether a pin or a draft needs `file`.
    pub fn is_in_use(&self, file: FileId) -> bool {
        self.books.lock().users.contains_key(&file)
    }

    /// Deletes every data file that nothing needs.
    pub fn sweep(&self) -> Result<()> {
        let Folder { disk, path, .. } = &self.folder;
        // Listing first: a file made after the listing cannot be mistaken for an old one.
        let names = disk.list(path).doing("list", path)?;
        let needed: BTreeSet<String> = self.books.lock().needed().map(FileId::stem).collect();
        for name in names.iter().filter_map(|name| name.to_str()) {
            if Folder::stem_of(name).is_some_and(|stem| !needed.contains(stem)) {
                let path = path.join(name);
                match disk.remove(&path).doing("remove", &path) {
                    Err(error) if !error.is_missing_file() => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn release(&self, files: impl Iterator<Item = FileId>) {
        let mut books = self.books.lock();
        let mut freed = BTreeSet::new();
        for file in files {
            let users = books.users.remove(&file).unwrap_or(1) - 1;
            if users > 0 {
                books.users.insert(file, users);
            } else {
                freed.insert(file);
            }
        }
        books.needed().for_each(|file| _ = freed.remove(&file));
        drop(books);
        // Only space is at stake, and the next sweep tries again.
        if !freed.is_empty()
            && let Err(error) = self.sweep()
        {
            tracing::warn!(object = self.folder.object, %error, "could not delete an old file");
        }
    }
}

impl Books {
    fn needed(&self) -> impl Iterator<Item = FileId> {
        let manifests = self.in_doubt.iter().chain([&self.current]);
        manifests
            .flat_map(|manifest| manifest.files())
            .chain(self.users.keys().copied())
    }
}

/// A manifest whose files stay on the disk.
#[derive(Debug)]
pub struct Pin<'a> {
    catalog: &'a Catalog,
    manifest: Arc<Manifest>,
}

impl Deref for Pin<'_> {
    type Target = Manifest;

    fn deref(&self) -> &Manifest {
        &self.manifest
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.catalog.release(self.manifest.files());
    }
}

/// A file that is being written.
#[derive(Debug)]
pub struct Draft<'a> {
    catalog: &'a Catalog,
    /// Its identity.
    pub file: FileId,
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.catalog.release([self.file].into_iter());
    }
}
