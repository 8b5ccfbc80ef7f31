//! The maps leave nothing in a heap that looks like a stray pointer, so their images need no fork.
#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pronto::prelude::*;
use pronto_collections::{PHashMap, PMap};
use pronto_testkit::{Child, child_role, say, temp_dir};

static FORKS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count() {
    FORKS.fetch_add(1, Relaxed);
}

#[test]
fn large_maps_of_bytes_are_imaged_without_a_fork() {
    if child_role().is_none() {
        return drop(Child::spawn(&[&"alone"]).succeed());
    }
    // SAFETY: the hook only changes an atomic.
    unsafe { libc::pthread_atfork(Some(count), None, None) };
    let dir = temp_dir();
    let options = Store::options().snapshots(pronto::Snapshots::Manual);
    let store = options.open(&dir).unwrap();
    let sorted: PMap<u64, Vec<u8>> = store.get_or_create("sorted").unwrap();
    let hashed: PHashMap<u64, Vec<u8>> = store.get_or_create("hashed").unwrap();
    for key in 0..70_000 {
        sorted.insert(key, vec![1; 10]).unwrap();
        hashed.insert(key, vec![1; 10]).unwrap();
    }
    sorted.snapshot().and_then(|()| hashed.snapshot()).unwrap();
    assert_eq!((sorted.stats().images, hashed.stats().images), (1, 1));
    assert_eq!(FORKS.load(Relaxed), 0);
    say("done");
}
