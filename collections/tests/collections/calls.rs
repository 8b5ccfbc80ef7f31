//! What the comparison with std does not show: borrowed keys, closures, threads and migration.

use std::collections::HashMap;
use std::panic::catch_unwind;
use std::thread::scope;

use pronto::prelude::*;
use pronto::{Error, Result};
use pronto_collections::{PHashMap, PHashSet, PMap, PVec};
use serde::{Deserialize, Serialize};

use crate::twins::{new_disk, open};

#[test]
fn keys_can_be_borrowed() -> Result<()> {
    let store = Store::in_memory()?;
    let map: PMap<String, u8> = store.get_or_create("map")?;
    let hashed: PHashMap<Vec<u8>, u8> = store.get_or_create("hashed")?;
    let set: PHashSet<Box<str>> = store.get_or_create("set")?;
    map.insert("a".into(), 1)?;
    hashed.insert(b"a".into(), 2)?;
    set.insert("a".into())?;
    assert_eq!((map.get("a")?, map.remove("a")?), (Some(1), Some(1)));
    assert_eq!(hashed.read()?[&b"a"[..]], 2);
    assert_eq!(hashed.remove(&b"a"[..])?, Some(2));
    assert!(set.remove("a")?);
    Ok(())
}

#[test]
fn a_bad_index_is_named_and_does_not_spoil_a_batch() -> Result<()> {
    let items: PVec<u8> = Store::in_memory()?.get_or_create("items")?;
    let error = items.batch(|items| items.push(1).map(|()| items.remove(7).unwrap_err()))?;
    assert_eq!(
        error.to_string(),
        "index 7 is out of range for a length of 1"
    );
    assert!(items.drain(..=usize::MAX).is_err());
    assert_eq!((items.to_vec()?, items.stats().rollbacks), (vec![1], 0));
    Ok(())
}

#[test]
fn a_closure_that_panics_changes_nothing_and_costs_no_rebuild() -> Result<()> {
    let map: PHashMap<u8, u8> = Store::in_memory()?.get_or_create("map")?;
    map.extend([(1, 1), (2, 2)])?;
    let spoil = |value: &mut u8| assert_eq!(std::mem::replace(value, 9), 0);
    assert!(catch_unwind(|| map.update(&1, spoil)).is_err());
    assert!(catch_unwind(|| map.retain(|key, _| *key == 1 && panic!("halfway"))).is_err());
    assert_eq!((map.get(&1)?, map.get(&2)?), (Some(1), Some(2)));
    assert_eq!((map.stats().calls, map.stats().rollbacks), (1, 0));
    Ok(())
}

#[test]
fn updates_from_many_threads_are_all_kept() -> Result<()> {
    let map: PHashMap<u32, u32> = Store::in_memory()?.get_or_create("map")?;
    scope(|scope| {
        for thread in 1..=3 {
            let map = &map;
            scope.spawn(move || {
                for call in 0..1000 {
                    map.update_or_insert(0, 0, |count| *count += 1).unwrap();
                    map.insert(thread * 1000 + call, call).unwrap();
                }
            });
        }
    });
    assert_eq!((map.get(&0)?, map.len()?), (Some(3000), 3001));
    map.verify()
}

#[test]
fn an_empty_hash_map_is_small() -> Result<()> {
    let map: PHashMap<String, String> = Store::in_memory()?.get_or_create("map")?;
    assert!(map.stats().heap_bytes <= 64 << 10, "{:?}", map.stats());
    Ok(())
}

#[derive(Clone, Serialize, Deserialize, Persistent)]
#[persistent(name = "Price")]
struct Dollars(u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Persistent)]
#[persistent(version = 2)]
struct Price {
    cents: u32,
}

#[test]
fn values_migrate_once_with_the_calls_still_in_the_log() -> Result<()> {
    type Old = PHashMap<char, Dollars>;
    type New = PHashMap<char, Price>;
    let disk = new_disk();
    let old: Old =
        open(&disk)?.get_or_create_with("prices", || HashMap::from([('a', Dollars(1))]).into())?;
    old.insert('b', Dollars(2))?;
    let store = open(&disk.process_kill())?;
    assert!(matches!(
        store.get_object::<New>("prices"),
        Err(Error::WrongVersion { .. })
    ));
    let convert = |(key, Dollars(dollars))| {
        (
            key,
            Price {
                cents: dollars * 100,
            },
        )
    };
    let migrate =
        || store.migrate::<Old, New>("prices", |old| old.into_iter().map(convert).collect());
    assert_eq!((migrate()?, migrate()?), (true, false));
    let prices: HashMap<_, _> = store.get_object::<New>("prices")?.read()?.clone().into();
    assert_eq!(
        prices,
        [('a', Price { cents: 100 }), ('b', Price { cents: 200 })].into()
    );
    Ok(())
}
