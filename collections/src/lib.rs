//! Vectors, maps, sets and queues that survive crashes, with std's methods.
//!
//! ```
//! use pronto::prelude::*;
//! use pronto_collections::PMap;
//!
//! # let dir = pronto_testkit::temp_dir();
//! let store = Store::open(&dir)?;
//! let stock: PMap<String, u32> = store.get_or_create("stock")?;
//! stock.insert("bolts".to_owned(), 40)?;
//! stock.update("bolts", |count| *count -= 1)?;
//! assert_eq!(stock.get("bolts")?, Some(39));
//! for (name, count) in stock.read()?.iter() {
//!     println!("{name}: {count}");
//! }
//! # Ok::<(), pronto::Error>(())
//! ```
//!
//! Each type is a [handle](pronto::Handle), and differs from its twin in std in these ways:
//!
//! - Methods take `&self` and return [`pronto::Result`]. Each is atomic, and logs at most one entry.
//! - They return clones. To borrow or iterate, use [`read()`](pronto::Handle::read).
//! - A bad index or range is an [`InvalidInput`](pronto::Error::InvalidInput) error, not a panic.
//! - A closure runs once, while other calls wait, and its outcome is logged. It need not be
//!   deterministic. If it panics, nothing has changed.
//!
//! The `..State` types are what `read()`, [`get_or_create_with`](pronto::Store::get_or_create_with)
//! and [`migrate`](pronto::Store::migrate) deal in. They convert from and to std's types, and are
//! serialised as those are.

// The stored names of the states, and the logged names, parameters and effects of the `op_` methods,
// are part of the file format. Those methods and the macro's `..Handle` structs stay private, so the
// public methods can change without touching the log, and an alias can become a struct.

#![deny(unsafe_code)]

#[macro_use]
mod shared;

mod binary_heap;
mod hash_map;
mod hash_set;
mod iter;
mod map;
mod positions;
mod set;
mod shards;
mod vec;
mod vec_deque;

use pronto::Persistent;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::binary_heap::BinaryHeapState;
pub use self::hash_map::HashMapState;
pub use self::hash_set::HashSetState;
pub use self::iter::{BinaryHeapIter, HashMapIter, HashSetIter};
pub use self::map::MapState;
pub use self::set::SetState;
pub use self::vec::VecState;
pub use self::vec_deque::VecDequeState;

/// A persistent priority queue, like [`BinaryHeap`](std::collections::BinaryHeap). The greatest
/// item comes out first, and equal ones in the order they went in.
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PBinaryHeap;
/// let jobs: PBinaryHeap<(u8, String)> = Store::in_memory()?.get_or_create("jobs")?;
/// jobs.push((1, "sweep".into()))?;
/// jobs.push((9, "put out the fire".into()))?;
/// assert_eq!(jobs.pop()?.map(|(priority, _)| priority), Some(9));
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::binary_heap::PBinaryHeap;

/// A persistent [`HashMap`](std::collections::HashMap), in shards. `insert`, `remove`, `get` and
/// the other calls on one key run in parallel, unless they take a closure or compare values.
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PHashMap;
/// let squares: PHashMap<u64, u64> = Store::in_memory()?.get_or_create("squares")?;
/// std::thread::scope(|scope| {
///     for n in 0..4 {
///         let squares = &squares;
///         scope.spawn(move || squares.insert(n, n * n).unwrap());
///     }
/// });
/// assert_eq!(squares.get(&3)?, Some(9));
/// assert_eq!(squares.read()?.values().sum::<u64>(), 14);
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::hash_map::PHashMap;

/// A persistent [`HashSet`](std::collections::HashSet), in shards. Calls on one item run in
/// parallel.
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PHashSet;
/// let seen: PHashSet<String> = Store::in_memory()?.get_or_create("seen")?;
/// assert!(seen.insert("message 7".into())?);
/// assert!(!seen.insert("message 7".into())?);
/// assert!(seen.contains("message 7")?);
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::hash_set::PHashSet;

/// A persistent [`BTreeMap`](std::collections::BTreeMap).
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PMap;
/// let floors: PMap<i8, String> = Store::in_memory()?.get_or_create("floors")?;
/// floors.extend([(-1, "cellar".into()), (0, "shop".into()), (1, "flat".into())])?;
/// floors.retain(|floor, _| *floor >= 0)?;
/// assert_eq!(floors.range(..1)?, [(0, "shop".into())]);
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::map::PMap;

/// A persistent [`BTreeSet`](std::collections::BTreeSet).
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PSet;
/// let free: PSet<u16> = Store::in_memory()?.get_or_create("free ports")?;
/// free.extend(8000..8010)?;
/// assert_eq!(free.pop_first()?, Some(8000));
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::set::PSet;

/// A persistent [`Vec`].
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PVec;
/// let laps: PVec<f32> = Store::in_memory()?.get_or_create("laps")?;
/// laps.extend([61.5, 59.25])?;
/// laps.push(60.0)?;
/// laps.sort_by(f32::total_cmp)?;
/// assert_eq!(laps.get(0)?, Some(59.25));
/// assert!(laps.remove(3).is_err());
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::vec::PVec;

/// A persistent [`VecDeque`](std::collections::VecDeque).
///
/// ```
/// # use pronto::prelude::*;
/// # use pronto_collections::PVecDeque;
/// let outbox: PVecDeque<String> = Store::in_memory()?.get_or_create("outbox")?;
/// outbox.push_back("first".into())?;
/// outbox.push_back("second".into())?;
/// assert_eq!(outbox.pop_front()?.as_deref(), Some("first"));
/// # Ok::<(), pronto::Error>(())
/// ```
///
pub use self::vec_deque::PVecDeque;

/// What a collection asks of its items, keys and values. It is implemented for every such type, so
/// derive `Serialize`, `Deserialize` and `Persistent`. A map's values also need `Clone`, as
/// does whatever a method returns.
pub trait Element: Persistent + Serialize + DeserializeOwned + Send + Sync {}

impl<T: Persistent + Serialize + DeserializeOwned + Send + Sync> Element for T {}
