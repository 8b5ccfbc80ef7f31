//! The sharded hash table behind the hash map and the hash set.
//!
//! A key is hashed once, with SipHash-1-3 under the table's own secret, and that one hash picks both
//! its shard and its bucket. Neither is ever stored or logged: a checkpoint is flat and is sharded
//! afresh on loading, and an image keeps the secret and serves only the executable that wrote it.
//!
//! There are two ways to read. [`Shards::find`] holds a lock, and may run beside operations. All
//! that hands out plain references goes through [`Shards::table`], and may not.

#![allow(unsafe_code)]

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Range;

use hashbrown::HashTable;
use hashbrown::hash_table::{self, Entry};
use pronto::{Lock, Persistent};
use siphasher::sip::SipHasher13;

const SHARDS: usize = 64;

/// The table takes the top seven bits of a hash for its tags and the lowest for its buckets.
const SHARD_SHIFT: u32 = u64::BITS - 7 - SHARDS.ilog2();

type Table<K, V> = HashTable<(K, V)>;

#[derive(Clone, Persistent)]
#[persistent(name = "pronto_collections::Shards")]
pub struct Shards<K, V> {
    secret: [u64; 2],
    tables: [Lock<Table<K, V>>; SHARDS],
}

#[inline]
fn hash_of<Q: Hash + ?Sized>(secret: [u64; 2], key: &Q) -> u64 {
    let mut hasher = SipHasher13::new_with_keys(secret[0], secret[1]);
    key.hash(&mut hasher);
    hasher.finish()
}

#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> SHARD_SHIFT) as usize % SHARDS
}

#[inline]
fn is<K: Borrow<Q>, V, Q: Eq + ?Sized>(key: &Q) -> impl Fn(&(K, V)) -> bool {
    move |(stored, _)| stored.borrow() == key
}

impl<K, V> Default for Shards<K, V> {
    fn default() -> Self {
        let random = RandomState::new();
        Self {
            secret: [0u8, 1].map(|word| random.hash_one(word)),
            tables: std::array::from_fn(|_| Lock::default()),
        }
    }
}

impl<K, V> Shards<K, V> {
    fn table(&self, shard: usize) -> &Table<K, V> {
        let table: *const Table<K, V> = &*self.tables[shard].read();
        // SAFETY: the table lives in `self`, and stays unchanged for as long as this borrow. Only
        // `entry` and `remove` write through `&self`, and only private operations call those. Other
        // code gets a `&self` from `Handle::read` or in a checkpoint, which both keep operations
        // out, or from a state outside any object, on which none can run. What does run beside
        // operations (they themselves, and the forwarded reads) uses `find` and never comes here.
        unsafe { &*table }
    }

    pub fn len(&self) -> usize {
        (0..SHARDS).map(|shard| self.table(shard).len()).sum()
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter {
            shards: self,
            unvisited: 0..SHARDS,
            current: hash_table::Iter::default(),
            left: self.len(),
        }
    }

    pub fn clear(&mut self) {
        for table in &mut self.tables {
            table.get_mut().clear();
        }
    }

    pub fn drain(&mut self) -> Vec<(K, V)> {
        let mut all = Vec::with_capacity(self.len());
        for table in &mut self.tables {
            all.extend(table.get_mut().drain());
        }
        all
    }
}

impl<K: Hash + Eq, V> Shards<K, V> {
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        let hash = hash_of(self.secret, key);
        self.table(shard_of(hash)).find(hash, is(key))
    }

    /// Shows `look` the entry of `key`, under its shard's lock.
    #[inline(always)]
    pub fn find<Q, R>(&self, key: &Q, look: impl FnOnce(&(K, V)) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = hash_of(self.secret, key);
        let table = self.tables[shard_of(hash)].read();
        table.find(hash, is(key)).map(look)
    }

    /// Hands `edit` the key back, with its place. For operations alone.
    #[inline]
    pub fn entry<R>(&self, key: K, edit: impl FnOnce(K, Entry<'_, (K, V)>) -> R) -> R {
        let hash = hash_of(self.secret, &key);
        let mut table = self.tables[shard_of(hash)].write();
        let entry = place(&mut table, self.secret, hash, &key);
        edit(key, entry)
    }

    /// For operations alone.
    #[inline]
    pub fn remove(&self, key: &K) -> Option<(K, V)> {
        let hash = hash_of(self.secret, key);
        let mut table = self.tables[shard_of(hash)].write();
        Some(table.find_entry(hash, is(key)).ok()?.remove().0)
    }

    /// Inserts without locking.
    pub fn put(&mut self, (key, value): (K, V)) {
        let (secret, hash) = (self.secret, hash_of(self.secret, &key));
        let table = self.tables[shard_of(hash)].get_mut();
        set_value(place(table, secret, hash, &key), key, value);
    }
}

/// The entry of `key`, which hashes to `hash`, in a table that has room for it.
#[inline]
fn place<'a, K: Hash + Eq, V>(
    table: &'a mut Table<K, V>,
    secret: [u64; 2],
    hash: u64,
    key: &K,
) -> Entry<'a, (K, V)> {
    if table.len() == table.capacity() && std::mem::needs_drop::<K>() {
        grow(table, secret);
    }
    table.entry(hash, is(key), |(key, _)| hash_of(secret, key))
}

/// Doubles a table whose keys may lie elsewhere in memory. Hashing them one by one would wait for
/// each to be fetched, so a few dozen are touched first, and arrive together.
#[cold]
fn grow<K: Hash, V>(table: &mut Table<K, V>, secret: [u64; 2]) {
    const AT_ONCE: usize = 64;
    let hash = |(key, _): &(K, V)| hash_of(secret, key);
    let larger = Table::with_capacity(table.len().max(1) * 2);
    let mut old = std::mem::replace(table, larger).into_iter();
    let mut batch = Vec::with_capacity(AT_ONCE.min(old.len()));
    while old.len() > 0 {
        batch.extend(old.by_ref().take(AT_ONCE));
        let mut toucher = Toucher(0);
        batch.iter().for_each(|(key, _)| key.hash(&mut toucher));
        std::hint::black_box(toucher.finish());
        for entry in batch.drain(..) {
            table.insert_unique(hash(&entry), entry, hash);
        }
    }
}

/// Reads both ends of whatever a key would hash.
struct Toucher(u8);

impl Hasher for Toucher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        if let (Some(first), Some(last)) = (bytes.first(), bytes.last()) {
            self.0 ^= first ^ last;
        }
    }

    fn finish(&self) -> u64 {
        self.0.into()
    }
}

/// Inserts as std's maps do: a key that is already there stays.
#[inline]
pub fn set_value<K, V>(entry: Entry<'_, (K, V)>, key: K, value: V) -> Option<V> {
    match entry {
        Entry::Occupied(found) => Some(std::mem::replace(&mut found.into_mut().1, value)),
        Entry::Vacant(place) => {
            place.insert((key, value));
            None
        }
    }
}

impl<K: Hash + Eq, V> FromIterator<(K, V)> for Shards<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut shards = Self::default();
        entries.into_iter().for_each(|entry| shards.put(entry));
        shards
    }
}

/// The entries of a hash map, in no particular order.
pub struct Iter<'a, K, V> {
    shards: &'a Shards<K, V>,
    unvisited: Range<usize>,
    current: hash_table::Iter<'a, (K, V)>,
    left: usize,
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((key, value)) = self.current.next() {
                self.left -= 1;
                return Some((key, value));
            }
            self.current = self.shards.table(self.unvisited.next()?).iter();
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<K, V> ExactSizeIterator for Iter<'_, K, V> {}

impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            unvisited: self.unvisited.clone(),
            current: self.current.clone(),
            ..*self
        }
    }
}
