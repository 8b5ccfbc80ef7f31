//! A disk on which a store has a size, as it would on a volume of its own.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{Access, Disk, File, Layer, Layered, Mapping, Pace, Room};

/// A file counts in whole blocks of this size.
const BLOCK: u64 = 4096;

/// A layer that counts the bytes of all files, and refuses more than it has.
pub struct Budget {
    account: Arc<Account>,
    files: Mutex<BTreeMap<PathBuf, Arc<Charge>>>,
    aside: Charge,
}

struct Account {
    limit: u64,
    used: AtomicU64,
}

/// The bytes of one file, which count until it has neither a name nor a descriptor.
struct Charge {
    account: Arc<Account>,
    bytes: Mutex<u64>,
}

impl Charge {
    fn new(account: &Arc<Account>) -> Self {
        let (account, bytes) = (account.clone(), 0.into());
        Self { account, bytes }
    }

    fn set(&self, size: u64) {
        let (size, mut bytes) = (size.next_multiple_of(BLOCK), self.bytes.lock());
        let change = size.wrapping_sub(std::mem::replace(&mut *bytes, size));
        self.account.used.fetch_add(change, Relaxed);
    }

    fn raise(&self, size: u64) -> io::Result<()> {
        let Account { limit, used } = &*self.account;
        let mut bytes = self.bytes.lock();
        let size = size.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX);
        let more = size.saturating_sub(*bytes);
        let add = |used: u64| used.checked_add(more).filter(|sum| sum <= limit);
        if more > 0 && used.fetch_update(Relaxed, Relaxed, add).is_err() {
            let message = format!("No space left in the store's disk_budget of {limit} bytes");
            return Err(io::Error::new(ErrorKind::StorageFull, message));
        }
        *bytes += more;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl Budget {
    /// `disk`, with `limit` bytes for the files in `folders` and for all that are made through it.
    pub fn over(disk: Arc<dyn Disk>, folders: &[PathBuf], limit: u64) -> io::Result<Arc<dyn Disk>> {
        let used = 0.into();
        let account = Arc::new(Account { limit, used });
        let budget = Self {
            aside: Charge::new(&account),
            account,
            files: Mutex::default(),
        };
        (folders.iter()).try_for_each(|folder| budget.count(&*disk, folder))?;
        Ok(Layered::stack(disk, budget))
    }

    /// Charges for what is at `path` already.
    fn count(&self, disk: &dyn Disk, path: &Path) -> io::Result<()> {
        match disk.list(path) {
            Ok(names) => (names.iter()).try_for_each(|name| self.count(disk, &path.join(name))),
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                let size = disk.open(path, Access::Read).and_then(|file| file.size());
                size.map(|size| self.charge(path).set(size))
                    .or_else(unless_foreign)
            }
            Err(error) => unless_foreign(error),
        }
    }

    fn charge(&self, path: &Path) -> Arc<Charge> {
        let mut files = self.files.lock();
        let new = || Arc::new(Charge::new(&self.account));
        files.entry(path.to_owned()).or_insert_with(new).clone()
    }

    /// Forgets the names of the files at and under `path`.
    fn take(&self, path: &Path) -> Vec<(PathBuf, Arc<Charge>)> {
        let mut files = self.files.lock();
        let names = files.range(path.to_owned()..).map(|(name, _)| name.clone());
        let names = Vec::from_iter(names.take_while(|name| name.starts_with(path)));
        Vec::from_iter(names.iter().filter_map(|name| files.remove_entry(name)))
    }
}

/// What the store may not read is not its own, like a broken link or a socket.
fn unless_foreign(error: io::Error) -> io::Result<()> {
    use ErrorKind::{InvalidInput, NotFound, PermissionDenied};
    let is_foreign = matches!(error.kind(), PermissionDenied | NotFound | InvalidInput)
        || matches!(error.raw_os_error(), Some(libc::ELOOP | libc::ENXIO));
    if is_foreign { Ok(()) } else { Err(error) }
}

impl Layer for Budget {
    fn open(&self, below: &dyn Disk, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let file = below.open(path, access)?;
        if access == Access::Read {
            return Ok(file);
        }
        let charge = self.charge(path);
        if access == Access::Create {
            charge.set(0);
        }
        Ok(Box::new(Charged { file, charge }))
    }

    fn rename(&self, below: &dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
        below.rename(from, to)?;
        for (name, charge) in self.take(from) {
            let rest = name.components().skip(from.components().count());
            let name = to.components().chain(rest).collect();
            self.files.lock().insert(name, charge);
        }
        Ok(())
    }

    fn remove(&self, below: &dyn Disk, path: &Path) -> io::Result<()> {
        let outcome = below.remove(path);
        self.take(path);
        outcome.inspect_err(|_| _ = self.count(below, path))
    }

    fn set_aside(&self, _: &dyn Disk, bytes: u64) {
        // The sizes come from names, which anyone can make up.
        self.aside.set(bytes.min(u64::MAX / 4));
    }

    fn room(&self, below: &dyn Disk, dir: &Path) -> io::Result<Room> {
        let Account { limit, used } = &*self.account;
        let room = below.room(dir).unwrap_or(Room::UNLIMITED);
        let free = room.free.min(limit.saturating_sub(used.load(Relaxed)));
        Ok(Room { free, ..room })
    }
}

struct Charged {
    file: Box<dyn File>,
    charge: Arc<Charge>,
}

impl Charged {
    /// Runs `change`, after which the file has at least `size` bytes.
    fn grow(&self, size: u64, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.charge.raise(size)?;
        change().inspect_err(|_| _ = self.file.size().map(|size| self.charge.set(size)))
    }
}

impl File for Charged {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let end = offset.saturating_add(bytes.len() as u64);
        self.grow(end, || self.file.write_at(bytes, offset))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.grow(size, || self.file.truncate(size))?;
        self.charge.set(size);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.grow(size, || self.file.allocate(size))
    }

    #[track_caller]
    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn map(&self, size: usize, pace: Pace) -> io::Result<Box<dyn Mapping>> {
        self.file.map(size, pace)
    }

    fn forget_cached(&self) {
        self.file.forget_cached();
    }
}
