//! Every option of the two macros, and what they generate.

use std::path::{Path, PathBuf};

use pronto::prelude::*;
use pronto::{Lock, Result};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Stranger;

#[derive(Default, Serialize, Deserialize, Persistent)]
#[persistent(name = "Desk")]
struct OldDesk {
    retired: u8,
}

#[persistent]
impl OldDesk {}

#[derive(Default, Serialize, Deserialize, Persistent)]
#[persistent(version = 2, from = OldDesk, drop = "retired")]
struct Desk {
    #[persistent(foreign)]
    stranger: Stranger,
    drawer: Drawer<PathBuf>,
    count: Lock<usize>,
}

#[derive(Default, Serialize, Deserialize, Persistent)]
enum Drawer<T> {
    #[default]
    Empty,
    #[persistent(drop = "label")]
    Full { item: T },
}

impl From<OldDesk> for Desk {
    fn from(old: OldDesk) -> Self {
        let count = Lock::new(old.retired.into());
        Self {
            count,
            ..Self::default()
        }
    }
}

#[persistent(handle = Office)]
impl Desk {
    #[op(name = "put", revision = 1)]
    pub fn file(&mut self, item: &Path) {
        self.drawer = Drawer::Full { item: item.into() };
    }

    #[op]
    pub fn add(&self, amount: &usize) -> usize {
        let mut count = self.count.write();
        *count += amount;
        *count
    }

    #[op(keys(first, ..others))]
    pub fn touch(&self, first: u8, others: &[u8]) {
        *self.count.write() += usize::from(first) + others.len();
    }

    #[op(allow_nondeterminism)]
    pub fn time(&mut self) {
        _ = std::time::Instant::now();
    }

    #[op(on_restart)]
    fn tidy(&mut self) {
        self.empty();
    }

    #[op(skip)]
    pub fn empty(&mut self) {
        self.drawer = Drawer::Empty;
    }

    /// It hides `Handle::read`.
    pub fn read(&self) -> bool {
        matches!(self.drawer, Drawer::Full { .. })
    }
}

impl Office {
    fn add_one(&self) -> Result<usize> {
        self.add(&1)
    }
}

#[test]
fn the_macros_take_every_option() -> Result<()> {
    let dir = pronto_testkit::temp_dir();
    Store::open(&dir)?.get_or_create_with::<POldDesk>("desk", || OldDesk { retired: 10 })?;

    let office: OfficeHandle<Desk> = Store::open(&dir)?.get_object::<Office>("desk")?;
    office.file(Path::new("letter"))?;
    office.touch(2, &[0, 0])?;
    office.time()?;
    assert_eq!(office.add_one()?, 15);
    assert!(office.read()? && Handle::read(&office)?.read());
    office.verify()
}
