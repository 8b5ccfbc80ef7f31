//! RocksDB, through the C interface of the system's library.
//!
//! What is opened here lasts until the process ends, so nothing but a value is ever destroyed.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice, thread};

use anyhow::{Result, bail};

use super::Peer;
use crate::maps::{Map, Shape};

pub const PEER: Peer = Peer {
    name: "RocksDB",
    is_weaker: false,
    settings: "The log is written at each put and not synced. No compression, a thread for each \
               CPU, and `OptimizeForPointLookup` with a 1 GB cache.",
    environment: &[],
    open,
};

type Opaque = *mut c_void;
type Complaint = *mut *mut c_char;

#[link(name = "rocksdb")]
unsafe extern "C" {
    safe fn rocksdb_options_create() -> Opaque;
    safe fn rocksdb_readoptions_create() -> Opaque;
    safe fn rocksdb_writeoptions_create() -> Opaque;
    fn rocksdb_options_set_create_if_missing(options: Opaque, create: u8);
    fn rocksdb_options_set_compression(options: Opaque, kind: c_int);
    fn rocksdb_options_increase_parallelism(options: Opaque, threads: c_int);
    fn rocksdb_options_optimize_for_point_lookup(options: Opaque, cache_megabytes: u64);
    fn rocksdb_open(options: Opaque, path: *const c_char, error: Complaint) -> Opaque;
    fn rocksdb_put(
        database: Opaque,
        options: Opaque,
        key: *const u8,
        key_len: usize,
        value: *const u8,
        value_len: usize,
        error: Complaint,
    );
    fn rocksdb_get_pinned(
        database: Opaque,
        options: Opaque,
        key: *const u8,
        key_len: usize,
        error: Complaint,
    ) -> Opaque;
    fn rocksdb_pinnableslice_value(pinned: Opaque, len: *mut usize) -> *const u8;
    fn rocksdb_pinnableslice_destroy(pinned: Opaque);
}

/// Gives `call` a place for an error message, and returns any message as an error.
fn checked<T>(call: impl FnOnce(Complaint) -> T) -> Result<T> {
    let mut message = ptr::null_mut();
    let outcome = call(&raw mut message);
    if !message.is_null() {
        // SAFETY: RocksDB leaves either null or a C string there.
        bail!("RocksDB: {:?}", unsafe { CStr::from_ptr(message) });
    }
    Ok(outcome)
}

struct Rocks {
    database: Opaque,
    reading: Opaque,
    writing: Opaque,
}

fn open(dir: &Path, _: Shape) -> Result<Box<dyn Map>> {
    let (path, options) = (
        CString::new(dir.as_os_str().as_bytes())?,
        rocksdb_options_create(),
    );
    let cpus = thread::available_parallelism()?.get() as c_int;
    // SAFETY: the options are live, and the path is a C string.
    let database = checked(|error| unsafe {
        rocksdb_options_set_create_if_missing(options, 1);
        rocksdb_options_set_compression(options, 0);
        rocksdb_options_increase_parallelism(options, cpus);
        rocksdb_options_optimize_for_point_lookup(options, 1024);
        rocksdb_open(options, path.as_ptr(), error)
    })?;
    Ok(Box::new(Rocks {
        database,
        reading: rocksdb_readoptions_create(),
        writing: rocksdb_writeoptions_create(),
    }))
}

impl Map for Rocks {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        let Self {
            database, writing, ..
        } = *self;
        // SAFETY: the database and the options are live, and each pointer comes with its length.
        checked(|error| unsafe {
            rocksdb_put(
                database,
                writing,
                key.as_ptr(),
                key.len(),
                value.as_ptr(),
                value.len(),
                error,
            );
        })
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        // SAFETY: as for `put`.
        let pinned = checked(|error| unsafe {
            rocksdb_get_pinned(self.database, self.reading, key.as_ptr(), key.len(), error)
        })?;
        // SAFETY: a pinned value's bytes stay in place until it is destroyed, after the copy.
        Ok((!pinned.is_null()).then(|| unsafe {
            let mut len = 0;
            let start = rocksdb_pinnableslice_value(pinned, &raw mut len);
            let value = slice::from_raw_parts(start, len).to_vec();
            rocksdb_pinnableslice_destroy(pinned);
            value
        }))
    }
}
