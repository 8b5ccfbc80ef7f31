//! The file of the running executable, which stays within reach when its path is given to another.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::OnceLock;
use std::{fs, io};

use pronto_files::image::BuildId;

use super::elf::{self, Executable};
use super::shelf::{Content, Shelf};
use super::{entry, family};

const PATH: &str = "/proc/self/exe";
/// As much as can be hashed while a store is opened.
const HEAD: u64 = 1 << 20;
/// Long work looks up after each piece of this size.
pub const PIECE: u64 = 1 << 20;

/// What is known of the executable.
pub struct Program {
    /// Its size, and the hash of its start.
    pub head: Content,
    /// Whether cargo made it where it is. Cargo replaces a file, and never writes into one.
    pub is_cargos: bool,
}

impl Program {
    /// `None` if it could not serve a later build.
    pub fn current() -> Option<&'static Self> {
        static CURRENT: OnceLock<Option<Program>> = OnceLock::new();
        if elf::is_privileged() || !entry::is_open() {
            return None;
        }
        if CURRENT.get().is_none() {
            // A failure, such as a lack of descriptors, is not remembered.
            _ = CURRENT.set(Self::inspect().ok()?);
        }
        CURRENT.get()?.as_ref()
    }

    fn inspect() -> io::Result<Option<Self>> {
        let file = open()?;
        let size = file.metadata()?.len();
        let mut head = vec![0; size.min(HEAD) as usize];
        file.read_exact_at(&mut head, 0)?;
        let is_fit = Executable::with_this_code()
            .is_some_and(|it| it.starts_with(&head) && !it.loads_from_its_folder());
        let is_output = |folder: &Path| folder.join(".cargo-lock").exists();
        let path = fs::read_link(PATH)?;
        Ok(current_family().filter(|_| is_fit).map(|family| Self {
            head: Content {
                family,
                size,
                hashed: head.len() as u64,
                hash: blake3::hash(&head),
            },
            is_cargos: path.ancestors().skip(1).take(2).any(is_output),
        }))
    }
}

pub fn current_family() -> Option<u32> {
    BuildId::current().map(|BuildId(id)| family(id as u64))
}

pub fn open() -> io::Result<fs::File> {
    fs::File::open(PATH)
}

/// Whether a link to `file` would pass the checks before a run.
pub fn can_be_linked(file: &fs::File) -> bool {
    file.metadata()
        .is_ok_and(|it| Shelf::is_fit_file(it.uid(), it.mode()))
}

/// Feeds `hasher` the bytes of `file` that it has not had, up to `end`, for as long as `goes_on`.
pub fn hash(
    hasher: &mut blake3::Hasher,
    file: &fs::File,
    end: u64,
    goes_on: impl Fn() -> io::Result<()>,
) -> io::Result<blake3::Hash> {
    let mut buffer = vec![0; 128 << 10];
    while hasher.count() < end {
        goes_on()?;
        let len = (end - hasher.count()).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..len], hasher.count())?;
        hasher.update(&buffer[..len]);
    }
    Ok(hasher.finalize())
}
