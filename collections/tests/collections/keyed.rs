//! The maps and sets against their twins.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use pronto::{Error, Handle, Result};
use pronto_collections::{PHashMap, PHashSet, PMap, PSet};

use crate::twins::{Item, both, compare, same, sorted};

/// One of the calls that both maps have, then a comparison of their entries.
macro_rules! map_call {
    ($ours:ident, $twin:ident, $rng:ident) => {{
        let (key, value) = (Item::random($rng), $rng.u8(..4));
        let entries = Item::several($rng)
            .into_iter()
            .zip(0..)
            .collect::<Vec<(Item, u8)>>();
        let bump = |value: &mut u8| std::mem::replace(value, value.wrapping_add(1));
        match $rng.u8(..18) {
            0 => same!($ours.get(&key.rank)?, $twin.get(&key.rank)),
            1 => both!($ours, $twin, get_key_value(&key)),
            2 => both!($ours, $twin, contains_key(&key.rank)),
            3 => both!($ours, $twin, remove(&key)),
            4 => both!($ours, $twin, remove_entry(&key)),
            5 => same!(
                $ours.get_or_insert(key.clone(), value)?,
                $twin.entry(key).or_insert(value)
            ),
            6 => same!(
                $ours.get_or_insert_with(key.clone(), || value)?,
                $twin.entry(key).or_insert(value)
            ),
            7 => same!(
                $ours.update(&key.rank, bump)?,
                $twin.get_mut(&key).map(bump)
            ),
            8 => same!(
                $ours.update_or_insert(key.clone(), value, bump)?,
                bump($twin.entry(key).or_insert(value))
            ),
            9 => both!($ours, $twin, retain(|it, _| it.rank % 4 != value)),
            10 => both!($ours, $twin, extend(entries.clone())),
            11 if value == 0 => both!($ours, $twin, clear()),
            12..15 => {
                let [expected, new] = [0; 2].map(|_| $rng.u8(..4).checked_sub(1));
                let found = $twin.get(&key).copied();
                let swapped = $ours.compare_and_swap(key.clone(), expected.as_ref(), new)?;
                assert_eq!(
                    swapped,
                    if found == expected {
                        Ok(())
                    } else {
                        Err(found)
                    }
                );
                match (swapped, new) {
                    (Ok(()), Some(new)) => _ = $twin.insert(key, new),
                    (Ok(()), None) => _ = $twin.remove(&key),
                    (Err(_), _) => {}
                }
            }
            _ => both!($ours, $twin, insert(key.clone(), value)),
        }
        both!($ours, $twin, len());
        same!(sorted($ours.keys()?), sorted($twin.keys()));
        same!(sorted($ours.values()?), sorted($twin.values()));
        same!(sorted($ours.read()?.iter()), sorted($twin.iter()));
    }};
}

/// One of the calls that both sets have, then a comparison of their items.
macro_rules! set_call {
    ($ours:ident, $twin:ident, $rng:ident) => {{
        let (item, items) = (Item::random($rng), Item::several($rng));
        let other = items.iter().take(2).cloned().collect();
        match $rng.u8(..15) {
            0 => both!($ours, $twin, get(&item.rank)),
            1 => both!($ours, $twin, contains(&item.rank)),
            2 => both!($ours, $twin, remove(&item)),
            3 => both!($ours, $twin, take(&item)),
            4 => both!($ours, $twin, replace(item.clone())),
            5 => both!($ours, $twin, retain(|it| it.rank % 4 != item.rank % 5)),
            6 => both!($ours, $twin, extend(items.clone())),
            7 => both!($ours, $twin, is_subset(&other)),
            8 => both!($ours, $twin, is_superset(&other)),
            9 => both!($ours, $twin, is_disjoint(&other)),
            10 if item.rank < 6 => both!($ours, $twin, clear()),
            _ => both!($ours, $twin, insert(item.clone())),
        }
        both!($ours, $twin, is_empty());
        same!(sorted($ours.read()?.iter()), sorted($twin.iter()));
    }};
}

/// One of the calls that go by the order of keys.
macro_rules! ordered_call {
    ($ours:ident, $twin:ident, $rng:ident, $first:ident, $last:ident) => {{
        let (key, end) = (Item::random($rng), $rng.u8(..Item::RANKS));
        match $rng.u8(..7) {
            0 => both!($ours, $twin, $first()),
            1 => both!($ours, $twin, $last()),
            2 => both!($ours, $twin, pop_first()),
            3 => both!($ours, $twin, pop_last()),
            4 => both!($ours, $twin, split_off(&key)),
            _ if key.rank <= end => same!(
                $ours.range(key.rank..end)?,
                Vec::from_iter($twin.range(key.rank..end))
            ),
            _ => assert!(matches!(
                $ours.range(key.rank..end),
                Err(Error::InvalidInput { .. })
            )),
        }
    }};
}

#[test]
fn a_map_acts_as_its_twin() -> Result<()> {
    compare(
        |ours: &PMap<Item, u8>, twin: &mut BTreeMap<Item, u8>, rng| {
            match rng.u8(..4) {
                0 => ordered_call!(ours, twin, rng, first_key_value, last_key_value),
                _ => map_call!(ours, twin, rng),
            }
            Ok(())
        },
    )
}

#[test]
fn a_set_acts_as_its_twin() -> Result<()> {
    compare(|ours: &PSet<Item>, twin: &mut BTreeSet<Item>, rng| {
        match rng.u8(..4) {
            0 => ordered_call!(ours, twin, rng, first, last),
            _ => set_call!(ours, twin, rng),
        }
        Ok(())
    })
}

#[test]
fn a_hash_map_acts_as_its_twin() -> Result<()> {
    compare(
        |ours: &PHashMap<Item, u8>, twin: &mut HashMap<Item, u8>, rng| {
            match rng.u8(..80) {
                0 => same!(sorted(ours.drain()?), sorted(twin.drain())),
                _ => map_call!(ours, twin, rng),
            }
            Ok(())
        },
    )
}

#[test]
fn a_hash_set_acts_as_its_twin() -> Result<()> {
    compare(|ours: &PHashSet<Item>, twin: &mut HashSet<Item>, rng| {
        match rng.u8(..80) {
            0 => same!(sorted(ours.drain()?), sorted(twin.drain())),
            _ => set_call!(ours, twin, rng),
        }
        Ok(())
    })
}
