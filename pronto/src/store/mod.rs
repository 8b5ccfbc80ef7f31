//! A store: a folder of named objects, and the way to their handles.

mod opening;
mod registry;
mod seats;
mod tenants;

use std::any::Any;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

use pronto_files::error::{Error, Problem, Result};
use pronto_files::journal::{Folder, held};
use pronto_files::layout::Layout;
use pronto_files::scrub::ScrubReport;

use self::registry::Registry;
use self::seats::Seat;
use crate::handle::Handle;
use crate::object::recovery::{self, Memory};
use crate::object::{Closing, Core, Object};
use crate::operation::frame;
use crate::options::Options;
use crate::state::{self, Root};

/// A folder of named persistent objects.
///
/// It is cheap to clone. It stays open, and locked against a second writer, until
/// [`close`](Store::close) is called or its last clone and handle are dropped. A drop syncs every
/// object and checkpoints the small ones, but cannot return an error.
///
/// A store is the folder that was opened, not its path. It goes along if the folder is moved, and
/// its calls start to fail if the folder is deleted.
///
/// ```
/// use pronto::prelude::*;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
/// struct Counter(u64);
///
/// #[persistent]
/// impl Counter {
///     fn add(&mut self, amount: u64) {
///         self.0 += amount;
///     }
/// }
///
/// # let dir = tempfile::tempdir().unwrap();
/// let store = Store::open(&dir)?;
/// store.get_or_create::<PCounter>("hits")?.add(2)?;
/// store.close()?;
///
/// let hits: PCounter = Store::open(&dir)?.get_object("hits")?;
/// assert_eq!(hits.read()?.0, 2);
/// # Ok::<(), pronto::Error>(())
/// ```
#[derive(Clone)]
pub struct Store(Arc<Registry>);

// A panic in a constructor or a conversion leaves the store as it was.
impl UnwindSafe for Store {}
impl RefUnwindSafe for Store {}

impl Store {
    /// Opens the store in the folder `dir` with the default [`Options`], creating it if the folder
    /// is empty or missing.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(dir)
    }

    /// Opens a new store that lives in memory alone, for tests.
    pub fn in_memory() -> Result<Self> {
        Self::options().open_in_memory()
    }

    /// The default options, to change and then [`open`](Options::open) with.
    pub fn options() -> Options {
        Options::default()
    }

    /// The object `name`, recovered on first use. Different objects can be recovered in parallel.
    pub fn get_object<H: Handle>(&self, name: &str) -> Result<H> {
        self.get(name, None::<fn() -> H::State>)
    }

    /// The object `name`, created with its type's default if there is none.
    ///
    /// A name is any text of 1 to 255 bytes.
    pub fn get_or_create<H: Handle<State: Default>>(&self, name: &str) -> Result<H> {
        self.get(name, Some(H::State::default))
    }

    /// The object `name`, created from `init` if there is none. What `init` returns is stored, so
    /// it need not be deterministic.
    pub fn get_or_create_with<H: Handle>(
        &self,
        name: &str,
        init: impl FnOnce() -> H::State,
    ) -> Result<H> {
        self.get(name, Some(init))
    }

    fn get<H: Handle>(&self, name: &str, init: Option<impl FnOnce() -> H::State>) -> Result<H> {
        let folder = self.0.layout.folder(name)?;
        let core = self.0.with_seat(name, |seat| match seat.get() {
            Some(object) => (object as Arc<dyn Any + Send + Sync>)
                .downcast()
                .or_else(|_| mistyped(&folder)),
            None => self.recover(seat, folder, init),
        })?;
        Ok(H::wrap(Object {
            core,
            store: self.0.clone(),
        }))
    }

    fn recover<T: Root>(
        &self,
        seat: &Seat,
        folder: Folder,
        init: Option<impl FnOnce() -> T>,
    ) -> Result<Arc<Core<T>>> {
        let Registry {
            layout,
            runtime,
            commons,
            keeper,
            ..
        } = &*self.0;
        let is_new = !layout.has(&folder)?;
        if is_new {
            let init = init.ok_or_else(|| {
                Problem::NotFound {
                    object: folder.object.clone(),
                }
                .into_error()
            })?;
            self.0.check_writable()?;
            let state = init();
            layout.add(&folder, |draft| {
                recovery::create(draft, &runtime.options, state)
            })?;
        }
        let core = if runtime.options.read_only {
            Core::new(Memory::open_read_only(runtime, folder, None)?, commons)
        } else {
            // Also for an object that exists: an earlier attempt may have failed right here.
            layout.sync()?;
            let opened = Core::open(runtime, commons, folder.clone(), is_new);
            keeper.note_open(&folder);
            opened.inspect(|_| layout.update_marker())?
        };
        seat.set(core.clone());
        Ok(core)
    }

    /// A read-only copy of the object `name` as it was after its call number `call`.
    ///
    /// Calls count from 1, as in [`Stats::calls`](crate::Stats::calls). The kept log reaches back
    /// to the last checkpoint, or further with [`Options::keep_calls`].
    pub fn get_object_at<H: Handle>(&self, name: &str, call: u64) -> Result<H> {
        let folder = self.0.layout.folder(name)?;
        let memory = self
            .0
            .with_seat(name, |_| match self.0.layout.has(&folder)? {
                true => Memory::open_read_only(&self.0.runtime, folder, Some(call)),
                false => Err(Problem::NotFound {
                    object: folder.object,
                }
                .into_error()),
            })?;
        Ok(H::wrap(Object {
            core: Core::new(memory, &self.0.commons),
            store: self.0.clone(),
        }))
    }

    /// Converts the object `name` if it is stored as the type of `Old`, and returns whether it was.
    ///
    /// Call it before opening the object, on every start: it does nothing to an object of another
    /// type, or to none. The log is replayed on the old type first, and a crash leaves either type
    /// whole. Handles of the old type return errors afterwards.
    ///
    /// A root type of your own can do the same with `#[persistent(from = ..)]`. This is for those
    /// that you cannot annotate, such as a ready-made collection whose values have changed.
    pub fn migrate<Old: Handle, New: Handle>(
        &self,
        name: &str,
        convert: impl FnOnce(Old::State) -> New::State,
    ) -> Result<bool> {
        self.0.check_writable()?;
        if recovery::check_type::<Old::State>(name, &state::identity::<New::State>()).is_ok() {
            let reason = "the two types of a migration are stored alike, so it would run on every start; \
                          give the one that changed a new #[persistent(version = ..)]";
            return Err(Problem::InvalidInput {
                reason: reason.to_owned(),
            }
            .into_error());
        }
        let folder = self.0.layout.folder(name)?;
        self.0.with_seat(name, |seat| {
            if !self.0.layout.has(&folder)? {
                return Ok(false);
            }
            if let Some(log) = seat.get().as_ref().and_then(|object| object.log())
                && recovery::check_type::<Old::State>(name, &log.catalog.manifest().identity)
                    .is_err()
            {
                return Ok(false);
            }
            seat.close(Closing::Dropped)?;
            let migration = recovery::migrate(&folder, &self.0.runtime.options, convert)?;
            Ok(migration
                .inspect(|_| self.0.layout.update_marker())
                .is_some())
        })
    }

    /// Deletes the object `name` and its files, and returns whether there was one. Its handles
    /// return errors afterwards.
    pub fn remove_object(&self, name: &str) -> Result<bool> {
        self.0.check_writable()?;
        let folder = self.0.layout.folder(name)?;
        self.0.with_seat(name, |seat| {
            if let Err(error @ Error::Deadlock { .. }) = seat.close(Closing::Discard) {
                return Err(error);
            }
            let exists = self.0.layout.has(&folder)?;
            // Also without one: an earlier removal may have failed at its sync.
            if exists {
                self.0.layout.delete(&folder)
            } else {
                self.0.layout.sync()
            }
            .map(|()| exists)
        })
    }

    /// The names of the store's objects, sorted.
    pub fn objects(&self) -> Result<Vec<String>> {
        self.0.check()?;
        let mut names = Vec::new();
        for folder in self.0.layout.object_folders()? {
            match held::current(&folder) {
                Ok(manifest) => names.push(manifest.name),
                Err(error) if self.0.layout.has(&folder)? => return Err(error),
                Err(_removed_meanwhile) => {}
            }
        }
        names.sort();
        Ok(names)
    }

    /// Makes every call so far survive a power cut. It also returns, once, a failure of background
    /// work since the last time.
    pub fn sync(&self) -> Result<()> {
        self.0.check()?;
        self.0
            .open_objects()
            .iter()
            .map(|object| object.sync())
            .fold(Ok(()), Result::and)
            .and_then(|()| self.0.scrubber.take_trouble())
            .and_then(|()| self.0.layout.check_exists())
    }

    /// Reads every file of the store, open objects or not, and repairs what is damaged. Writers go
    /// on meanwhile. It blocks, and keeps to [`Options::scrub_rate`].
    ///
    /// An open object whose files are beyond repair gets a new checkpoint from memory, which holds
    /// its operations back as [`checkpoint`](Handle::checkpoint) does. For any other object that is
    /// an [`Error::Damaged`]. The first failure is returned, once all the rest has been scrubbed.
    ///
    /// ```
    /// # let store = pronto::Store::in_memory()?;
    /// for path in store.scrub()?.repaired {
    ///     eprintln!("repaired {}; the disk may be failing", path.display());
    /// }
    /// # Ok::<(), pronto::Error>(())
    /// ```
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.0.check()?;
        self.0.check_writable()?;
        self.0.scrubber.scrub()
    }

    /// Copies the store into the empty or missing folder `dir`, while writers go on.
    ///
    /// The copy is a store that holds every call acknowledged before this began, verified and
    /// synced. Each object is copied at a moment of its own. An unfinished copy refuses to open.
    pub fn backup(&self, dir: impl AsRef<Path>) -> Result<()> {
        let (names, layout) = (self.objects()?, &self.0.layout);
        let target = Layout::create(self.0.backup_disk.clone(), dir.as_ref())?;
        let parity_percent = self.0.runtime.options.parity_percent;
        let copy = |name: &String| {
            self.0.with_seat(name, |seat| {
                match seat.get().as_ref().and_then(|it| it.log()) {
                    Some(log) => Layout::copy_open_object(log, &target),
                    None => layout.copy_object(&layout.folder(name)?, &target, parity_percent),
                }
            })
        };
        target.create_whole(|| names.iter().try_for_each(copy))
    }

    /// Checkpoints every open object, so that the next start has nothing to replay, and unlocks the
    /// folder. Handles return errors afterwards.
    ///
    /// After an error the store is closed all the same, and the log is kept. Only
    /// [`Error::Deadlock`] leaves it open.
    pub fn close(&self) -> Result<()> {
        frame::refuse_nested()?;
        self.0.close(Closing::Asked)
    }

    /// Runs the background work that a [simulated](Options::simulated) store has queued.
    #[cfg(feature = "simulator")]
    #[doc(hidden)]
    pub fn run_background(&self) {
        self.0.runtime.background.run_queued();
    }
}

/// The error for asking for an open object as another Rust type.
fn mistyped<T: Root>(folder: &Folder) -> Result<Arc<Core<T>>> {
    recovery::check_type::<T>(&folder.object, &held::current(folder)?.identity)?;
    let reason = format!(
        "{:?} is open as another Rust type with the same stored name",
        folder.object
    );
    Err(Error::invalid_input(reason))
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.layout.path).finish()
    }
}
