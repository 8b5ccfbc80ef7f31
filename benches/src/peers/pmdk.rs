//! A chained hash map in a pool of PMDK's libpmemobj.
//!
//! A write reserves a node, fills it and publishes it together with the link to it. That is atomic
//! in a crash, and needs no undo log as a transaction would. The pool's root is the table of links.
//! A link is an offset into the pool: 0, or that of a whole [`Node`] followed by its value.

use std::ffi::{CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{io, ptr, slice};

use anyhow::{Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::Peer;
use crate::maps::{Map, Shape};
use crate::workload::KEY_BYTES;

pub const PEER: Peer = Peer {
    name: "PMDK",
    is_weaker: false,
    settings: "A hash map on libpmemobj's reserve and publish, with no lock, and with its pool and \
               table sized in advance. `PMEM_IS_PMEM_FORCE` and `PMEM_NO_FLUSH` turn off all syncs \
               and flushes, so a power cut can corrupt it.",
    environment: &[("PMEM_IS_PMEM_FORCE", "1"), ("PMEM_NO_FLUSH", "1")],
    open,
};

/// The pool's handle is also the address at which it is mapped.
type Pool = *mut u8;

#[repr(C)]
#[derive(Clone, Copy)]
struct Oid {
    pool: u64,
    offset: u64,
}

/// Room for a `struct pobj_action`.
type Action = [u64; 16];

#[link(name = "pmemobj")]
unsafe extern "C" {
    fn pmemobj_create(path: *const c_char, layout: *const c_char, size: usize, mode: u32) -> Pool;
    fn pmemobj_open(path: *const c_char, layout: *const c_char) -> Pool;
    fn pmemobj_root(pool: Pool, size: usize) -> Oid;
    fn pmemobj_reserve(pool: Pool, action: *mut Action, size: usize, kind: u64) -> Oid;
    fn pmemobj_persist(pool: Pool, start: *const u8, len: usize);
    fn pmemobj_set_value(pool: Pool, action: *mut Action, place: *mut u64, value: u64);
    fn pmemobj_defer_free(pool: Pool, object: Oid, action: *mut Action);
    fn pmemobj_publish(pool: Pool, actions: *mut Action, count: usize) -> c_int;
}

#[repr(C)]
struct Node {
    next: u64,
    value_len: usize,
    key: [u8; KEY_BYTES],
}

struct Pmdk {
    pool: Pool,
    root: Oid,
    buckets: usize,
}

fn open(dir: &Path, shape: Shape) -> Result<Box<dyn Map>> {
    let (file, buckets) = (
        dir.join("pool"),
        (shape.records as usize).next_power_of_two(),
    );
    let path = CString::new(file.as_os_str().as_bytes())?;
    let size = 2 * shape.data_bytes() as usize + (64 << 20);
    // SAFETY: the path is a C string, and the layout may be null.
    let pool = unsafe {
        match file.exists() {
            true => pmemobj_open(path.as_ptr(), ptr::null()),
            false => pmemobj_create(path.as_ptr(), ptr::null(), size, 0o600),
        }
    };
    ensure!(!pool.is_null(), io::Error::last_os_error());
    // SAFETY: the pool is open, and is never closed. A new root is all zeros.
    let root = unsafe { pmemobj_root(pool, buckets * size_of::<u64>()) };
    ensure!(root.offset != 0, io::Error::last_os_error());
    Ok(Box::new(Pmdk {
        pool,
        root,
        buckets,
    }))
}

impl Pmdk {
    fn at<T>(&self, offset: u64) -> *mut T {
        self.pool.wrapping_add(offset as usize).cast()
    }

    /// The link that leads to the node of `key`, or else the empty link at the end of its chain,
    /// and the offset in that link.
    fn find(&self, key: &str) -> (*mut u64, u64) {
        let bucket = xxh3_64(key.as_bytes()) as usize & (self.buckets - 1);
        // SAFETY: the bucket is within the root, and each link is 0 or leads to a whole node.
        unsafe {
            let mut link = self.at::<u64>(self.root.offset).add(bucket);
            while *link != 0 && (*self.at::<Node>(*link)).key != key.as_bytes() {
                link = &raw mut (*self.at::<Node>(*link)).next;
            }
            (link, *link)
        }
    }
}

impl Map for Pmdk {
    fn put(&mut self, key: &str, value: &str) -> Result<()> {
        let ((link, old), pool) = (self.find(key), self.pool);
        let (key, value_len) = (key.as_bytes().try_into()?, value.len());
        let (mut actions, size) = ([[0; 16]; 3], size_of::<Node>() + value_len);
        // SAFETY: the reserved block is aligned and has room for the node and the value. `link` and
        // `old` are as `find` gave them, and each action is filled in before it is published.
        unsafe {
            let new = pmemobj_reserve(pool, &raw mut actions[0], size, 0).offset;
            ensure!(new != 0, "the pool is full");
            let next = if old == 0 {
                0
            } else {
                (*self.at::<Node>(old)).next
            };
            let node = self.at::<Node>(new);
            node.write(Node {
                next,
                value_len,
                key,
            });
            ptr::copy_nonoverlapping(value.as_ptr(), node.add(1).cast(), value_len);
            pmemobj_persist(pool, node.cast(), size);
            pmemobj_set_value(pool, &raw mut actions[1], link, new);
            if old != 0 {
                let replaced = Oid {
                    offset: old,
                    ..self.root
                };
                pmemobj_defer_free(pool, replaced, &raw mut actions[2]);
            }
            let status = pmemobj_publish(pool, actions.as_mut_ptr(), 2 + usize::from(old != 0));
            ensure!(status == 0, io::Error::last_os_error());
        }
        Ok(())
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let (_, offset) = self.find(key);
        let node = self.at::<Node>(offset);
        // SAFETY: an offset other than 0 is that of a whole node, which its value follows.
        let copy =
            || unsafe { slice::from_raw_parts(node.add(1).cast(), (*node).value_len).to_vec() };
        Ok((offset != 0).then(copy))
    }
}
