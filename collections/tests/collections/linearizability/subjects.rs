//! Three concurrent types that each hold a number for every key.

use std::sync::Mutex;

use pronto::prelude::*;
use pronto::{Lock, Result};
use pronto_collections::PHashMap;
use serde::{Deserialize, Serialize};

use super::{EMPTY, KEYS};

/// Each method gives the value that the key had.
pub trait Registers: Handle<State: Default> {
    fn value(&self, key: usize) -> Result<u64>;
    fn exchange(&self, key: usize, new: u64) -> Result<u64>;

    fn fill(&self, key: usize, new: u64) -> Result<u64> {
        self.batch(|object| match object.value(key)? {
            EMPTY => object.exchange(key, new),
            old => Ok(old),
        })
    }
}

impl Registers for PHashMap<usize, u64> {
    fn value(&self, key: usize) -> Result<u64> {
        Ok(self.get(&key)?.unwrap_or(EMPTY))
    }

    fn exchange(&self, key: usize, new: u64) -> Result<u64> {
        let old = match new {
            EMPTY => self.remove(&key)?,
            _ => self.insert(key, new)?,
        };
        Ok(old.unwrap_or(EMPTY))
    }

    fn fill(&self, key: usize, new: u64) -> Result<u64> {
        let swapped = self.compare_and_swap(key, None, Some(new))?;
        Ok(swapped.err().flatten().unwrap_or(EMPTY))
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Slot {
    value: u64,
    /// Depends on the order of all swaps, so `verify()` finds any two that the log has reversed.
    trail: u64,
}

impl Slot {
    fn swap(&mut self, new: u64) -> u64 {
        self.trail = self.trail.wrapping_mul(31).wrapping_add(new);
        std::mem::replace(&mut self.value, new)
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Locked([Lock<Slot>; KEYS]);

#[persistent]
impl Locked {
    fn get(&self, key: usize) -> u64 {
        self.0[key].read().value
    }

    /// It yields with its guard gone, to invite another call to overtake it.
    #[op]
    fn swap(&self, key: usize, new: u64) -> u64 {
        let old = self.0[key].write().swap(new);
        std::thread::yield_now();
        old
    }
}

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct OwnLocks([Mutex<Slot>; KEYS]);

#[persistent]
impl OwnLocks {
    fn get(&self, key: usize) -> u64 {
        self.0[key].lock().unwrap().value
    }

    #[op]
    fn swap(&self, key: usize, new: u64) -> u64 {
        let mut slot = self.0[key].lock().unwrap();
        let old = slot.swap(new);
        pronto::op_commit();
        drop(slot);
        std::thread::yield_now();
        old
    }
}

macro_rules! registers {
    ($($handle:ty),*) => {$(
        impl Registers for $handle {
            fn value(&self, key: usize) -> Result<u64> {
                self.get(key)
            }

            fn exchange(&self, key: usize, new: u64) -> Result<u64> {
                self.swap(key, new)
            }
        }
    )*};
}

registers!(PLocked, POwnLocks);
