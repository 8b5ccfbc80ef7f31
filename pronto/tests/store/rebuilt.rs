//! Skipped fields that deserializing fills in, beside plain caches, through every kind of recovery.

use std::collections::BTreeMap;

use pronto::prelude::*;
use pronto::{Snapshots, Source};
use pronto_testkit::{copy_dir, temp_dir};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::HAS_IMAGES;

type Index = BTreeMap<String, usize>;

fn index(names: &[String]) -> Index {
    names.iter().cloned().zip(0..).collect()
}

trait Directory: Default + Persistent + Serialize + DeserializeOwned + Send + Sync {
    fn parts(&mut self) -> (&mut Vec<String>, &mut Index);
}

macro_rules! directory {
    ($($ty:ty: $($path:ident).*;)*) => {$(
        impl Directory for $ty {
            fn parts(&mut self) -> (&mut Vec<String>, &mut Index) {
                (&mut self$(.$path)*.names, &mut self$(.$path)*.by_name)
            }
        }
    )*};
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Users {
    names: Vec<String>,
    #[serde(skip)]
    by_name: Index,
}

impl Users {
    fn of(names: Vec<String>) -> Self {
        let by_name = index(&names);
        Self { names, by_name }
    }
}

fn indexed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Users, D::Error> {
    Users::deserialize(deserializer).map(|users| Users::of(users.names))
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct With {
    #[serde(deserialize_with = "indexed")]
    users: Users,
}

#[derive(Deserialize)]
struct Bare {
    users: Users,
}

#[derive(Default, Serialize, Deserialize, Persistent)]
#[serde(from = "Bare")]
struct Converted {
    users: Users,
}

impl From<Bare> for Converted {
    fn from(bare: Bare) -> Self {
        let users = Users::of(bare.users.names);
        Self { users }
    }
}

#[derive(Default, Serialize, Persistent)]
struct Above {
    users: Users,
}

impl<'de> Deserialize<'de> for Above {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Converted::deserialize(deserializer).map(|Converted { users }| Self { users })
    }
}

#[derive(Default, Serialize, Persistent)]
struct Generic<K: Ord> {
    names: Vec<K>,
    #[serde(skip)]
    by_name: BTreeMap<K, usize>,
}

impl<'de, K: Ord + Clone + Deserialize<'de>> Deserialize<'de> for Generic<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Names<K> {
            names: Vec<K>,
        }
        let Names::<K> { names } = Names::deserialize(deserializer)?;
        let by_name = names.iter().cloned().zip(0..).collect();
        Ok(Self { names, by_name })
    }
}

#[derive(Default, Serialize, Persistent)]
#[serde(transparent)]
struct Transparent {
    names: Vec<String>,
    #[serde(skip)]
    by_name: Index,
}

impl<'de> Deserialize<'de> for Transparent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Users { names, by_name } = Vec::deserialize(deserializer).map(Users::of)?;
        Ok(Self { names, by_name })
    }
}

directory! {
    With: users;
    Converted: users;
    Above: users;
    Generic<String>: ;
    Transparent: ;
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Site<D> {
    directory: D,
    /// The same type where only serde reads it, so its skipped field is a plain cache.
    visitors: Users,
}

#[persistent]
impl<D: Directory> Site<D> {
    fn add(&mut self, name: &str) -> usize {
        self.visitors.by_name.insert(name.to_owned(), 0);
        let (names, by_name) = self.directory.parts();
        *by_name.entry(name.to_owned()).or_insert_with(|| {
            names.push(name.to_owned());
            names.len() - 1
        })
    }

    fn add_then_panic(&mut self) {
        self.add("undone");
        panic!("stopped");
    }

    fn is_indexed(&mut self, count: usize) -> bool {
        let (names, by_name) = self.directory.parts();
        names.len() == count && *by_name == index(names)
    }
}

fn the_index_survives<D: Directory>() -> pronto::Result<()> {
    let (dir, killed) = (temp_dir(), temp_dir());
    let open = |dir| Store::options().snapshots(Snapshots::Manual).open(dir);
    let store = open(&dir)?;
    let site: PSite<D> = store.get_or_create("site")?;
    let images_off = site.stats().images_off.expect("an image could not have it");
    assert!(images_off.contains("`by_name`"), "{images_off}");
    site.add("ada")?;
    site.snapshot()?;
    assert_eq!((site.add("bob")?, site.add("ada")?), (1, 0));
    store.sync()?;
    copy_dir(&dir, &killed);

    let replayed: PSite<D> = open(&killed)?.get_object("site")?;
    assert_eq!(replayed.recovery().replayed, 2);
    assert!(replayed.read()?.visitors.by_name.is_empty());
    assert!(replayed.is_indexed(2)?, "after a replay");

    assert!(site.add_then_panic().is_err());
    assert!(site.is_indexed(2)?, "after a rollback");
    store.close()?;
    let site: PSite<D> = open(&dir)?.get_object("site")?;
    assert!(site.is_indexed(2)?, "after a clean close");
    Ok(())
}

#[test]
fn an_index_that_an_attribute_rebuilds_survives_every_recovery() -> pronto::Result<()> {
    the_index_survives::<With>()?;
    the_index_survives::<Converted>()
}

#[test]
fn an_index_that_a_hand_written_impl_rebuilds_survives_every_recovery() -> pronto::Result<()> {
    the_index_survives::<Above>()?;
    the_index_survives::<Generic<String>>()?;
    the_index_survives::<Transparent>()
}

#[test]
fn plain_caches_keep_their_images() -> pronto::Result<()> {
    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Marked(
        u8,
        #[persistent(transient)]
        #[serde(skip)]
        u8,
    );

    #[derive(Default, Serialize, Deserialize, Persistent)]
    #[serde(transparent)]
    struct Wrapper<T>(T);

    #[derive(Serialize, Deserialize, Persistent)]
    #[serde(tag = "kind")]
    enum Tagged<T> {
        One { users: T },
    }

    #[derive(Serialize, Deserialize, Persistent)]
    #[serde(untagged)]
    enum Untagged {
        One(Users),
    }

    #[derive(Default, Serialize, Deserialize, Persistent)]
    struct Caches {
        wrapped: Wrapper<Users>,
        enums: Vec<(Tagged<Users>, Untagged)>,
        #[serde(deserialize_with = "Marked::deserialize")]
        marked: Marked,
    }

    #[persistent]
    impl Caches {
        fn warm(&mut self) {
            self.wrapped.0.by_name.insert("warm".to_owned(), 1);
            self.marked.1 = 1;
        }
    }

    let (dir, killed) = (temp_dir(), temp_dir());
    let store = Store::options().snapshots(Snapshots::Manual).open(&dir)?;
    let caches: PCaches = store.get_or_create("caches")?;
    caches.warm()?;
    caches.snapshot()?;
    caches.warm()?;
    store.sync()?;
    copy_dir(&dir, &killed);
    store.close()?;
    drop((caches, store));
    let caches: PCaches = Store::open(&killed)?.get_object("caches")?;
    assert_eq!(caches.stats().images_off.is_none(), HAS_IMAGES);
    assert_eq!(caches.recovery().source == Source::Image, HAS_IMAGES);
    let state = caches.read()?;
    assert_eq!((state.wrapped.0.by_name.len(), state.marked.1), (0, 0));
    Ok(())
}
